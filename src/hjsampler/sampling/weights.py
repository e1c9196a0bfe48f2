"""Path weights: they measure how wrong the score is for one query, and correct for it.

weight = prior(Z_start) * prod forward kernel * prod likelihood / prod backward kernel
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, inverse_root, is_singular, mean_and_covariance, resample
from hjsampler.sampling.query import Query
from hjsampler.sampling.rollout import Rollout, Step
from hjsampler.solvers.steppers import add_noise
from hjsampler.solvers.transitions import transition

MIN_SHARE = 0.05
MIN_SIZE = 100


def check_applies(problem: Problem) -> None:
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
    if noise.ndim == 2:
        whitened = torch.linalg.solve_triangular(factor, residual.T, upper=False).T
    else:
        whitened = torch.linalg.solve_triangular(factor, residual[:, :, None], upper=False)[:, :, 0]
    return -whitened.square().sum(1) / (2 * h) - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _ExactKernel:
    def __init__(self, process: LinearSDE, s: float, t: float, like: Tensor) -> None:
        exact = transition(process, s, t)
        whiten = inverse_root(exact.covariance)
        self.constant = float(torch.linalg.slogdet(whiten)[1]) + process.dim * math.log(t - s) / 2
        self.matrix, self.offset, self.whiten = (x.to(like) for x in (exact.matrix, exact.offset, whiten))

    def __call__(self, earlier: Tensor, later: Tensor) -> Tensor:
        residual = later.T - torch.addmm(self.offset[:, None], self.matrix, earlier.T)
        return self.constant - (self.whiten @ residual).square().sum(0) / 2


class _GaussianKernel:
    """A second-order mean with Euler's covariance: its error vanishes with the step."""

    def __init__(self, start: Coefficients, end: Coefficients, h: float) -> None:
        self.start, self.end, self.h = start, end, h

    def mean(self, y: Tensor) -> Tensor:
        return _noise_free(self.start.drift, self.end.drift, y, self.h)

    def __call__(self, origin: Tensor, target: Tensor) -> Tensor:
        return _log_kernel(target - self.mean(origin), self.start.noise_at(origin), self.h)


class WeightedRollout(Rollout):
    """Steps by Gaussian kernels, whose densities are known, all the way to the start."""

    def __init__(self, problem: Problem, plain: Rollout, like: Tensor) -> None:
        super().__init__(plain.times, plain.steps, list(plain.slots))
        self.problem, process = problem, problem.sde
        self.forward = [
            _ExactKernel(process, s, t, like)
            if isinstance(process, LinearSDE)
            else _GaussianKernel(process.at(s, like), process.at(t, like), t - s)
            for t, s in pairwise(self.times)
        ]

    def _propose(self, step: Step, y: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        # The noise of `end`, which a step onto a singular start keeps though `start` drops it.
        noise = step.start.noise_at(y) if step is not self.steps[-1] else step.end.noise_at(y)
        kick = add_noise(torch.zeros_like(y), noise, self.normal(y, step, generator), math.sqrt(step.h))
        mean = _noise_free(step.start.drift, step.end.drift, y, step.h)
        return mean + kick, _log_kernel(kick, noise, step.h)

    def walk(self, y: Tensor, generator: torch.Generator | None, log_weights: Tensor) -> Iterator[Tensor]:
        measurements = self.problem.measurements
        for k, t in enumerate(self.times):
            if k:
                later = y
                y, backward = self._propose(self.steps[k - 1], later, generator)
                log_weights += self.forward[k - 1](y, later) - backward
            if t in measurements:
                log_weights += measurements[t].log_likelihood(y)
            yield y
        log_weights += self.problem.prior.log_prob(y.to("cpu", torch.float64)).to(y.device)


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
        centres = mean + math.sqrt(0.75) * (starts[row, :64][:, free] - mean)
        # Half the weight goes to one wide component, which keeps the weights bounded.
        proposal = GaussianMixture(
            [len(centres)] + [1] * len(centres),
            torch.cat([mean[None], centres]),
            torch.stack([(1 + 1 / math.sqrt(len(mean))) * covariance] + [0.25 * covariance] * len(centres)),
        )
        starts[row][:, free] = draws = proposal.sample(query.num_samples)
        log_weights[row] = -torch.cat([proposal.log_prob(part) for part in draws.split(4096)])
        log_weights[row] += query.measurement(row).noisy_part().log_likelihood(starts[row])
    return starts, log_weights


def resample_paths(samples: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Resample each observation's paths in place. Returns the effective share and the log evidence."""
    draws = log_weights.shape[1]
    broken: Sequence[int] = (log_weights.isnan().any(1) | ~log_weights.amax(1).isfinite()).nonzero().flatten().tolist()
    if broken:
        raise InputError(
            f"The path weights of observation {broken[0]} are undefined or all zero: no path reached the prior's "
            "support, or the noise vanished along a path. Check the observation, or sample without reweight."
        )
    size = effective_size(log_weights)
    for row, weights in enumerate(log_weights):
        samples[row] = samples[row, resample(weights, draws)]
    poor = (size < max(MIN_SHARE * draws, MIN_SIZE)).nonzero().flatten().tolist()
    if poor:
        warn(
            f"The effective sample size is too small to trust for {len(poor)} of {len(size)} observations: "
            f"{float(size[poor[0]]):.0f} of {draws:,} draws for row {poor[0]}. Train longer, take more steps, "
            "or raise num_samples."
        )
    return size / draws, log_weights.logsumexp(1) - math.log(draws)
