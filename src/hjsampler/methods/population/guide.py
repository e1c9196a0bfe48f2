"""A normal approximation to each subject's effects, given the population's parameters and that subject's data.

With `d = x - centre`, and `v` the shift of the parameters that the likelihood reads directly, regression gives

    log p(data_i | x, u) = exp(growth . v) (-d' curvature d / 2 + (slope + pull v)' d) + a constant.

So a parameter may move the peak, as a typical clearance does, or sharpen it, as the sd of the measurements does. The
population's own law is not fitted but multiplied in for each `u`, so the product is right however small a spread is.
Regression needs no derivatives, and bears the noise of a particle filter. The guide only proposes: a poor one costs
time, and never changes the answer.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.fitting.evidence import as_impossible
from hjsampler.methods.population.hierarchy import Hierarchy

# A proposal is a mixture: the guide in these widths with these shares, and for the rest the population itself, which
# bounds every importance weight (Hesterberg, 1995).
WIDTHS = ((1.0, 0.75), (2.0, 0.1875))
POPULATION_SHARE = 1 - sum(share for _, share in WIDTHS)
RIDGE = 1e-4  # for each point of a regression, on standardised terms: it only settles terms that never vary
GROWTH_RIDGE = 1e-2  # in squared log likelihood: a flatter peak than this says nothing on how it sharpens
MAX_GROWTH = 10.0  # of the curvature over one sd of a parameter, and of its logarithm over any distance
JITTER = 1e-10  # added to a correlation matrix, so that a constant or a repeated point has a factor
PRIOR_POINTS = 10  # a calibration leans towards no change with the weight of this many points
NUDGE = 1e-3  # of an effect's sd, for the slope of another's mean


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector` over the last axes. With so small matrices, this is faster than `matmul`."""
    columns = [matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1])]
    return sum(columns[1:], columns[0]) if columns else (matrix * vector[..., None, :]).sum(-1)


def _lower_inverse(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1], dtype=factor.dtype), upper=False)


