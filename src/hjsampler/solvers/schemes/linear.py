"""The exact transition of linear SDEs, for many models at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.numerics import root
from hjsampler.solvers.schemes.diffusion import DiffusionScheme
from hjsampler.solvers.schemes.integrals import integrals
from hjsampler.solvers.segment import Segment, Which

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
        change, offset, noise = euler if self.process.step else integrals(*euler)[:3]
        return GaussianMove(torch.eye(dim, dtype=like.dtype, device=like.device) + change, offset, noise)
