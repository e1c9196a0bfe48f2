"""The exact transition of linear SDEs, for many models at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.numerics import root
from hjsampler.solvers.schemes.diffusion import DiffusionScheme
from hjsampler.solvers.segment import Segment, Which

TERMS, TAYLOR_REACH = 8, 1 / 8  # Taylor's series, on a step with |A| h at most this, errs by less than 1e-10
PROBE_SIZE = 2.0**100  # so far out that an affine function's offset does not round its slope


class GaussianMove(NamedTuple):
    """`N(matrix @ y + offset, noise)` for each model. The offset is a column `(model, dim, 1)`."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor

    @classmethod
    def none(cls, count: int, dim: int, like: Tensor) -> "GaussianMove":
        eye = torch.eye(dim, dtype=like.dtype, device=like.device).repeat(count, 1, 1)
        return cls(eye, like.new_zeros(count, dim, 1), torch.zeros_like(eye))

    @classmethod
    def of_map(cls, function: Callable[[Tensor], Tensor], count: int, dim: int, like: Tensor) -> "GaussianMove":
        """The noiseless move that an affine `function` of states `(model, particle, dim)` makes."""
        probes = PROBE_SIZE * torch.eye(dim + 1, dim, dtype=like.dtype, device=like.device)
        values = function(probes.expand(count, -1, -1))
        matrix = (values[:, :dim] - values[:, dim:]).mT / PROBE_SIZE
        return cls(matrix, values[:, dim:].mT, torch.zeros_like(matrix))

    def applied(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The law after the move, from `N(mean, covariance)` before it."""
        return self.matrix @ mean + self.offset, self.matrix @ covariance @ self.matrix.mT + self.noise

    def then(self, later: "GaussianMove") -> "GaussianMove":
        return GaussianMove(later.matrix @ self.matrix, *later.applied(self.offset, self.noise))

    def replaced(self, which: Which, new: "GaussianMove") -> "GaussianMove":
        """With the moves of the models `which` replaced by `new`."""
        if isinstance(which, slice):
            return new
        return GaussianMove(*(old.index_put((which,), part) for old, part in zip(self, new, strict=True)))


class Linear(DiffusionScheme):
    """For an affine drift `A y + beta` with additive noise. Coefficients that vary in time are frozen mid-step."""

    order = 2

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.needs_steps = problem.varies_smoothly and not self.process.step

    def step(self, y: Tensor, step: Segment) -> Tensor:
        matrix, offset, noise = self._over_step(step, len(y))
        mean = y @ matrix.mT + offset.mT
        return mean if self.sde.is_deterministic else mean + torch.randn_like(y) @ root(noise).mT

    def move(self, segment: Segment, count: int) -> GaussianMove:
        """The transition of `count` models over all of `segment`."""
        total = None
        for which, steps in segment.even_steps():
            size = count if isinstance(which, slice) else len(which)
            run = self._over_step(next(steps), size)
            for step in steps:
                run = run.then(self._over_step(step, size))
            if total is None:
                total = GaussianMove.none(count, self.problem.dim, self.like).replaced(which, run)
            else:
                total = total.replaced(which, GaussianMove(*(part[which] for part in total)).then(run))
        return total or GaussianMove.none(count, self.problem.dim, self.like)

    def _over_step(self, step: Segment, count: int) -> GaussianMove:
        dim, like, h = self.problem.dim, self.like, step.span(self.like)
        frozen = self.at(step.starts if self.process.step else step.middle, step)
        slope, offset, _ = GaussianMove.of_map(frozen.drift, count, dim, like)
        sigma = frozen.noise_at(like.new_zeros(count, 1, dim))[:, 0]
        euler = GaussianMove(slope * h, offset * h, (sigma @ sigma.mT * h).expand_as(slope))
        change, offset, noise = euler if self.process.step else _exponential(*euler)
        return GaussianMove(torch.eye(dim, dtype=like.dtype, device=like.device) + change, offset, noise)


def _exponential(slope: Tensor, offset: Tensor, noise: Tensor) -> GaussianMove:
    """Solves `F' = A F`, `c' = A c + beta` and `Q' = A Q + Q A^T + eps D` over unit time, and gives `F - I`, `c`, `Q`.

    Each model takes a step that is short enough for its own `A`, and doubles it. `F - I` keeps the digits of a slow
    coordinate beside a fast one.
    """
    norms = slope.abs().sum(2).amax(1).nan_to_num(0.0, 0.0)
    doublings = (norms / TAYLOR_REACH).log2().ceil().clamp(min=0)[:, None, None]
    slope, offset, noise = terms = tuple(part * 2**-doublings for part in (slope, offset, noise))
    change = slope
    for k in range(2, TERMS + 1) if slope.any() else ():
        spread = slope @ terms[2]
        terms = slope @ terms[0] / k, slope @ terms[1] / k, (spread + spread.mT) / k
        change, offset, noise = change + terms[0], offset + terms[1], noise + terms[2]
    for done in range(math.ceil(doublings.max())):
        moved, is_short = noise + change @ noise, doublings > done
        noise = (noise + moved + moved @ change.mT).where(is_short, noise)
        offset = (2 * offset + change @ offset).where(is_short, offset)
        change = (2 * change + change @ change).where(is_short, change)
    return GaussianMove(change, offset, noise)