class Normals(NamedTuple):
    """`x = mean + root @ e` for standard normal `e`, over the continuous effects. `whiten` is the inverse of `root`."""

    mean: Tensor
    root: Tensor
    whiten: Tensor
    log_volume: Tensor

    @classmethod
    def of_points(cls, x: Tensor) -> "Normals":
        """With the moments of `x` `(point, ..., size)`, and a lower triangular root."""
        mean = x.mean(0)
        sd = (x - mean).square().mean(0).sqrt()
        sd = sd.where(sd > 0, 1.0)
        z = ((x - mean) / sd).movedim(0, -1)
        factor = torch.linalg.cholesky_ex(z @ z.mT / len(x) + JITTER * torch.eye(x.shape[-1])).L
        root = sd[..., None] * factor
        return cls(mean, root, _lower_inverse(factor) / sd[..., None, :], root.diagonal(0, -2, -1).log().sum(-1))

    def standard(self, x: Tensor) -> Tensor:
        """`e` for `x`, whose counts are left out."""
        return times(self.whiten, x[..., x.shape[-1] - self.mean.shape[-1] :] - self.mean)

    def placed(self, e: Tensor, x: Tensor) -> Tensor:
        """`x` with its continuous effects at `e`."""
        return torch.cat([x[..., : x.shape[-1] - e.shape[-1]], self.mean + times(self.root, e)], -1)

    def then(self, inner: "Normals") -> "Normals":
        """The law of `x` if `e` follows `inner`."""
        mean = self.mean + times(self.root, inner.mean)
        return Normals(mean, self.root @ inner.root, inner.whiten @ self.whiten, self.log_volume + inner.log_volume)

    def proposed(self, population: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
        """Draws of the mixture, from draws `population` of `x`, `normal` of `e`, and `uniform` `(..., subject)`."""
        (narrow, first), (wide, second) = WIDTHS
        guided = self.placed(normal * torch.where(uniform < first, narrow, wide)[..., None], population)
        return guided.where((uniform < first + second)[..., None], population)

    def log_proposal(self, x: Tensor, log_effects: Tensor) -> Tensor:
        """The log density `(..., subject)` of the mixture at `x`, whose density in the population is `log_effects`."""
        e = self.standard(x)
        counts, size, squares = x.shape[-1] - e.shape[-1], e.shape[-1], e.square().sum(-1)
        total = log_effects[..., counts:].sum(-1) + math.log(POPULATION_SHARE)
        for width, share in WIDTHS:
            constant = math.log(share) - size * math.log(width * math.sqrt(2 * math.pi))
            total = total.logaddexp(as_impossible(constant - self.log_volume - squares / (2 * width**2)))
        return total + log_effects[..., :counts].sum(-1)


@dataclass(frozen=True)
class Guide:
    """The terms of the regression. All but `reference` have the subjects as their first axis.

    Attributes:
        reference: Shape `(direct,)`: the parameters from which `v` is measured.
        scale: The sd of each effect among the points of the regression.
        calibration: The law that `e` was seen to have, where a subject's posterior is not normal.
    """

    hierarchy: Hierarchy
    reference: Tensor
    centre: Tensor
    scale: Tensor
    curvature: Tensor
    slope: Tensor
    pull: Tensor
    growth: Tensor
    calibration: Normals

    @classmethod
    def blank(cls, hierarchy: Hierarchy, x: Tensor) -> "Guide":
        """One that knows nothing of the data."""
        (count, size), direct = x.shape[1:], len(hierarchy.direct)
        curvature, pull = x.new_zeros(count, size, size), x.new_zeros(count, size, direct)
        centre, scale = x.median(0).values, x.std(0)
        eye = torch.eye(size - hierarchy.effects.counts, dtype=torch.float64)
        terms = curvature, torch.zeros_like(centre), pull, pull[:, 0]
        return cls(
            hierarchy, x.new_zeros(direct), centre, scale, *terms, Normals(0 * eye.sum(0), eye, eye, x.new_zeros(()))
        )

    def given(self, u: Tensor, x: Tensor, power: Tensor | float) -> Normals:
        """The law of the continuous effects under `u` and the counts in `x`, with the likelihood to a `power`."""
        effects = self.hierarchy.effects
        counts, parameters, own = effects.counts, self.hierarchy.parameters(u), slice(effects.counts, None)
        centre = self.centre.expand(*u.shape[:-1], -1, -1)
        centre = torch.cat([x[..., :counts], centre[..., own].expand(*x.shape[:-1], -1)], -1) if counts else centre
        # The population's law, with each mean taken as linear in the effects before it: d = offset + spread @ z.
        means, sds = effects.moments(parameters, centre)
        eye = torch.eye(effects.size - counts, dtype=torch.float64)
        standardise, spread = eye / sds[..., own, None], eye * sds[..., own, None]
        for k in effects.parents:
            nudge = NUDGE * self.scale[:, k, None] + JITTER * self.centre[:, k, None].abs()
            moved = effects.moments(parameters, centre + nudge * (torch.arange(effects.size) == k))[0]
            standardise[..., k - counts] -= ((moved - means) / nudge / sds)[..., own]
        spread = _lower_inverse(standardise) if effects.parents else spread
        offset = times(spread, ((means - centre) / sds)[..., own])

        v = (u[..., self.hierarchy.direct] - self.reference)[..., None, :]
        weight = (power * (self.growth * v).sum(-1).clamp(-MAX_GROWTH, MAX_GROWTH).exp())[..., None]
        slope = self.slope + times(self.pull, v) - times(self.curvature, centre - self.centre)
        curvature = weight[..., None] * self.curvature[:, own, own]
        gradient = weight * slope[..., own] - times(curvature, offset)
        factor, failed = torch.linalg.cholesky_ex(eye + spread.mT @ curvature @ spread)
        if failed.any():  # rounding, under a vast spread. Any law will do there that depends on `u` alone.
            factor = factor.where(failed[..., None, None] == 0, eye)
            gradient = gradient.where(failed[..., None] == 0, 0.0)
        root = spread @ _lower_inverse(factor).mT
        mean = centre[..., own] + offset + times(root, times(root.mT, gradient))
        log_volume = (sds[..., own] / factor.diagonal(0, -2, -1)).log().sum(-1)
        return Normals(mean, root, factor.mT @ standardise, log_volume)

    def proposal(self, u: Tensor, x: Tensor, power: float) -> Normals:
        """`given`, corrected by the calibration."""
        return self.given(u, x, power).then(self.calibration)

    def calibrated(self, u: Tensor, x: Tensor, power: float) -> "Guide":
        """With the moments that `e` has at these draws of the target."""
        e = self.given(u, x, power).standard(x).nan_to_num(0.0, 0.0, 0.0)
        return replace(self, calibration=Normals.of_points(torch.cat([e, torch.randn(PRIOR_POINTS, *e.shape[1:])])))

    def refitted(self, u: Tensor, x: Tensor, power: float, is_careful: bool) -> "Guide":
        """From draws `u` `(point, parameter)` and `x` of the target.

        Each is solved again with each direct parameter moved by an sd, and to both sides if the fit `is_careful`.
        """
        hierarchy, direct, counts = self.hierarchy, self.hierarchy.direct, self.hierarchy.effects.counts
        reference, steps, fixed = u.median(0).values[direct], u.std(0)[direct] if direct else u[0, :0], u.clone()
        fixed[:, direct] = reference
        if direct:  # A wrong guide carries the draws far off, and one that is fitted there would stay wrong.
            moved = self.given(fixed, x, power).placed(self.given(u, x, power).standard(x), x)
            gains = hierarchy.at(fixed.expand(2, -1, -1), torch.stack([x, moved])).of_subjects(power).diff(dim=0)[0]
            x = moved.where((gains > -x.shape[2])[..., None], x)
        steps = steps.clamp(min=JITTER)
        signs = (1, -1) if is_careful else (1,)
        moves = [(k, sign * step) for k, step in enumerate(steps.tolist()) for sign in signs]
        shifts = torch.zeros(1 + len(moves), 1, u.shape[1], dtype=torch.float64)
        for shift, (k, step) in zip(shifts[1:], moves, strict=True):
            shift[0, direct[k]] = step
        found = power * hierarchy.at(fixed + shifts, x.expand(len(shifts), *x.shape)).log_likelihood.mT

        frame = Normals.of_points(x)
        z = frame.standard(x).transpose(0, 1)
        curvature, slope, weights = _quadratic(z, found[0], counts)
        peak = -(times(curvature[:, None], z) * z).sum(-1, keepdim=True) / 2
        terms = torch.cat([torch.ones_like(peak), z, peak], -1)
        ridge = torch.tensor([RIDGE] * (1 + z.shape[-1]) + [GROWTH_RIDGE], dtype=torch.float64)
        pull, growth = z.new_zeros(*slope.shape, len(direct)), z.new_zeros(len(slope), len(direct))
        for (k, step), moved in zip(moves, found[1:], strict=True):
            fitted = _regression(terms, moved - found[0], weights, ridge)
            sharper = (1 + fitted[:, -1:]).clamp(1 / MAX_GROWTH, MAX_GROWTH)
            growth[:, k] += sharper[:, 0].log() / (step * len(signs))
            pull[..., k] += ((slope + fitted[:, 1:-1]) / sharper - slope) / (step * len(signs))
        back = frame.whiten.mT / power
        in_x = back @ curvature @ frame.whiten, times(back, slope), back @ pull
        return Guide(hierarchy, reference, frame.mean, x.std(0), *in_x, growth, self.calibration)


def _regression(terms: Tensor, values: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """The coefficients `(subject, term)` for `values` `(subject, point)`. Those that are not finite are left out."""
    weights, values = weights * values.isfinite(), values.nan_to_num(0.0, 0.0, 0.0)
    values = values - (weights * values).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    weighted = terms.mT * weights[:, None]
    normal = weighted @ terms + terms.shape[1] * ridge.diag()
    return torch.linalg.solve_ex(normal, weighted @ values[..., None]).result[..., 0].nan_to_num(0.0, 0.0, 0.0)


def _quadratic(z: Tensor, values: Tensor, counts: int) -> tuple[Tensor, Tensor, Tensor]:
    """The curvature and the slope of `values` `(subject, point)` in `z`, and the weight that each point had.

    A point far below the others weighs little, as in a fit with Student's errors. A valley counts as flat.
    """
    size = z.shape[-1]
    usual = values.where(values.isfinite(), torch.nan).nanmedian(1, keepdim=True).values
    weights = (1 + ((usual - values).clamp(min=0) / (size + 3)).square()).pow(-2).nan_to_num(0.0)
    rows, columns = torch.triu_indices(size, size)
    terms = torch.cat([torch.ones_like(z[..., :1]), z, z[..., rows] * z[..., columns]], -1)
    fitted = _regression(terms, values, weights, z.new_full(terms.shape[-1:], RIDGE))
    upper = z.new_zeros(len(z), size, size)
    upper[:, rows, columns] = -fitted[:, 1 + size :]
    curvature = upper + upper.mT
    bends, axes = torch.linalg.eigh(curvature[:, counts:, counts:])
    curvature[:, counts:, counts:] = (axes * bends.clamp(min=0)[:, None]) @ axes.mT
    return curvature, fitted[:, 1 : 1 + size], weights
