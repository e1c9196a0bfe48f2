"""Steps of a jump process for many models at once."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.context import Coefficient
from hjsampler.model.jumps import JumpProcess, gillespie
from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.schemes.diffusion import Euler, Heun
from hjsampler.solvers.segment import Segment

MAX_JUMPS_IN_STEP = 20_000  # of one path; with more it counts as exploded. Each level of precision allows 4 times more.


class JumpScheme(Transition):
    process: JumpProcess

    @property
    def coefficients(self) -> list[Coefficient]:
        return self.process.coefficients[:1]

    def _whole_jumps(self, translator: Translator) -> dict[str, Any] | None:
        """Other jumps than whole ones would gather rounding errors between events."""
        jumps, rates = self.process.jumps, self.coefficients[0].formulas
        if (jumps % 1).any() or rates is None:
            return None
        translator.slots(jumps.flatten().tolist())
        return {"JUMPS": len(jumps), "RATES": translator.statements(rates)}


class Gillespie(JumpScheme):
    """Gillespie's method (1977). It is exact, but for rates that vary in time, which are frozen mid-step."""

    order = 2
    c_files = ("gillespie.c", "walk.c")

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.needs_steps = problem.varies_smoothly
        self.most = MAX_JUMPS_IN_STEP * 4**self.precision

    def step(self, y: Tensor, step: Segment) -> Tensor:
        (count, n, _), middle = y.shape, step.middle.expand(len(y), 1)
        values = step.values_at(step.middle, y)

        def rates(states: Tensor, paths: Tensor) -> Tensor:
            models = paths // n
            own = {name: x.expand(count, 1)[models] if x.ndim else x for name, x in values.items()}
            return self.process.varied_rates(states[:, None], middle[models], own)[:, 0].clamp(min=0)

        durations = step.span(y)[..., 0].expand(count, n).flatten()
        moved, unfinished = gillespie(y.reshape(count * n, -1), durations, self.process.jumps.to(y), rates, self.most)
        moved[unfinished] = torch.nan
        return (moved if self.process.flow else self.process.rounded(moved)).view(count, n, -1)

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        return self._whole_jumps(translator)

    def c_settings(self, y: Tensor, segment: Segment) -> Tensor:
        return torch.full((1, 1), self.most, dtype=torch.float64)


class Split(Transition):
    """Jumps with a flow between them: half a step of flow, the jumps, and the other half (Strang, 1968)."""

    order = 2
    needs_steps = True

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.flow, self.jumps = Heun(problem, *arguments), Gillespie(problem, *arguments)

    def longest_steps(self, y: Tensor, segment: Segment) -> Tensor:
        return self.flow.longest_steps(y, segment)

    def step(self, y: Tensor, step: Segment) -> Tensor:
        whole = Segment(step.starts, step.ends, step.lengths, step.values, step.slopes, step.inflow)
        y = self.flow.advance(y, whole.between(step.starts, step.middle, step.lengths / 2))
        y = self.jumps.advance(y, whole)
        return self.flow.advance(y, whole.between(step.middle, step.ends, step.lengths / 2))


class Multinomial(JumpScheme):
    """The steps that define counts with `process.step` (Breto, He, Ionides and King, 2009).

    Of the `n` heads in a coordinate, each leaves with the chance `1 - exp(-h sum(rates) / n)`, by one of the reactions
    in proportion to their rates. Reactions that take from no coordinate happen a Poisson number of times.
    """

    order = 1
    c_files = ("counts.h", "multinomial.c", "walk.c")

    @cached_property
    def _sources(self) -> list[int]:
        """For each reaction, the coordinate that it takes a head from, or -1."""
        return [int(row.argmin()) if row.min() < 0 else -1 for row in self.process.jumps]

    @cached_property
    def _flow(self) -> Euler | None:
        return Euler(self.problem, self.like) if self.process.flow else None

    def step(self, y: Tensor, step: Segment) -> Tensor:
        rates = self.process.varied_rates(y, step.starts, step.values_at(step.starts, y))
        means = rates.clamp(min=0) * step.span(y)
        is_valid = means.isfinite().all(-1, keepdim=True)
        means, counts = means.where(is_valid, 0.0), torch.zeros_like(means)
        for source in dict.fromkeys(self._sources):
            reactions = [j for j, each in enumerate(self._sources) if each == source]
            if source < 0:
                counts[..., reactions] = torch.poisson(means[..., reactions])
                continue
            heads, total = y[..., source].nan_to_num(0.0, 0.0, 0.0).clamp(min=0), means[..., reactions].sum(-1)
            left = torch.binomial(heads.floor(), -torch.expm1(-total / heads).nan_to_num(0.0))
            for place, j in enumerate(reactions[:-1]):
                share = (means[..., j] / means[..., reactions[place:]].sum(-1)).nan_to_num(0.0)
                counts[..., j] = torch.binomial(left, share)
                left = left - counts[..., j]
            counts[..., reactions[-1]] = left
        moved = (self._flow.step(y, step) if self._flow else y) + counts @ self.process.jumps.to(y)
        moved = moved.where(is_valid, math.nan)
        return self.problem.bounds.clamp(moved) if self.problem.bounds else moved

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        macros = None if self._flow else self._whole_jumps(translator)
        return macros and macros | {"SOURCES": ", ".join(map(str, self._sources))}
