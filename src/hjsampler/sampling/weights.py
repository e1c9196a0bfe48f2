"""Path weights: they measure how wrong the score is for one query, and correct for it.

A weight is the density of a path under the model and the data, over its density under the sampler. So its mean is
the evidence. Along a series the paths are resampled whenever their weights grow uneven (sequential Monte Carlo).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.numerics import (
    effective_size,
    inverse_root,
    is_singular,
    mean_and_covariance,
    resample,
    systematic_parents,
)
from hjsampler.sampling.query import Query
from hjsampler.sampling.reverse import Interval, Reversed, after_break
from hjsampler.solution import Score
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.steppers import add_noise, heun
from hjsampler.solvers.transitions import transition

# Below this effective share or size, the estimate of the effective size is itself unreliable.
MIN_SHARE, MIN_SIZE = 0.05, 100
RESAMPLE_BELOW = 0.5  # the usual effective share
CHECK_EVERY = 16  # steps between two checks of it, which then add little to the work
NODES = 12  # of the integral of a score along a line, which may cross a valley between two modes
# A step over which the flow changes volumes by more than this logarithm for each coordinate has lost its path.
MAX_LOG_VOLUME = 2.0


class PathWeights(NamedTuple):
    """`log_weights` `(observation, draw)`, and the first ancestor of each path among its observation's draws."""

    log_weights: Tensor
    ancestors: Tensor


def check_applies(problem: Problem) -> None:
    """Refuse a problem whose paths have no density, and so no weights."""
    if problem.bounds:
        raise InputError("reweight=true does not work with bounds: the weights take no account of reflection.")
    if not problem.prior.has_density:
        raise InputError(
            "reweight=true needs the density of the prior, and this prior has none: it is given by draws or a "
            "series, or its covariance is singular. Check the score with evaluate instead."
        )


def has_transition_density(problem: Problem) -> bool:
    """Whether `D` is invertible, judged at a few times and draws of the prior."""
    times = np.linspace(problem.start, problem.end, 7).tolist()
    sigma = torch.cat([problem.sde.sigma(problem.prior.sample(1), t) for t in times])
    return not is_singular(sigma @ sigma.mT)


