"""Solves an SDE by Heun's steps or by exponential ones, as each model needs at each time."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.diffusion import MAX_REFINEMENT, Heun
from hjsampler.solvers.schemes.exponential import MAX_DIM, ExponentialStep
from hjsampler.solvers.segment import Segment

MAX_EXPLICIT = 32  # Heun's steps in place of one exponential step, which costs about as much


def most_explicit_steps(problem: Problem) -> int:
    """Heun's steps that a model may take for one of the batch's. With many coordinates there is no other kind."""
    return MAX_EXPLICIT if problem.dim <= MAX_DIM else MAX_REFINEMENT


class StiffHeun(Heun):
    """A model that would need over `MAX_EXPLICIT` of Heun's steps for one of the batch's takes an exponential one."""

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.exponential = ExponentialStep(problem, self.like.double())

    def advance(self, y: Tensor, segment: Segment) -> Tensor:
        longest = self.longest_steps(y, segment)
        if not (is_stiff := segment.longest > most_explicit_steps(self.problem) * longest).any():
            return self.stepped(y, replace(segment, longest=longest))
        for interval in segment.intervals():
            y = self._across(y, interval, is_stiff[:, 0].expand(len(y)), longest)
        return y

    def _across(self, y: Tensor, interval: Segment, is_stiff: Tensor, longest: Tensor) -> Tensor:
        is_linear, is_settled, rates = self.exponential.probed(y.double(), interval)
        is_stiff, moved = is_stiff & is_linear, y
        if len(which := (~is_stiff).nonzero()[:, 0]):
            moved = moved.index_put((which,), self.stepped(y[which], replace(interval, longest=longest).part(which)))
        if len(which := (is_stiff & is_settled).nonzero()[:, 0]):
            moved = moved.index_put((which,), self.exponential.advance(y[which].double(), interval.part(which)).to(y))
        if len(which := (is_stiff & ~is_settled).nonzero()[:, 0]):
            new = self.exponential.from_afar(y[which].double(), interval.part(which), float(rates[which].max()))
            moved = moved.index_put((which,), new.to(y))
        return moved
