"""Path weights: they measure how wrong the score is for one query, and correct for it.

weight = prior(Z_start) * prod forward kernel * prod likelihood / prod backward kernel
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.model.coefficients import Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import effective_size, inverse_root, is_singular, mean_and_covariance, resample
from hjsampler.sampling.query import Query
from hjsampler.sampling.reverse import Interval
from hjsampler.sampling.rollout import BackwardStep, Paths
from hjsampler.scores.base import Score
from hjsampler.solvers.steppers import add_noise
from hjsampler.solvers.transitions import transition

MIN_SHARE = 0.05
MIN_SIZE = 100


def check_applies(problem: Problem) -> None:
    if problem.bounds:
        raise InputError("reweight=true does not work with bounds: the weights take no account of reflection.")
    if not problem.prior.has_density:
        raise InputError(
            "reweight=true needs the density of the prior, and this prior has none: it is given by draws or a "
            "series, or its covariance is singular. Check the score with evaluate instead."
        )
    for t in (problem.start, problem.end):
        sigma = problem.sde.sigma(problem.prior.sample(1), t)[0]
        if is_singular(sigma @ sigma.T):
            raise InputError(
                "reweight=true needs an invertible D = sigma sigma^T, and here some direction has no noise, so "
                "paths have no density. Check the score with evaluate instead."
            )


def _noise_free(start: Field, end: Field, y: Tensor, h: float) -> Tensor:
    drift = start(y)
    return y + h / 2 * (drift + end(y + h * drift))


def _log_kernel(residual: Tensor, noise: Tensor, h: float) -> Tensor:
    """log N(residual; 0, h noise noise^T), without the constant that both directions share."""
    if noise.ndim == 1:
        return -(residual / noise).square().sum(1) / (2 * h) - noise.abs().log().sum()
    factor = torch.linalg.cholesky_ex(noise @ noise.mT).L
    columns = residual.T if noise.ndim == 2 else residual[:, :, None]
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False).mT.flatten(1)
    return -whitened.square().sum(1) / (2 * h) - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _forward_kernel(process: SDE, s: float, t: float, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The log density of a step from `s` to `t`: exact if it can be, else Euler's around a second-order mean."""
    if isinstance(process, LinearSDE):
        exact = transition(process, s, t)
        whiten = inverse_root(exact.covariance)
        constant = float(torch.linalg.slogdet(whiten)[1]) + process.dim * math.log(t - s) / 2
        matrix, offset, whiten = (x.to(like) for x in (exact.matrix, exact.offset[:, None], whiten))
        return lambda y, later: constant - (whiten @ (later.T - offset.addmm(matrix, y.T))).square().sum(0) / 2
    start, end = process.at(math.nextafter(s, t), like), process.at(math.nextafter(t, s), like)
    return lambda y, later: _log_kernel(later - _noise_free(start.drift, end.drift, y, t - s), start.noise_at(y), t - s)


class KernelStep(BackwardStep):
    """Steps by Gaussian kernels, whose densities are known, all the way to the start."""

    def __init__(self, score: Score, times: Sequence[float], intervals: Sequence[Interval], like: Tensor) -> None:
        self.problem, self.times, self.noise_dim = score.problem, times, intervals[0].start.noise_dim
        self.intervals = [
            (each, _forward_kernel(self.problem.sde, s, t, like), s)
            for each, (t, s) in zip(intervals, pairwise(times), strict=True)
        ]

    def _measured(self, y: Tensor, t: float) -> Any:
        measured = self.problem.measurements[t].log_likelihood(y) if t in self.problem.measurements else 0.0
        return measured + (self.problem.prior.log_prob(y.cpu()).to(y.device) if t == self.problem.start else 0.0)

    def init(self, paths: Paths) -> Paths:
        return Paths(paths.y, (), paths.log_weights + self._measured(paths.y, self.times[0]))

    def step(self, paths: Paths, interval: Any, normal: Tensor, generator: torch.Generator | None) -> Paths:
        (back, forward, t), later = interval, paths.y
        noise = back.start.noise_at(later)
        shift = add_noise(torch.zeros_like(later), noise, normal, math.sqrt(back.h))
        y = _noise_free(back.start.drift, back.end.drift, later, back.h) + shift
        gain = forward(y, later) - _log_kernel(shift, noise, back.h) + self._measured(y, t)
        return Paths(y, (), paths.log_weights + gain)


def propose_starts(starts: Tensor, query: Query) -> tuple[Tensor, Tensor]:
    """Starts whose density is known, and their log weights `(observation, draw)`.

    Where the state at `t_obs` was drawn, the draws are replaced by ones from a mixture that covers them.
    """
    log_weights = torch.zeros(starts.shape[:2], dtype=torch.float64)
    for row in (~query.exact.all(1)).nonzero().flatten().tolist():
        free = ~query.exact[row]
        mean, covariance = mean_and_covariance(starts[row][:, free])
        if is_singular(covariance):
            raise InputError("reweight=true needs more draws than this for a noisy or partial observation.")
        means = mean + math.sqrt(0.75) * (starts[row, :64][:, free] - mean)
        # Half the weight goes to one wide component, which keeps the weights bounded.
        proposal = GaussianMixture(
            [len(means)] + [1] * len(means),
            torch.cat([mean[None], means]),
            torch.stack([(1 + 1 / math.sqrt(len(mean))) * covariance] + [0.25 * covariance] * len(means)),
        )
        starts[row][:, free] = draws = proposal.sample(query.num_samples)
        log_weights[row] = -torch.cat([proposal.log_prob(part) for part in draws.split(4096)])
        log_weights[row] += query.measurement(row).noisy_part().log_likelihood(starts[row])
    return starts, log_weights


def resample_paths(samples: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Resample each observation's paths in place. Returns the effective share and the log evidence.

    One column of `log_weights` stands for weights that are all equal.
    """
    draws = log_weights.shape[1]
    if draws == 1:
        return torch.ones_like(log_weights[:, 0]), log_weights[:, 0]
    if broken := (~log_weights.amax(1).isfinite()).nonzero().flatten().tolist():
        raise InputError(
            f"The path weights of observation {broken[0]} are undefined or all zero: no path reached the prior's "
            "support, or the noise vanished along a path. Check the observation, or sample without reweight."
        )
    size = effective_size(log_weights)
    for row, weights in enumerate(log_weights):
        samples[row] = samples[row, resample(weights, draws)]
    if poor := (size < max(MIN_SHARE * draws, MIN_SIZE)).nonzero().flatten().tolist():
        warn(
            f"The effective sample size is too small to trust for {len(poor)} of {len(size)} observations: "
            f"{float(size[poor[0]]):.0f} of {draws:,} draws for row {poor[0]}. Raise num_samples or steps, "
            "or use a more accurate score."
        )
    return size / draws, log_weights.logsumexp(1) - math.log(draws)
