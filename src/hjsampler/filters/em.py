"""Fits a Gaussian mixture to weighted particles by expectation maximisation (Dempster, Laird and Rubin, 1977).

    r_ik ~ w_k N(x_i; m_k, C_k),      w_k, m_k, C_k = the share and the moments of the x_i under the weights r_ik

The log density of a Gaussian is linear in the monomials `1, x_a, x_a x_b`, and its moments are their means. So each
half of an iteration is one matrix product.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, starmap
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.chart import Chart
from hjsampler.filters.mixture import LEAST_BITS, Mixture
from hjsampler.numerics import systematic_parents

# Components are found in at most this many principal directions, since the monomials grow with their square.
MAX_DIRECTIONS = 12
# A component needs this many particles for each column, or the error of its regressions would show in the draws.
PARTICLES_PER_COLUMN = 30
GROUP_PARTICLES_PER_COLUMN = 5  # A given group with fewer has too poor a covariance, and is left out.
# Four times as many components are kept if they gain this much log likelihood on each held-out particle. The
# Kullback-Leibler divergence of a shift by a tenth of a standard deviation is 0.005.
MIN_GAIN = 0.004
TRIAL_PARTICLES = 500  # for each component, while their number is chosen
TRIAL_ITERATIONS, FINAL_ITERATIONS = 20, 8  # of EM: from fresh centres on some particles, then a few more on all
ROUGH_ITERATIONS = 5  # which settle the broad groups, though not the shape of each
SETTLED = 2e-4  # the gain in log likelihood a particle below which iterations stop
BLOCK = 8192  # particles whose responsibilities stay in a core's cache
ROUNDING = 1e-6  # added to variances in the search, to stay above the error of its float32 sums
COPIES_ROUNDING = 1e-3  # the same for a whole block of equal points
JITTER = 1e-12  # added to the variances of standardised columns, so that a deterministic relation has a factor

Limits = tuple[Tensor, Tensor] | None


def fit_mixture(
    x: Tensor, most: int, log_weights: Tensor | None = None, limits: Limits = None, is_rough: bool = False
) -> Mixture:
    """The mixture of at most `most` components that best predicts held-out rows of `x` `(n, columns)`.

    Args:
        limits: The lowest and highest value of each column, where it has them.
        is_rough: Take all the components and few iterations, which is enough to sort the rows into groups.
    """
    weights = x.new_full((len(x),), 1 / len(x), dtype=torch.float64)
    if log_weights is not None:  # resampling drops the many particles that weigh next to nothing
        counts = systematic_parents(log_weights.double().softmax(0), 2 * len(x)).bincount()
        rows = counts.nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows), device=rows.device)]
        x, weights = x.index_select(0, rows), counts[rows].double() / counts.sum()
    chart = Chart.fit(x := x.double(), weights, limits)
    u = chart.to_chart(x)
    most = min(most, int(1 / weights.square().sum()) // (PARTICLES_PER_COLUMN * u.shape[1]))
    if most < 2:
        return _from_shares(chart, u, weights[None])
    values, vectors = torch.linalg.eigh((u.T * weights) @ u)
    kept = min(MAX_DIRECTIONS, int((values > 100 * JITTER).sum()))
    search = _Search(u @ (vectors[:, -kept:] * values[-kept:].rsqrt()), weights, u) if kept else None
    if search is None or len(sums := search.rough_fit(most) if is_rough else search.best(most)) == 1:
        return _from_shares(chart, u, weights[None])
    if kept < u.shape[1]:
        return _from_shares(chart, u, torch.cat([shares for shares, _, _ in search.expectation(sums, len(u))], 1))
    # The search works in float32. Thin components need their last moments in float64.
    exact = sum((shares @ search.monomials(rows).T for shares, rows, _ in search.expectation(sums, len(u))), 0 * sums)
    moments, colour = search.as_matrices(exact), vectors * values.sqrt()
    means = moments[:, 0, 1:]
    covariances = colour @ (moments[:, 1:, 1:] - means[:, :, None] * means[:, None]) @ colour.T
    return Mixture(chart, exact[:, 0].log(), means @ colour.T, _factors(covariances))


class Groups(NamedTuple):
    """The `rows` of some particles, one group after another, and the `sizes` of those groups. A row may come twice."""

    rows: Tensor
    sizes: list[int]

    @classmethod
    def of(cls, labels: Tensor, rows: Tensor | None = None) -> "Groups":
        """The groups of equal `labels` `(n,)`, which belong to the particles in `rows`: by default, each in turn."""
        order = labels.argsort()
        return cls(order if rows is None else rows[order], labels.bincount().tolist())


def mixture_of_groups(x: Tensor, groups: Groups, limits: Limits = None) -> Mixture:
    """One component for each group that has enough rows of `x` `(n, columns)`."""
    x = x.index_select(0, groups.rows).double()
    chart = Chart.fit(x, x.new_full((len(x),), 1 / len(x)), limits)
    u = chart.to_chart(x)
    parts = u.split(groups.sizes)
    parts = tuple(part for part in parts if len(part) > GROUP_PARTICLES_PER_COLUMN * x.shape[1]) or (u,)
    means = torch.stack([part.mean(0) for part in parts])
    deviations = (part - mean for part, mean in zip(parts, means, strict=True))
    covariances = torch.stack([each.T @ each / len(each) for each in deviations])
    return Mixture(chart, u.new_tensor(list(map(len, parts))).div(len(u)).log(), means, _factors(covariances))


def _factors(covariances: Tensor) -> Tensor:
    size = covariances.shape[-1]
    jitter = JITTER * (1 + covariances.diagonal(dim1=1, dim2=2).sum(1))[:, None, None]
    return torch.linalg.cholesky(covariances + jitter * torch.eye(size, dtype=torch.float64, device=jitter.device))


def _from_shares(chart: Chart, u: Tensor, shares: Tensor) -> Mixture:
    """The moments of all columns, under each row of `shares` `(component, n)`."""
    totals = shares.sum(1)
    means = shares @ u / totals[:, None]
    covariances = torch.stack([((u - m).T * r) @ (u - m) for m, r in zip(means, shares / totals[:, None], strict=True)])
    return Mixture(chart, totals.log(), means, _factors(covariances))


class _Search:
    """Mixtures of white points `(n, size)`, each held as the sums of the monomials, `(component, monomial)`."""

    def __init__(self, white: Tensor, weights: Tensor, standardised: Tensor) -> None:
        self.weights, self.standardised, self.size = weights.float(), standardised, white.shape[1]
        self.pairs = torch.triu_indices(self.size + 1, self.size + 1, device=white.device)
        self.terms = torch.cat([torch.ones_like(white[:, :1]), white], 1).T.contiguous()
        self.block = BLOCK if white.is_cpu else len(white)
        self.rough = [self.monomials(slice(k, k + self.block)).float() for k in range(0, len(white), self.block)]

    def monomials(self, rows: slice) -> Tensor:
        terms = self.terms[:, rows]
        return terms.index_select(0, self.pairs[0]).mul_(terms.index_select(0, self.pairs[1]))

    def as_matrices(self, sums: Tensor) -> Tensor:
        """The second moments of `(1, x)` in each component."""
        (first, second), moments = self.pairs, sums.new_zeros(len(sums), self.size + 1, self.size + 1)
        moments[:, first, second] = moments[:, second, first] = sums / sums[:, :1]
        return moments

    def best(self, most: int) -> Tensor:
        """The mixture with the best number of components. The last rows are held out to choose it."""
        total = len(self.weights)
        spare = total - min(total // 5, 4000)
        best = (self.pairs[0] == self.pairs[1]).double()[None]  # the points are white
        best_fit, count = self._step(best, total, spare)[1], 1
        while count < most:
            count = min(4 * count, most)
            used = min(spare, TRIAL_PARTICLES * max(count, 12))
            sums = self._iterated(self._seeded(count, used), used, TRIAL_ITERATIONS)
            if not (fit := self._step(sums, total, spare)[1]) > best_fit + MIN_GAIN:
                break
            best, best_fit = sums, fit
        return self._iterated(best, total, FINAL_ITERATIONS) if len(best) > 1 else best

    def rough_fit(self, count: int) -> Tensor:
        total = len(self.weights)
        return self._iterated(self._seeded(count, total), total, ROUGH_ITERATIONS)

    def _seeded(self, count: int, stop: int) -> Tensor:
        """The cells of a few rounds of k-means. Distances are not whitened, so that cells follow a thin sheet."""
        stop = min(stop, 100 * count)
        points, weights = self.standardised[:stop], self.weights[:stop].double()
        centres = points[weights.multinomial(count)]
        for _ in range(4):
            nearest = torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)
            shares = weights * (nearest == torch.arange(count, device=points.device)[:, None])
            centres = shares @ points / shares.sum(1, keepdim=True).clamp(min=1e-300)
        return shares @ self.monomials(slice(stop)).T

    def _iterated(self, sums: Tensor, stop: int, iterations: int) -> Tensor:
        before, effective = -math.inf, self.weights[:stop].sum() ** 2 / self.weights[:stop].square().sum()
        # A component that holds hardly more particles than it has columns would shrink onto them.
        least = (4 * self.standardised.shape[1] / effective).clamp(max=1 / len(sums))
        for _ in range(iterations):
            sums, fit = self._step(sums[sums[:, 0] >= least * sums[:, 0].sum()], stop)
            if fit - before < SETTLED:
                break
            before = fit
        return sums[sums[:, 0] >= least * sums[:, 0].sum()]

    def _step(self, sums: Tensor, stop: int, start: int = 0) -> tuple[Tensor, float]:
        """One iteration on the rows from `start` to `stop`, and their mean log likelihood before it."""
        new, fit = torch.zeros_like(sums), sums.new_zeros(())
        for shares, rows, log_density in self.expectation(sums, stop, start, torch.float32):
            new += (self._rough(rows) @ shares.T).T
            fit += log_density @ self.weights[rows]
        return new, float(fit / self.weights[start:stop].sum())

    def _rough(self, rows: slice) -> Tensor:
        block, offset = divmod(rows.start, self.block)
        return self.rough[block][:, offset : offset + rows.stop - rows.start]

    def expectation(
        self, sums: Tensor, stop: int, start: int = 0, dtype: torch.dtype = torch.float64
    ) -> Iterator[tuple[Tensor, slice, Tensor]]:
        """For each block of rows: their weights times `r_ik`, the rows, and their log density up to a constant.

        With `S` the second moments of `(1, x)`, the squared Mahalanobis distance is `(1, x) S^-1 (1, x) - 1`.
        """
        (first, second), moments = self.pairs, self.as_matrices(sums)
        diagonal = moments.diagonal(dim1=1, dim2=2)
        diagonal[:, 1:] += ROUNDING * diagonal.sum(1, keepdim=True)
        factors, failures = torch.linalg.cholesky_ex(moments)
        if failures.any():  # The rounding errors of many copies of one point add up.
            diagonal[:, 1:] += COPIES_ROUNDING * diagonal.sum(1, keepdim=True) * (failures > 0)[:, None]
            factors = torch.linalg.cholesky(moments)
        coefficients = -torch.cholesky_inverse(factors)[:, first, second] * torch.where(first == second, 0.5, 1.0)
        coefficients[:, 0] += (sums[:, 0] / sums[:, 0].sum()).log() - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        coefficients = (coefficients / math.log(2)).float()  # in bits, since exp2 is several times quicker than exp
        cuts = sorted({start, *range(self.block * math.ceil(start / self.block), stop, self.block), stop})
        for rows in starmap(slice, pairwise(cuts)):
            log_joint = coefficients @ self._rough(rows)
            peak = log_joint.amax(0)
            shares = log_joint.sub_(peak).clamp_(min=LEAST_BITS).exp2_()
            density = shares.sum(0)
            yield shares.mul_(self.weights[rows] / density).to(dtype), rows, math.log(2) * peak + density.log()
