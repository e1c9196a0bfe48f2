"""Fits a Gaussian mixture to weighted particles by expectation maximisation (Dempster, Laird and Rubin, 1977).

    r_ik ~ w_k N(x_i; m_k, C_k),      w_k, m_k, C_k = the share and the moments of the x_i under the weights r_ik

The log density of a Gaussian is linear in the monomials `1, x_a, x_a x_b`, and its moments are their means. So each
half of an iteration is one matrix product.
"""

import math

import torch
from torch import Tensor

from hjsampler.filters.chart import Chart
from hjsampler.filters.mixture import Mixture
from hjsampler.numerics import resample

# Components are found in at most this many principal directions, since the monomials grow with their square.
MAX_DIRECTIONS = 12
# A component needs this many particles for each column, or the error of its regressions would show in the draws.
PARTICLES_PER_COLUMN = 30
# Four times as many components are kept if they gain this much log likelihood on each held-out particle. The
# Kullback-Leibler divergence of a shift by a tenth of a standard deviation is 0.005.
MIN_GAIN = 0.004
TRIAL_PARTICLES = 500  # for each component, while their number is chosen
TRIAL_ITERATIONS, FINAL_ITERATIONS = 25, 12
SETTLED = 2e-4  # the gain in log likelihood a particle below which iterations stop
JITTER = 1e-12  # added to the variances of standardised columns, so that a deterministic relation has a factor

Limits = tuple[Tensor, Tensor] | None


def fit_mixture(x: Tensor, most: int, log_weights: Tensor | None = None, limits: Limits = None) -> Mixture:
    """The mixture of at most `most` components that best predicts held-out rows of `x` `(n, columns)`.

    Args:
        limits: The lowest and highest value of each column, where it has them.
    """
    weights = x.new_full((len(x),), 1 / len(x), dtype=torch.float64)
    if log_weights is not None:  # resampling drops the many particles that weigh next to nothing
        rows, counts = resample(log_weights, 2 * len(x)).unique(return_counts=True)
        order = torch.randperm(len(rows), device=rows.device)
        x, weights = x[rows[order]], counts[order].double() / counts.sum()
    chart = Chart.fit(x := x.double(), weights, limits)
    u = chart.to_chart(x)
    most = min(most, int(1 / weights.square().sum()) // (PARTICLES_PER_COLUMN * u.shape[1]))
    values, vectors = torch.linalg.eigh((u.T * weights) @ u)
    kept = min(MAX_DIRECTIONS, int((values > 100 * JITTER).sum()))
    if most < 2 or kept == 0:
        return _from_shares(chart, u, weights[None])
    white = u @ (vectors[:, -kept:] * values[-kept:].rsqrt())
    return _from_shares(chart, u, _Search(white, weights, u).responsibilities(most))


def mixture_of_groups(x: Tensor, groups: Tensor, limits: Limits = None) -> Mixture:
    """One component for each value of `groups` `(n,)` that enough rows of `x` `(n, columns)` have."""
    chart = Chart.fit(x := x.double(), x.new_full((len(x),), 1 / len(x)), limits)
    u = chart.to_chart(x)
    parts = [part for part in u[groups.argsort()].split(groups.bincount().tolist()) if len(part) > 5 * x.shape[1]] or [
        u
    ]
    means = torch.stack([part.mean(0) for part in parts])
    covariances = torch.stack(
        [(part - mean).T @ (part - mean) / len(part) for part, mean in zip(parts, means, strict=True)]
    )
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
    """Mixtures of white points `(n, size)`, each held as the means of the monomials, `(component, monomial)`."""

    def __init__(self, white: Tensor, weights: Tensor, standardised: Tensor) -> None:
        self.weights, self.standardised, self.size = weights, standardised, white.shape[1]
        self.pairs = torch.triu_indices(self.size + 1, self.size + 1, device=white.device)
        terms = torch.cat([torch.ones_like(white[:, :1]), white], 1).T.contiguous()
        self.monomials = terms[self.pairs[0]] * terms[self.pairs[1]]

    def responsibilities(self, most: int) -> Tensor:
        """`r_ik` times the weight of the particle, `(component, n)`, for the best number of components."""
        total = len(self.weights)
        held_out = slice(total - min(total // 5, 4000), total)
        best = (self.monomials @ self.weights)[None]
        best_fit, count = self._expectation(best, held_out)[1], 1
        while count < most:
            count = min(4 * count, most)
            trial = slice(min(held_out.start, TRIAL_PARTICLES * max(count, 8)))
            sums = self._iterated(self._seeded(count, trial), trial, TRIAL_ITERATIONS)
            fit = self._expectation(sums, held_out)[1]
            if not fit > best_fit + MIN_GAIN:
                break
            best, best_fit = sums, fit
        if len(best) == 1:
            return self.weights[None]
        return self._expectation(self._iterated(best, slice(total), FINAL_ITERATIONS), slice(total))[0]

    def _seeded(self, count: int, rows: slice) -> Tensor:
        """The cells of a few rounds of k-means. Distances are not whitened, so that cells follow a thin sheet."""
        points, weights = self.standardised[rows], self.weights[rows]
        centres = points[weights.multinomial(count)]
        for _ in range(4):
            nearest = torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)
            shares = weights * (nearest == torch.arange(count, device=points.device)[:, None])
            centres = shares @ points / shares.sum(1, keepdim=True).clamp(min=1e-300)
        return shares @ self.monomials[:, rows].T

    def _iterated(self, sums: Tensor, rows: slice, iterations: int) -> Tensor:
        before, effective = -math.inf, self.weights[rows].sum() ** 2 / self.weights[rows].square().sum()
        for _ in range(iterations):
            # A component that holds hardly more particles than it has directions would shrink onto them.
            sums = sums[
                (sums[:, 0] / sums[:, 0].sum() * effective > 4 * self.standardised.shape[1])
                | (sums[:, 0] == sums[:, 0].max())
            ]
            shares, fit = self._expectation(sums, rows)
            sums = shares @ self.monomials[:, rows].T
            if fit - before < SETTLED:
                break
            before = fit
        return sums

    def _expectation(self, sums: Tensor, rows: slice) -> tuple[Tensor, float]:
        """The weighted responsibilities, and the mean log likelihood up to a constant.

        With `S` the second moments of `(1, x)`, the squared Mahalanobis distance is `(1, x) S^-1 (1, x) - 1`.
        """
        (first, second), weights = self.pairs, self.weights[rows]
        moments = sums.new_zeros(len(sums), self.size + 1, self.size + 1)
        moments[:, first, second] = moments[:, second, first] = sums / sums[:, :1]
        moments.diagonal(dim1=1, dim2=2)[:, 1:] += 1e-9  # far above the rounding error of the monomials
        factors = torch.linalg.cholesky(moments)
        coefficients = -torch.cholesky_inverse(factors)[:, first, second] * torch.where(first == second, 0.5, 1.0)
        coefficients[:, 0] += (sums[:, 0] / sums[:, 0].sum()).log() - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        log_joint = coefficients @ self.monomials[:, rows]
        peak = log_joint.amax(0)
        shares = log_joint.sub_(peak).float().clamp_(min=-60).exp_()  # float32 is much faster, and precise enough
        density = shares.sum(0)
        return shares * (weights / density), float((peak + density.log()) @ weights / weights.sum())
