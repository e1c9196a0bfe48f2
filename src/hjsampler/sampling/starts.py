"""Draws the full state at `t_obs` when it was observed with noise, in part, or only through data."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.filters.kalman import kalman_update, updated
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.numerics import effective_size, inverse_root, mean_and_covariance, resample, root, standard_normal
from hjsampler.sampling.query import Query
from hjsampler.sampling.rollout import Paths
from hjsampler.scores.base import Score
from hjsampler.solvers.square_roots import Kernel, Normal

MAX_ENSEMBLE = 400_000
LANGEVIN_STEPS = 24


def draw_starts(score: Score, query: Query) -> Tensor:
    """States at `t_obs`, `(observation, draw, dim)`; a view that takes no memory when all are known."""
    n, t, exact = query.num_samples, query.t_obs, query.exact
    starts = query.y_obs[:, None].expand(-1, n, -1)
    if exact.all():
        return starts
    if query.y_obs.isnan().all():
        # A particle filter needs many particles however few draws are wanted.
        return score.draw_marginal(max(n, 100_000 // math.isqrt(score.problem.dim)), t)[None, :n]
    if mixture := score.marginal_mixture(t):
        weights, means, covariances = (x.to("cpu", torch.float64) for x in mixture)
        observed = ObservedMixture.of(score.problem, weights.log(), Normal(means[..., None], root(covariances)), query)
        return observed.draw(query, query.y_obs).y
    starts = starts.clone()
    ensemble = score.draw_marginal(min(MAX_ENSEMBLE, 5_000_000 // score.problem.dim), t)
    for row in (~exact.all(1)).nonzero().flatten().tolist():
        starts[row] = torch.where(exact[row], query.y_obs[row], _from_ensemble(score, query, row, ensemble))
    return starts


@dataclass(frozen=True)
class ObservedMixture:
    """A Gaussian mixture, given each row of `y_obs`. Rows that observe the same coordinates share their factors.

    Attributes:
        log_weights: Shape `(observation, component)`: the weights before, times the density of the row.
        means: Shape `(component, dim)`, before the observation.
        shifts: Shape `(observation, component, dim)`: how far it moves them.
        factors: Shape `(pattern, component, dim, dim)`, of the covariances after it.
        patterns: Shape `(observation,)`: the index into those.
    """

    log_weights: Tensor
    means: Tensor
    shifts: Tensor
    factors: Tensor
    patterns: Tensor

    @classmethod
    def of(cls, problem: Problem, log_weights: Tensor, law: Normal, query: Query) -> Self:
        masks, patterns = (~query.y_obs.isnan()).unique(dim=0, return_inverse=True)
        log_weights, factors = log_weights.repeat(len(patterns), 1), []
        shifts = log_weights.new_empty(*log_weights.shape, problem.dim)
        for pattern, seen in enumerate(masks):
            rows = (patterns == pattern).nonzero()[:, 0]
            measurement = query.measurement(int(rows[0]))
            update = updated(law, Kernel(measurement.matrix, -query.y_obs[rows][:, seen].T, measurement.std.diag()))
            for factor in law.factor[update.known[:, 0] > 0]:
                exact = factor * query.exact[rows[0], :, None]
                check_spread(problem, exact @ exact.T + (~query.exact[rows[0]]).diag(), query.t_obs)
            log_weights[rows] += update.log_density.T
            shifts[rows] = update.shift.permute(2, 0, 1)
            factors.append(update.factor)
        if impossible := (log_weights.amax(1) == -torch.inf).nonzero().flatten().tolist():
            raise InputError(f"Observation {impossible[0]} is impossible: no noise leads there. Give obs_noise.")
        return cls(log_weights, law.mean[..., 0], shifts, torch.stack(factors), patterns)

    def only(self, kept: Tensor) -> Self:
        """Without the other components."""
        parts = self.log_weights[:, kept], self.means[kept], self.shifts[:, kept], self.factors[:, kept]
        return type(self)(*parts, self.patterns)

    def deviation(self, row: int) -> Normal:
        """For each component, the law of the state less `means`."""
        return Normal(self.shifts[row, :, :, None], self.factors[self.patterns[row]])

    def draw(self, query: Query, like: Tensor) -> Paths:
        """States `(observation, draw, dim)`, with a memory of their deviation from `means` and of their component."""
        (count, components, dim), device, noisy = self.shifts.shape, like.device, not query.exact.all()
        n = query.num_samples if components > 1 or noisy else 1
        generator = torch.Generator(device).manual_seed(int(torch.randint(2**62, ())))
        cumulative = self.log_weights.softmax(1).cumsum(1)[:, :-1].contiguous().to(like)
        uniform = torch.rand(count, n, generator=generator, device=device, dtype=like.dtype)
        picked = torch.searchsorted(cumulative, uniform, right=True)[..., None]
        deviation = self.shifts.to(like).take_along_dim(picked, 1)
        y = query.y_obs[:, None].to(like)
        if noisy:
            normal = torch.randn(count, n, dim, generator=generator, device=device, dtype=torch.float32).to(like)
            for k, factors in enumerate(self.factors.to(like).unbind(1)):
                factors = factors[0] if len(factors) == 1 else factors[self.patterns.to(device)]
                deviation += (normal * (picked == k) if components > 1 else normal) @ factors.mT
            y = y.where(query.exact[:, None].to(device), self.means.to(like)[picked[..., 0]] + deviation)
        y, deviation, picked = (x.expand(-1, query.num_samples, -1) for x in (y, deviation, picked))
        return Paths(y, (deviation, picked))


def _from_ensemble(score: Score, query: Query, row: int, ensemble: Tensor) -> Tensor:
    """Condition a kernel estimate of the law of `Y_t` exactly, then remove its blur with the score.

    The kernels are as narrow as leaves enough of them in effect. At their widest they merge into one Gaussian.
    """
    measurement, free = query.measurement(row), ~query.exact[row]
    mean, covariance = mean_and_covariance(ensemble)
    for width in (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0):
        shrunk = mean + math.sqrt(1 - width**2) * (ensemble - mean)
        means, covariances, log_weights = kalman_update(measurement, shrunk, width**2 * covariance[None])
        if effective_size(log_weights) >= 0.01 * len(ensemble):
            break
    n = max(query.num_samples, 4 * len(mean), 256)
    draws = means[resample(log_weights, n)] + standard_normal(n, len(mean)) @ root(covariances[0]).T
    draws = torch.where(free, draws, query.y_obs[row])

    likelihood = measurement.noisy_part()
    prior = score.at(query.t_obs, draws)
    # The kernel estimate's own covariance, which unlike that of a few draws is never singular.
    shares = log_weights.softmax(0)
    centred = means - shares @ means
    spread = (centred.T * shares @ centred + covariances[0])[free][:, free]
    metric = torch.zeros(len(mean), len(spread), dtype=torch.float64)
    metric[free] = torch.linalg.inv(inverse_root(spread))
    moved = _langevin(lambda y: (prior(y) + likelihood.gradient(y)) @ metric, metric, draws)
    if width > 0.3 and len(spread) <= 10:
        warn(
            f"Observation {row} is far from the prior's paths, so the state at t_obs was drawn from a nearly "
            "Gaussian first guess. The weights of separate modes may be wrong."
        )
    return moved[: query.num_samples]


def _langevin(gradient: Field, metric: Tensor, y: Tensor) -> Tensor:
    """Metropolis-adjusted Langevin steps in the coordinates `u` of `y = y0 + metric @ u`.

    Only the gradient of the log density is known, so its change comes from Simpson's rule along each move.
    A move over which that rule is unreliable is refused, as its reverse would be, so the balance is kept.
    """
    size = 1.2 * metric.shape[1] ** (-1 / 6)
    here = gradient(y)
    for _ in range(LANGEVIN_STEPS):
        noise = standard_normal(*here.shape)
        move = size * noise + size**2 / 2 * here
        shift = move @ metric.T
        there = gradient(y + shift)
        trapezoid, midpoint = (move * (here + there)).sum(1) / 2, (move * gradient(y + shift / 2)).sum(1)
        gain = torch.where((trapezoid - midpoint).abs() < 0.1, (trapezoid + 2 * midpoint) / 3, -torch.inf)
        back = noise + size / 2 * (here + there)
        accepted = torch.rand(len(y)).log() < gain + (noise.square() - back.square()).sum(1) / 2
        y, here = torch.where(accepted[:, None], y + shift, y), torch.where(accepted[:, None], there, here)
        size *= math.exp(float(accepted.double().mean()) - 0.7)
    return y
