"""What every way to carry states forward offers."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.context import Coefficient
from hjsampler.model.problem import Problem
from hjsampler.solvers.kernel import Kernel, kernel_for
from hjsampler.solvers.kernel.fused import FEW_LANES, LANES
from hjsampler.solvers.segment import Segment


class Transition(ABC):
    """The law of the states at the end of a `Segment`, given those at its start, for many models at once.

    States are `(model, particle, dim)`. One that explodes is not finite from then on. A subclass gives one `step` in
    torch, which serves every device and Python functions. It may give the same step in C, for formulas on the host.

    Args:
        like: Has the dtype and the device of the states.
        expected_steps: How many steps such states will take in all. A kernel is compiled only if that repays it.
        precision: 0 by default. Each further level asks a transition that controls its own error for less of it.

    Attributes:
        order: The error of a mean falls like the step to this power. It is infinite if the steps are exact.
        needs_steps: Whether it has no control of its error, so that `Segment.longest` must bound its steps.
        step_cost: About how many explicit steps one of its own is worth.
        c_files: The files in `solvers/kernel` that define its `Block` and its `step` in C, and then `walk.c`.
        mixes_models: Whether the paths of a block in C belong to different models. It then has a `walk` of its own.
    """

    order: float
    needs_steps = False
    step_cost = 1.0
    mixes_models = False
    c_files: tuple[str, ...] = ()

    def __init__(self, problem: Problem, like: Tensor, expected_steps: float = math.inf, precision: int = 0) -> None:
        self.problem, self.like, self.expected_steps, self.precision = problem, like, expected_steps, precision
        self.process = problem.varied_process
        self._kernels: dict[tuple[torch.Size, bool, bool], Kernel | None] = {}

    def advance(self, y: Tensor, segment: Segment) -> Tensor:
        """The states at the end of `segment`, from `y` at its start."""
        return self.stepped(y, replace(segment, longest=self.longest_steps(y, segment)))

    def stepped(self, y: Tensor, segment: Segment) -> Tensor:
        """`advance` on the fewest equal steps that `segment.longest` allows."""
        if kernel := self.kernel(y, segment):
            return kernel.walk(y, segment, self.c_settings(y, segment))
        for which, steps in segment.even_steps():
            part = y[which]
            for step in steps:
                part = self.step(part, step)
            y = part if isinstance(which, slice) else y.index_put((which,), part)
        return y

    @abstractmethod
    def step(self, y: Tensor, step: Segment) -> Tensor:
        """The states after one step, which is a segment of one interval."""

    def longest_steps(self, y: Tensor, segment: Segment) -> Tensor:
        """The longest step `(model, 1)` that each model takes in `segment`, on the host."""
        return segment.longest if self.needs_steps else torch.full((1, 1), math.inf, dtype=torch.float64)

    @property
    def coefficients(self) -> list[Coefficient]:
        """The functions that a step reads."""
        return self.process.coefficients

    def kernel(self, y: Tensor, segment: Segment) -> Kernel | None:
        """Its steps in C for such states and segments, if it has those and they repay their start."""
        key = y.shape[1:], bool(segment.slopes), segment.inflow is not None
        if key not in self._kernels:
            self._kernels[key] = kernel_for(self, y, segment) if self.c_files else None
        return self._kernels[key]

    def lanes(self, paths: int) -> int:
        """How many paths are stepped together in C, where each model has `paths`."""
        return LANES if paths >= LANES // 2 else FEW_LANES

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        """The sizes and the formulas that `c_files` read; None if this process cannot be written in C."""
        return None

    def c_settings(self, y: Tensor, segment: Segment) -> Tensor:
        """Numbers `(model, any)` that its step in C reads as `own`."""
        return torch.zeros(1, 1, dtype=torch.float64)
