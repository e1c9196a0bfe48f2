"""Solves an ODE by explicit or by implicit steps, as each path needs at each time."""

import math
from typing import Any

import torch
from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.adaptive import IS_STIFF, AdaptiveScheme
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.schemes.dormand_prince import DormandPrince
from hjsampler.solvers.schemes.rosenbrock import Rosenbrock
from hjsampler.solvers.segment import Segment


class Switching(Transition):
    """A path takes explicit steps until they are limited by stability, or fail. It then repeats that segment by
    implicit ones, and keeps to those until a whole segment has passed in which they were not needed.
    """

    order = Rosenbrock.order
    _notes: Tensor | None = None

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        # A stiff path takes hundreds of steps, so its kernel always repays its start.
        self.explicit, self.implicit = (
            DormandPrince(problem, *arguments),
            Rosenbrock(problem, self.like, math.inf, self.precision),
        )

    def advance(self, y: Tensor, segment: Segment) -> Tensor:
        count, n, dim = y.shape
        if n > 1:  # Each particle is a model of its own.
            flat = self.advance(y.reshape(-1, 1, dim), segment.part(torch.arange(count).repeat_interleave(n)))
            return flat.reshape(count, n, dim)
        notes = self._notes = self.explicit.first_notes(y) if self._notes is None else self._notes
        is_stiff, moved = notes[:, IS_STIFF] > 0, y
        if not is_stiff.all():
            moved = self._by(self.explicit, ~is_stiff, y, moved, segment)
            is_stiff = notes[:, IS_STIFF] > 0
        if is_stiff.any():
            is_stiff &= y.isfinite().all(2)[:, 0]
        return self._by(self.implicit, is_stiff, y, moved, segment) if is_stiff.any() else moved

    def _by(self, scheme: AdaptiveScheme, is_chosen: Tensor, y: Tensor, others: Tensor, segment: Segment) -> Tensor:
        """The states `others`, but for the chosen paths, which `scheme` carries from `y`."""
        assert self._notes is not None
        if is_chosen.all():
            scheme.notes = self._notes
            return scheme.advance(y, segment)
        chosen = is_chosen.nonzero()[:, 0].cpu()
        scheme.notes = self._notes[chosen]
        moved = scheme.advance(y[chosen], segment.part(chosen))
        self._notes[chosen] = scheme.notes
        return others.index_put((chosen,), moved)

    def step(self, y: Tensor, step: Segment) -> Tensor:
        return self.advance(y, step)
