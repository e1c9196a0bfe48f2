"""Draws the full state at `t_obs` when it was observed with noise, in part, or only through data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.filters.kalman import kalman_update, updated
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.numerics import effective_size, inverse_root, mean_and_covariance, resample, root
from hjsampler.sampling.query import Query
from hjsampler.solution import Score
from hjsampler.solvers.backward import Paths
from hjsampler.solvers.square_roots import FactoredNormal, GaussianKernel
from hjsampler.solvers.step_control import float32_too_coarse

MIN_PARTICLES = 100_000  # a particle filter needs many, however few draws are wanted
MAX_ENSEMBLE, MAX_VALUES = 400_000, 5_000_000  # states and numbers in a kernel estimate: about a second's simulation
LANGEVIN_STEPS = 24  # each moves a draw by about its spread, so this many forget the kernels' blur
ACCEPTANCE = 0.7  # above the usual 0.57, because shorter moves suit Simpson's rule


def draw_starts(score: Score, query: Query) -> Tensor:
    """Float64 states at `t_obs`, `(observation, draw, dim)`. Those that must be drawn are drawn on the device.

    When all are known, this is a view of `y_obs` that takes no memory.
    """
    n, t, exact, dim = query.num_samples, query.t_obs, query.exact, score.problem.dim
    starts, like = query.y_obs[:, None].expand(-1, n, -1), torch.empty(0, dtype=torch.float64, device=query.device)
    if exact.all():
        return starts
    if query.y_obs.isnan().all():
        return score.draw_marginal_on(max(n, MIN_PARTICLES // math.isqrt(dim)), t, _precision(score, query))[
            None, :n
        ].to(like)
    if mixture := score.marginal_mixture(t):
        weights, means, covariances = (x.to("cpu", torch.float64) for x in mixture)
        observed = ObservedMixture.of(
            score.problem, weights.log(), FactoredNormal(means[..., None], root(covariances)), query
        )
        return observed.draw(query, like).y
    starts = query.y_obs.to(like)[:, None].repeat(1, n, 1)
    ensemble = score.draw_marginal_on(min(MAX_ENSEMBLE, MAX_VALUES // dim), t, _precision(score, query))
    for row in (~exact.all(1)).nonzero().flatten().tolist():
        starts[row] = starts[row].where(
            exact[row].to(like.device), _from_ensemble(score, query, row, ensemble).to(like)
        )
    return starts


def _precision(score: Score, query: Query) -> Tensor:
    """An empty tensor to work like: float32 on an accelerator, where float64 is slow, if that is fine enough."""
    double = query.device.type == "cpu"
    if not double:
        states = score.draw_marginal(256, query.t_obs)
        spread = states.std(0).minimum(query.obs_noise.where(query.obs_noise > 0, torch.inf))
        double = float32_too_coarse(states.abs().amax(0), spread)
    return torch.empty(0, dtype=torch.float64 if double else torch.float32, device=query.device)


def _generator(device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, ())))


def _normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(*shape, generator=generator, device=like.device, dtype=torch.float32).to(like)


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
    def of(cls, problem: Problem, log_weights: Tensor, law: FactoredNormal, query: Query) -> Self:
        masks, patterns = (~query.y_obs.isnan()).unique(dim=0, return_inverse=True)
        log_weights, factors = log_weights.repeat(len(patterns), 1), []
        shifts = log_weights.new_empty(*log_weights.shape, problem.dim)
        for pattern, seen in enumerate(masks):
            rows = (patterns == pattern).nonzero()[:, 0]
            measurement = query.measurement(int(rows[0]))
            update = updated(
                law, GaussianKernel(measurement.matrix, -query.y_obs[rows][:, seen].T, measurement.std.diag())
            )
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

    def deviation(self, row: int) -> FactoredNormal:
        """For each component, the law of the state less `means`."""
        return FactoredNormal(self.shifts[row, :, :, None], self.factors[self.patterns[row]])

    def draw(self, query: Query, like: Tensor) -> Paths:
        """States `(observation, draw, dim)`, with a memory of their deviation from `means` and of their component."""
        (count, components, dim), device, noisy = self.shifts.shape, like.device, not query.exact.all()
        n = query.num_samples if components > 1 or noisy else 1
        generator = _generator(device)
        cumulative = self.log_weights.softmax(1).cumsum(1)[:, :-1].contiguous().to(like)
        uniform = torch.rand(count, n, generator=generator, device=device, dtype=like.dtype)
        picked = torch.searchsorted(cumulative, uniform, right=True)[..., None]
        deviation = self.shifts.to(like).take_along_dim(picked, 1)
        y = query.y_obs[:, None].to(like)
        if noisy:
            normal = _normal((count, n, dim), like, generator)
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
    measurement, free, generator = query.measurement(row), ~query.exact[row], _generator(ensemble.device)
    mean, covariance = mean_and_covariance(ensemble)
    for width in (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0):
        shrunk = mean + math.sqrt(1 - width**2) * (ensemble - mean)
        means, covariances, log_weights = kalman_update(measurement, shrunk, width**2 * covariance[None])
        if effective_size(log_weights) >= 0.01 * len(ensemble):
            break
    n, blur = max(query.num_samples, 4 * len(mean), 256), covariances[0].to("cpu", torch.float64)
    picked = resample(log_weights.cpu(), n).to(mean.device)
    draws = means[picked] + _normal((n, len(mean)), mean, generator) @ root(blur).T.to(mean)
    draws = torch.where(free.to(mean.device), draws, query.y_obs[row].to(mean))

    likelihood, prior = measurement.noisy_part(), score.at(query.t_obs, draws)
    # The kernel estimate's own covariance, which unlike that of a few draws is never singular.
    shares = log_weights.softmax(0)
    centred = means - shares @ means
    spread = ((centred.T * shares @ centred).cpu() + blur)[free][:, free]
    metric = torch.zeros(len(mean), len(spread), dtype=torch.float64)
    metric[free] = torch.linalg.inv(inverse_root(spread))
    metric, bounds = metric.to(mean), score.problem.bounds

    def gradient(y: Tensor) -> Tensor:
        slope = (prior(y) + likelihood.gradient(y)) @ metric
        # A move to where there is no slope is refused, which keeps the draws inside any bounds.
        return slope.where(bounds.contains(y)[:, None], torch.nan) if bounds else slope

    moved = _langevin(gradient, metric, score.problem.confined(draws), generator)
    if width > 0.3 and len(spread) <= 10:
        warn(
            f"Observation {row} is far from the prior's paths, so the state at t_obs was drawn from a nearly "
            "Gaussian first guess. The weights of separate modes may be wrong."
        )
    return moved[: query.num_samples]


def _langevin(gradient: Field, metric: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
    """Metropolis-adjusted Langevin steps in the coordinates `u` of `y = y0 + metric @ u`.

    Only the gradient of the log density is known, so its change comes from Simpson's rule along each move.
    A move over which that rule is unreliable is refused, as its reverse would be, so the balance is kept.
    """
    size = 1.2 * metric.shape[1] ** (-1 / 6)
    here = gradient(y)
    for _ in range(LANGEVIN_STEPS):
        noise = _normal(here.shape, y, generator)
        move = size * noise + size**2 / 2 * here
        shift = move @ metric.T
        there = gradient(y + shift)
        trapezoid, midpoint = (move * (here + there)).sum(1) / 2, (move * gradient(y + shift / 2)).sum(1)
        gain = torch.where((trapezoid - midpoint).abs() < 0.1, (trapezoid + 2 * midpoint) / 3, -torch.inf)
        back = noise + size / 2 * (here + there)
        uniform = torch.rand(len(y), generator=generator, device=y.device, dtype=torch.float32)
        accepted = uniform.log() < gain + (noise.square() - back.square()).sum(1) / 2
        y, here = torch.where(accepted[:, None], y + shift, y), torch.where(accepted[:, None], there, here)
        size *= math.exp(float(accepted.float().mean()) - ACCEPTANCE)
    return y
