"""Draws the full state at `t_obs` when it was observed with noise, in part, or only through data."""

import math

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.filters.kalman import kalman_update
from hjsampler.model.coefficients import Field
from hjsampler.model.priors.gaussian import sample_mixture
from hjsampler.numerics import effective_size, inverse_root, mean_and_covariance, resample, root, standard_normal
from hjsampler.sampling.query import Query
from hjsampler.scores.base import Score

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
    starts = starts.clone()
    mixture = score.marginal_mixture(t)
    ensemble = None if mixture else score.draw_marginal(min(MAX_ENSEMBLE, 5_000_000 // score.problem.dim), t)
    for row in (~exact.all(1)).nonzero().flatten().tolist():
        if mixture is not None:
            means, covariances, log_density = kalman_update(query.measurement(row), *mixture[1:])
            draws = sample_mixture((mixture[0].log() + log_density).softmax(0), means, root(covariances), n)
        else:
            assert ensemble is not None
            draws = _from_ensemble(score, query, row, ensemble)
        starts[row] = torch.where(exact[row], query.y_obs[row], draws)
    return starts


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
