"""Takes one measured cell into a Gaussian law, by expectation propagation (Minka, 2001).

A cell reads the state along one direction `u`, scaled to the law's sd. A *site* is the quadratic in `u` that stands in
for its log likelihood. The *cavity* is the law without the old site. The new site is the one under which

    cavity(u) exp(site(u))      has the mean and the variance of      cavity(u) likelihood(u).

Those come from a grid that closes in on the product, so any likelihood serves, however sharp. A site never widens the
law. Where the product has two modes there is no site, since a guide would lead all particles to one of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.guided.scales import Scales
from hjsampler.filters.guided.starts import Gaussian
from hjsampler.filters.guided.twist import Twist
from hjsampler.formulas.special import HALF_LOG_2PI
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Measured

NODES, REACH = 32, 5.0  # of the grid, which goes so many of its widths to either side
# It is trusted once the product's sd is this share of its width, and it covers so many of those sds.
LEAST_SD, COVERED_SDS = 0.3, 3.5
# Its width changes by at most this factor at once, since one spacing must fit in the next grid. All zooms together
# reach a likelihood that is 1e12 times sharper than the law.
MAX_NARROWING, MAX_ZOOMS = 8, 16
LEAST_DIP = 0.5  # in the log density, between two modes. A smaller one is a ripple.
# Differences are taken over at least this share of a coordinate's sd, and this share of its size, which leaves them
# nine digits. The last is a variance whose root is still far from underflow.
LEAST_SPREAD, LEAST_DIGIT, TINY = 1e-3, 1e-7, 1e-200


class Site(NamedTuple):
    """`pull s - precision s^2 / 2`, with `s = direction . y - level`. The last three are `(model, 1, 1)`."""

    direction: Tensor
    level: Tensor
    precision: Tensor
    pull: Tensor

    def slope_at(self, y: Tensor) -> Tensor:
        return self.pull - self.precision * (y @ self.direction.mT - self.level)

    def added_to(self, twist: Twist) -> Twist:
        slope = twist.slope + self.slope_at(twist.centre) * self.direction
        return Twist(twist.centre, slope, twist.curvature + self.precision * self.direction.mT @ self.direction)


class Taken(NamedTuple):
    """The law after a cell, its site, its log density `(model,)`, and how many sds it moved the mean."""

    law: Gaussian
    site: Site
    log_evidence: Tensor
    shift: Tensor


def least_variances(law: Gaussian) -> Tensor:
    """Shape `(model, dim)`: the least over which a slope is taken."""
    variances = law.covariance.diagonal(dim1=1, dim2=2).clamp(min=0)
    return LEAST_SPREAD**2 * variances + (LEAST_DIGIT * law.mean[:, 0]).square() + TINY


def _direction(law: Gaussian, problem: Problem, scales: Scales, cell: Measured, column: int) -> Tensor:
    """The slope of the cell's mean if it is normal, and else that of its log density."""
    if problem.dim == 1:
        return torch.ones_like(law.mean)
    nudges = least_variances(law).sqrt()
    points = scales.states(torch.cat([law.mean + nudges.diag_embed(), law.mean], 1))

    def slope(values: Tensor) -> Tensor:
        return ((values[:, :-1] - values[:, -1:]) / nudges).nan_to_num(0.0, 0.0, 0.0)[:, None]

    of_density = slope(problem.likelihood.log_prob(cell.cells, points, cell.t, cell.values))
    if not (normal := problem.likelihood.normal_form(points, cell.t, cell.values)):
        return of_density
    of_mean = slope(normal[0][..., column].expand(points.shape[:2]))
    return of_mean.where((of_mean != 0).any(2, keepdim=True), of_density)


def _inside(problem: Problem, y: Tensor) -> Tensor:
    return problem.bounds.clamp(y) if problem.bounds else y


def _has_two_modes(logs: Tensor) -> Tensor:
    earlier, later = logs.cummax(1).values, logs.flip(1).cummax(1).values.flip(1)
    return (earlier.minimum(later) > logs + LEAST_DIP).any(1, keepdim=True)


def take_in(law: Gaussian, old: Site | None, problem: Problem, scales: Scales, row: Measured, column: int) -> Taken:
    """Replace the site `old` of one column of `row`. A model whose cell is empty keeps its law."""
    mean, covariance = law
    is_column = torch.arange(row.cells.shape[2], device=mean.device) == column
    cell = row._replace(cells=row.cells.where(is_column, math.nan))
    direction = _direction(law, problem, scales, cell, column)
    variance = direction @ covariance @ direction.mT
    direction = direction * variance.rsqrt().where(variance > 0, 0.0)
    gain, cavity, old_pull = direction @ covariance, torch.ones_like(variance), torch.zeros_like(variance)
    if old is not None:
        old_variance = (old.direction @ covariance @ old.direction.mT).clamp(min=0)
        cavity = (1 - old.precision * old_variance).clamp(min=0)
        old_pull = old.slope_at(mean) * old_variance.sqrt().copysign(gain @ old.direction.mT)

    places = torch.linspace(-REACH, REACH, NODES, dtype=mean.dtype, device=mean.device)[:, None]
    centre, width = torch.zeros_like(variance), torch.ones_like(variance)
    for zoom in range(MAX_ZOOMS):
        u = centre + width * places
        states = _inside(problem, scales.states(mean + u * gain))
        logs = problem.likelihood.log_prob(cell.cells, states, cell.t, cell.values)[..., None]
        logs = logs - (cavity * u / 2 + old_pull) * u
        if not zoom:
            is_ambiguous = _has_two_modes(logs)
        weights, log_sum = logs.softmax(1), logs.logsumexp(1, keepdim=True)
        shift = weights.mT @ places
        sd = (weights.mT @ places.square() - shift.square()).clamp(min=0).sqrt()
        found_mean, found_sd = centre + width * shift, width * sd
        log_evidence = log_sum + (width * 2 * REACH / (NODES - 1)).log() - HALF_LOG_2PI
        is_settled = ((sd > LEAST_SD) & (shift.abs() + COVERED_SDS * sd < REACH)) | ~variance.isfinite()
        if is_settled.all():
            break
        # A grid that met nothing possible widens, and so does one that has the product at its edge.
        growth = sd.clamp(min=1 / MAX_NARROWING).where(shift.abs() <= REACH - 1, 2.0)
        growth = growth.where(log_sum > -math.inf, MAX_NARROWING)
        centre, width = (
            centre.where(is_settled | found_mean.isnan(), found_mean),
            width.where(is_settled, width * growth),
        )

    is_seen = ~cell.cells[..., column, None].isnan()
    precision = found_sd.square().reciprocal().maximum(cavity)
    has_site = is_seen & ~is_ambiguous & (variance > 0) & precision.isfinite() & found_mean.isfinite()
    found_mean, shrinkage = found_mean.where(has_site, 0.0), (1 / precision - 1).where(has_site, 0.0)
    parts = (direction, direction @ mean.mT, precision - cavity, precision * found_mean + old_pull)
    mean = mean + found_mean * gain
    mean = scales.scaled(problem.bounds.clamp(scales.states(mean))) if problem.bounds else mean
    law = Gaussian(mean, covariance + shrinkage * gain.mT @ gain)
    site = Site(*(part.where(has_site, 0.0) for part in parts))
    return Taken(law, site, log_evidence.where(is_seen, 0.0).flatten(), found_mean.flatten())