class WeightedStep(BackwardStep):
    """What both kinds of weights share. A path that runs away gets weight zero, and goes back to where it began."""

    def __init__(self, score: Score, times: Sequence[float], intervals: Sequence[Interval], like: Tensor) -> None:
        self.problem, self.times, self.noise_dim = score.problem, times, intervals[0].start.noise_dim
        self.intervals = [self.prepared(interval, like) for interval in intervals]
        self.look_aheads: dict[float, Field] = {}
        for k, (t, interval) in enumerate(zip(times[1:-1], intervals, strict=False), 1):
            measured = t in self.problem.measurements
            if (measured or k % CHECK_EVERY == 0) and (mixture := score.marginal_mixture(t)):
                self.look_aheads[t] = _log_mixture(*mixture, like)
            elif measured:
                self.look_aheads[t] = _line_integral(interval.end.score)

    def prepared(self, interval: Interval, like: Tensor) -> Any:
        raise NotImplementedError

    def move(
        self, y: Tensor, interval: Any, normal: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The earlier states, and what the step adds to their log weights."""
        raise NotImplementedError

    def init(self, paths: Paths) -> Paths:
        y = paths.y.T.contiguous().T
        return Paths(y, (y.clone(),), paths.log_weights)

    def step(self, paths: Paths, interval: Any, normal: Tensor, generator: torch.Generator | None) -> Paths:
        assert paths.log_weights is not None
        y, gain = self.move(paths.y, interval, normal, generator)
        alive = (gain + y.square().sum(1)).isfinite()
        log_weights = paths.log_weights + gain.where(alive, -torch.inf).view_as(paths.log_weights)
        return Paths(y.where(alive[:, None], paths.memory[0]), paths.memory, log_weights)

    def arrive(self, paths: Paths, t: float, generator: torch.Generator | None) -> Paths:
        if t in self.look_aheads:
            paths = _resampled(paths, self.look_aheads[t], generator)
        y, gains = paths.y, []
        if t in self.problem.measurements:
            gains.append(self.problem.measurements[t].log_likelihood(y))
        if t == self.problem.start:
            gains.append(self.problem.prior.log_prob(y.cpu()).to(y.device))
        for gain in gains:
            assert paths.log_weights is not None
            gain = gain.nan_to_num(-torch.inf, neginf=-torch.inf).view_as(paths.log_weights)
            paths = paths._replace(log_weights=paths.log_weights + gain)
        return paths


def _log_mixture(weights: Tensor, means: Tensor, covariances: Tensor, like: Tensor) -> Field:
    whiten = inverse_root(covariances)
    peaks, means, whiten = (x.to(like) for x in (weights.log() + whiten.slogdet()[1], means[:, :, None], whiten))
    return lambda y: (peaks[:, None] - (whiten @ (y.T - means)).square().sum(1) / 2).logsumexp(0)


def _line_integral(score: Field) -> Field:
    """The log density that `score` implies, up to a constant, by Gauss's rule from the middle of the paths."""
    nodes, weights = (x.tolist() for x in np.polynomial.legendre.leggauss(NODES))

    def log_density(y: Tensor) -> Tensor:
        half = (y - y.median(0).values) / 2
        slopes = [weight * score(y + (node - 1) * half) for node, weight in zip(nodes, weights, strict=True)]
        return (torch.stack(slopes).sum(0) * half).sum(1)

    return log_density


def _resampled(paths: Paths, log_density: Field, generator: torch.Generator | None) -> Paths:
    """Systematic resampling of each observation whose weights are uneven, in an auxiliary particle filter.

    The weights so far lack the density of the state under the filter, so `log_density` stands in for it (Pitt and
    Shephard, 1999). It is divided out again afterwards: its errors cost efficiency, and cause no bias.
    """
    assert paths.log_weights is not None
    (count, draws), device = paths.log_weights.shape, paths.y.device
    ahead = log_density(paths.y).nan_to_num(-torch.inf, -torch.inf, -torch.inf).view(count, draws)
    total = paths.log_weights + ahead
    uneven = effective_size(total)[:, None] < RESAMPLE_BELOW * draws
    if not uneven.any():
        return paths
    picked = systematic_parents(total.softmax(1), draws, generator).where(uneven, torch.arange(draws, device=device))
    log_weights = total.logsumexp(1, keepdim=True) - math.log(draws) - ahead.gather(1, picked)
    parents = (picked + draws * torch.arange(count, device=device)[:, None]).flatten()
    return Paths(paths.y.T[:, parents].T, paths.memory, log_weights.where(uneven, paths.log_weights), parents)


def _noise_free(start: Field, end: Field, y: Tensor, h: Tensor) -> Tensor:
    drift = start(y)
    return y + h / 2 * (drift + end(y + h * drift))


def _log_kernel(residual: Tensor, noise: Tensor, h: Tensor) -> Tensor:
    """log N(residual; 0, h noise noise^T), without the constant that both directions share."""
    if noise.ndim == 1:
        return -(residual / noise).square().sum(1) / (2 * h) - noise.abs().log().sum()
    factor = torch.linalg.cholesky_ex(noise @ noise.mT).L
    columns = residual.T if noise.ndim == 2 else residual[:, :, None]
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False).mT.flatten(1)
    return -whitened.square().sum(1) / (2 * h) - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class KernelStep(WeightedStep):
    """For an invertible `D`: steps by Gaussian kernels, whose densities are known.

        weight = prior(Z_start) * prod likelihood * prod forward kernel / prod backward kernel

    The forward kernel is exact for a linear SDE, and otherwise has Euler's covariance around a second-order mean.
    """

    def prepared(self, interval: Interval, like: Tensor) -> tuple[Interval, Callable[[Tensor, Tensor], Tensor]]:
        process, h, first, last = self.problem.sde, interval.h, interval.end.forward, interval.start.forward
        if not isinstance(process, LinearSDE):
            return interval, lambda y, later: _log_kernel(
                later - _noise_free(first.drift, last.drift, y, h), first.noise_at(y), h
            )
        exact = transition(process, interval.end.t, interval.start.t)
        whiten = inverse_root(exact.covariance)
        constant = whiten.slogdet()[1] + process.dim * math.log(interval.start.t - interval.end.t) / 2
        matrix, offset, whiten, constant = (x.to(like) for x in (exact.matrix, exact.offset[:, None], whiten, constant))
        return (
            interval,
            lambda y, later: constant - (whiten @ (later.T - offset.addmm(matrix, y.T))).square().sum(0) / 2,
        )

    def move(
        self, y: Tensor, interval: Any, normal: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        back, forward = interval
        noise = back.start.noise_at(y)
        increment = add_noise(torch.zeros_like(y), noise, normal, back.h.sqrt())
        earlier = _noise_free(back.start.drift, back.end.drift, y, back.h) + increment
        return earlier, forward(earlier, y) - _log_kernel(increment, noise, back.h)


class GirsanovStep(WeightedStep):
    """For any `D`. The Feynman-Kac formula solves the Fokker-Planck equation along paths that know no score:

        dZ = (eps div D - b) dtau + sqrt(eps) sigma dW,        c = div(eps div D / 2 - b)

    The score then shifts their noise by `u = sqrt(eps) sigma^T score`, which Girsanov's theorem pays for:

        log weight = log prior(Z_start) + sum log likelihood + int c dtau - int u . dW - int |u|^2 dtau / 2

    The shift is exact for Heun's scheme, so the weights' bias is that scheme's, of second order, whatever the score.
    """

    def __init__(self, score: Score, times: Sequence[float], intervals: Sequence[Interval], like: Tensor) -> None:
        self.spread = score.draw_marginal(256, times[0]).std(0).minimum(score.problem.prior.moments[1].diag().sqrt())
        super().__init__(score, times, intervals, like)

    def prepared(self, interval: Interval, like: Tensor) -> Any:
        ends = [
            _unguided(self.problem, each, self.spread.to(like), interval.h) for each in (interval.start, interval.end)
        ]
        return interval, *ends

    def move(
        self, y: Tensor, interval: Any, normal: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        back, (start, rate_before), (end, rate_after) = interval
        noise, score = start.noise_at(y), back.start.score(y)
        shift = back.h.sqrt() * (noise * score if noise.ndim == 1 else (score[:, None] @ noise)[:, 0])
        earlier = heun(start, end, y, back.h, normal + shift, generator)
        volume = back.h / 2 * (rate_before(y) + rate_after(earlier))
        resolved = volume < MAX_LOG_VOLUME * y.shape[1]
        return earlier, volume.where(resolved, -torch.inf) - (shift * (normal + shift / 2)).sum(1)


def _unguided(problem: Problem, at: Reversed, spread: Tensor, h: Tensor) -> tuple[Coefficients, Field]:
    """The reversed coefficients with no score, and the rate `c`, by central differences."""
    process, forward, t = problem.sde, at.forward, at.t

    def drift(y: Tensor, share: float = 1.0) -> Tensor:
        if process.state_dependent:
            return share * process.eps * process.diffusion_divergence(y, t) - forward.drift(y)
        return -forward.drift(y)

    unguided = Coefficients(drift, forward.noise, forward.noise_dim)
    if isinstance(process, LinearSDE):
        constant = -process.A(after_break(problem, t)).trace().to(spread)
        return unguided, lambda y: constant
    # Differences as wide as a step's noise also see a drift that jumps, such as dry friction.
    noise = spread.new_zeros(1) if process.state_dependent else forward.noise_at(spread)
    widths = (1e-3 * spread).maximum(h.sqrt() / 2 * (noise.abs() if noise.ndim == 1 else noise.norm(dim=1)))
    shifts = torch.stack([widths.diag(), -widths.diag()], 1)[:, :, None]

    def rate(y: Tensor) -> Tensor:
        pairs = [drift((y + shift).flatten(0, 1), 0.5)[:, i].chunk(2) for i, shift in enumerate(shifts)]
        return torch.stack([above - below for above, below in pairs], 1) @ (0.5 / widths)

    return unguided, rate


def propose_starts(starts: Tensor, query: Query) -> tuple[Tensor, Tensor]:
    """Starts whose density is known, and their log weights `(observation, draw)`.

    Where the state at `t_obs` was drawn, the draws are replaced by ones from a mixture that covers them.
    """
    starts, log_weights = starts.cpu(), torch.zeros(starts.shape[:2], dtype=torch.float64)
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


def resample_paths(samples: Tensor, weights: Tensor | PathWeights) -> tuple[Tensor, Tensor]:
    """Resample each observation's paths in place. Returns the effective share and the log evidence.

    Paths with a common ancestor count as one. A single column of log weights stands for weights that are all equal.
    """
    log_weights, ancestors = (weights, None) if isinstance(weights, Tensor) else weights
    draws = log_weights.shape[1]
    if draws == 1:
        return torch.ones_like(log_weights[:, 0]), log_weights[:, 0]
    if broken := (~log_weights.amax(1).isfinite()).nonzero().flatten().tolist():
        raise InputError(
            f"The path weights of observation {broken[0]} are all zero: every path ran away, missed the prior's "
            "support or met a state with no noise. Check the observation, or sample without reweight."
        )
    shares = log_weights.softmax(1)
    size = 1 / (
        shares if ancestors is None else torch.zeros_like(shares).scatter_add(1, ancestors, shares)
    ).square().sum(1)
    for row, each in enumerate(log_weights):
        samples[row] = samples[row, resample(each, draws)]
    if poor := (size < max(MIN_SHARE * draws, MIN_SIZE)).nonzero().flatten().tolist():
        warn(
            f"The effective sample size is too small to trust for {len(poor)} of {len(size)} observations: "
            f"{float(size[poor[0]]):.0f} of {draws:,} draws for row {poor[0]}. Raise num_samples or steps, "
            "or use a more accurate score."
        )
    return size / draws, log_weights.logsumexp(1) - math.log(draws)
