"""Rolls out only the directions in which the prior varies, where a linear process keeps them apart from the rest.

A state is `mean(t) + factor u + rest`. The network sees and moves `u` alone. The rest is Gaussian, independent
of `u` and zero at the start, so backward it is a bridge, which is drawn exactly and only at the kept times.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.learned.whitening import LinearWhitening
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import Gaussian
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse, inverse_root, is_singular, mix_seed, root
from hjsampler.sampling.query import Query
from hjsampler.sampling.rollout import roll_out
from hjsampler.solution import Score
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.step_control import float32_too_coarse
from hjsampler.solvers.transitions import transition

# How much the drift may mix `u` with the rest over the whole span: no more than rounding does.
MAX_MIXING = 1e-9


@dataclass(frozen=True)
class Reduction:
    """The split of one process.

    Attributes:
        score: That of `u`, with the same network.
        origin: The mean of the prior, `(dim,)`.
        factor: Shape `(dim, size)`.
        left: Shape `(size, dim)`: the inverse of `factor` that leaves the rest independent of `u`.
    """

    score: Score
    process: LinearSDE
    origin: Tensor
    factor: Tensor
    left: Tensor

    def mean(self, t: float) -> Tensor:
        moved = transition(self.process, self.score.problem.start, t)
        return torch.addmv(moved.offset, moved.matrix, self.origin)

    def project(self, starts: Tensor, t: float) -> Tensor:
        """`u` of states `(observation, draw, dim)`. A view that repeats one draw stays a view."""
        distinct = starts[:, :1] if starts.stride(1) == 0 else starts
        return ((distinct - self.mean(t).to(starts)) @ self.left.T.to(starts)).expand(*starts.shape[:2], -1)

    def bridge(self, t: float, later: float) -> tuple[Tensor, Tensor]:
        """The gain and the covariance of the state at `t`, given it at `later` and a start of zero."""
        before = transition(self.process, self.score.problem.start, t)
        after = transition(self.process, t, later)
        weighted = after.matrix.T @ inverse(after.covariance)
        covariance = inverse(torch.addmm(inverse(before.covariance), weighted, after.matrix))
        return covariance @ weighted, covariance

    def needs_double(self, starts: Tensor, t_obs: float) -> bool:
        """The pilot sees only `u`, which has no units. The states are judged by their least spread halfway."""
        spread = self.bridge((self.score.problem.start + t_obs) / 2, t_obs)[1].diagonal().sqrt()
        size = torch.maximum(starts[:, 0].cpu().abs().amax(0), self.origin.abs() + self.factor.norm(dim=1))
        return float32_too_coarse(size, spread)

    def lift(self, u: Tensor, starts: Tensor, query: Query, like: Tensor) -> Tensor:
        """Whole paths `(observation, draw, time, dim)`, from those of `u` and the whole states at `t_obs`."""
        bridge = _BridgeStep(self, sorted({*query.times, query.t_obs}, reverse=True), like)
        paths = roll_out(bridge, Paths(starts), replace(query, seed=mix_seed(query.seed)), like).y
        if query.times[-1] == query.t_obs:
            u[:, :, -1] = 0  # the state there is whole already
        paths.flatten(0, 2).addmm_(u.flatten(0, 2), self.factor.T.to(u))
        return paths


class _BridgeStep(BackwardStep):
    """Draws `mean + rest` at each time from the rest at the next, exactly."""

    def __init__(self, reduction: Reduction, times: list[float], like: Tensor) -> None:
        eye, start = torch.eye(len(reduction.factor), dtype=torch.float64), reduction.score.problem.start
        outside, intervals = eye - reduction.factor @ reduction.left, []
        for later, t in pairwise(times):
            gain, covariance = reduction.bridge(t, later) if t > start else (0 * eye, 0 * eye)
            parts = reduction.mean(later), reduction.mean(t), outside @ gain, outside @ root(covariance)
            intervals.append([part.to(like) for part in parts])
        self.times, self.intervals, self.noise_dim = times, intervals, len(eye)

    def step(self, paths: Paths, interval: list[Tensor], normal: Tensor, generator: torch.Generator | None) -> Paths:
        later_mean, mean, gain, noise = interval
        return Paths(torch.addmm(mean, paths.y - later_mean, gain.T).addmm_(normal, noise.T))


def reduction_of(score: Score) -> Reduction | None:
    """None unless the process has constant coefficients, has noise in all directions, and splits."""
    if not (isinstance(score, LearnedScore) and isinstance(whitening := score.whitening, LinearWhitening)):
        return None
    problem, factor, size = score.problem, whitening.factor, whitening.size
    process = problem.process
    if not (isinstance(process, LinearSDE) and process.constant and size < problem.dim and factor.any()):
        return None
    sigma, drift = process.additive_sigma(problem.start), process.A(problem.start)
    if is_singular(diffusion := sigma @ sigma.T):
        return None
    # Where the noise is white, the two parts are at right angles.
    whiten = inverse_root(diffusion)
    basis, triangle = torch.linalg.qr(whiten @ factor)
    projector, white_drift = basis @ basis.T, whiten @ drift @ diffusion @ whiten.T
    if (projector @ white_drift - white_drift @ projector).abs().max() * (problem.end - problem.start) > MAX_MIXING:
        return None

    noise = torch.linalg.inv(triangle)
    left, zero, eye = noise @ basis.T @ whiten, factor.new_zeros(size), torch.eye(size, dtype=torch.float64)
    trained = whitening.problem.sde
    small = LinearSDE(left @ drift @ factor, trained.eps_range or trained.eps, sigma=noise)
    # A rollout asks a prior for its moments alone, so a Gaussian can stand for that of `u`.
    frames = LinearWhitening(Problem(small, Gaussian(zero, 1.0), problem.t_span), whitening.knots, zero, eye)
    reduced = LearnedScore(frames, score.network, [])
    reduced.problem, reduced.singular_start = frames.problem.with_eps(process.eps), score.singular_start
    return Reduction(reduced, process, whitening.mean, factor, left)
