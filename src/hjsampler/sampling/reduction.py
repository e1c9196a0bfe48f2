"""Rolls out only the directions in which the prior varies, where a linear process keeps them apart from the rest.

A state is `mean(t) + factor u + rest`. The network sees and moves `u` alone. The rest is Gaussian, independent
of `u` and zero at the start, so backward it is a bridge, which is drawn exactly and only at the kept times.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import Gaussian
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse, inverse_root, is_singular, root
from hjsampler.sampling.rollout import Rollout
from hjsampler.scores.base import Score
from hjsampler.scores.learned.score import LearnedScore
from hjsampler.scores.learned.whitening import LinearWhitening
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
        return ((distinct - self.mean(t)) @ self.left.T).expand(*starts.shape[:2], -1)

    def bridge(self, t: float, later: float) -> tuple[Tensor, Tensor]:
        """The gain and the covariance of the state at `t`, given it at `later` and a start of zero."""
        before = transition(self.process, self.score.problem.start, t)
        after = transition(self.process, t, later)
        pull = after.matrix.T @ inverse(after.covariance)
        covariance = inverse(torch.addmm(inverse(before.covariance), pull, after.matrix))
        return covariance @ pull, covariance

    def needs_double(self, starts: Tensor, t_obs: float) -> bool:
        """The pilot sees only `u`, which has no units. The states are judged by their least spread halfway."""
        spread = self.bridge((self.score.problem.start + t_obs) / 2, t_obs)[1].diagonal().sqrt()
        size = torch.maximum(starts[:, 0].abs().amax(0), self.origin.abs() + self.factor.norm(dim=1))
        return float32_too_coarse(size, spread)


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


class LiftedRollout(Rollout):
    """Whole states at the kept times, from a rollout of `u`."""

    def __init__(self, reduction: Reduction, inner: Rollout, like: Tensor) -> None:
        super().__init__(inner.times, inner.steps, list(inner.slots))
        self.inner, self.factor, self.left = inner, reduction.factor.to(like), reduction.left.to(like)
        falling = sorted({self.times[0], *self.slots}, reverse=True)
        self.means = {t: reduction.mean(t).to(like) for t in falling}
        outside = torch.eye(len(self.factor), dtype=torch.float64) - reduction.factor @ reduction.left
        self.bridges: dict[float, tuple[Tensor, Tensor]] = {}
        for later, t in pairwise(t for t in falling if t > reduction.score.problem.start):
            gain, covariance = reduction.bridge(t, later)
            self.bridges[t] = (outside @ gain).to(like), (outside @ root(covariance)).to(like)

    def width(self, dim: int) -> int:
        """That of `u`, as long as a chunk of whole states stays small in memory."""
        return max(len(self.left), dim // 8)

    def run(self, y: Tensor, generator: torch.Generator | None, out: Tensor) -> Tensor:
        rest = y - self.means[self.times[0]]
        kept = y.new_empty(len(y), len(self.slots), len(self.left))
        log_weights = self.inner.run(rest @ self.left.T, generator, kept)
        for t, slot in reversed(self.slots.items()):
            state = y if t == self.times[0] else torch.addmm(self.means[t], kept[:, slot], self.factor.T)
            if t in self.bridges:
                gain, noise = self.bridges[t]
                normal = torch.randn(rest.shape, generator=generator, device=y.device, dtype=torch.float32)
                state += (rest := (rest @ gain.T).addmm_(normal.to(y.dtype), noise.T))
            out[:, slot] = state
        return log_weights

    def first_loss(self, y: Tensor, generator: torch.Generator) -> float:
        return self.inner.first_loss((y - self.means[self.times[0]]) @ self.left.T, generator)
