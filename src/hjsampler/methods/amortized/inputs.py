"""The inputs of an amortized network's series: their ranges, and courses that imitate the example's."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem

WIDENING = 0.25  # of the example's range on each side, since another series will go a little beyond it


def input_table(data: Observations | None, names: list[str]) -> Tensor:
    """Shape `(row, input)`."""
    if data is None or not names:
        return torch.zeros(len(data.times) if data else 0, 0, dtype=torch.float64)
    return torch.stack([data.inputs[name] for name in names], -1)


class Inputs:
    """By default each input covers a little more than in the example, but does not change its sign.

    Args:
        stated: Maps the name of an input to its range `[low, high]`.

    Attributes:
        low, high: Shape `(input,)`.
    """

    def __init__(self, problem: Problem, stated: Mapping[str, Any]) -> None:
        self.names = list(problem.context.inputs)
        self.table = table = input_table(problem.data, self.names)
        low, high = table.aminmax(dim=0) if self.names else table.new_zeros(2, 0)
        margin = WIDENING * (high - low)
        self.low = torch.where(low > 0, (low - margin).maximum(low / 2), low - margin * (low < 0))
        self.high = high + margin
        # An input of the likelihood may be a count, such as the number of trials.
        formulas = problem.likelihood.formulas if problem.data else ()
        counted = [any(formula.scope.uses(name) for formula in formulas) or not formulas for name in self.names]
        counted = counted if problem.data and problem.data.matrix is None else [False] * len(self.names)
        self.whole = (table == table.round()).all(0) & torch.tensor(counted, dtype=torch.bool)
        self.low, self.high = (
            self.low.ceil().where(self.whole, self.low),
            self.high.floor().where(self.whole, self.high),
        )
        for name, ends in stated.items():
            if name not in self.names:
                raise unknown("input in amortize.inputs", name, self.names)
            k = self.names.index(name)
            self.low[k], self.high[k] = checks.shaped(ends, f"amortize.inputs.{name}", 2)
            if self.low[k] > low[k] or self.high[k] < high[k]:
                raise InputError(f"amortize.inputs.{name} must cover the example's {low[k]:g} to {high[k]:g}.")

    def __len__(self) -> int:
        return len(self.names)

    def named(self, table: Tensor) -> dict[str, Tensor]:
        """The columns of `table` `(..., input)`."""
        return dict(zip(self.names, table.unbind(-1), strict=True))

    def features(self, table: Tensor) -> Tensor:
        """What the network reads of `table` `(..., input)`: each range becomes -2 to 2."""
        low, high = self.low.to(table), self.high.to(table)
        return ((4 * table - 2 * (low + high)) / torch.where(high > low, high - low, 1.0)).float()

    def check(self, table: Tensor) -> None:
        """Refuse values `(row, input)` that training never saw."""
        slack = 1e-6 * (self.low.abs() + self.high.abs())
        for row, k in ((table < self.low - slack) | (table > self.high + slack)).nonzero()[:1].tolist():
            raise InputError(
                f"The input {self.names[k]!r} is {table[row, k]:g}, but the network was trained for {self.low[k]:g} to "
                f"{self.high[k]:g}. Train with amortize.inputs.{self.names[k]}=[low,high]."
            )

    def courses(self, n: int, rows: int) -> Tensor:
        """Values `(n, rows, input)` at consecutive rows, by a block bootstrap (Politis and Romano, 1994).

        A course follows the example's rows, and now and then jumps to another. Half of the courses change when the
        example does, but to any value in the range. A quarter of all hold each value for longer.
        """
        if not self.names:
            return torch.zeros(n, rows, 0, dtype=torch.float64)
        jumps, rests = torch.rand(n) ** 3, torch.rand(n).sqrt() * (torch.rand(n) < 0.25)
        anywhere, place = torch.rand(n, 1) < 0.5, torch.randint(len(self.table), (n,))
        course = list[Tensor]()
        for _ in range(rows):
            moves, jumped = torch.rand(n) >= rests, torch.rand(n) < jumps
            after = (
                torch.randint(len(self.table), (n,)).where(jumped, (place + 1) % len(self.table)).where(moves, place)
            )
            # The ends of a range, such as no dose, are common in use, so they get a tenth of the draws each.
            fresh = self.low.lerp(self.high, (1.25 * torch.rand(n, len(self)).double() - 0.125).clamp(0, 1))
            fresh = fresh.round().where(self.whole, fresh)
            if course:
                fresh = fresh.where((self.table[after] != self.table[place]) | (moves & jumped)[:, None], course[-1])
            course.append(fresh.where(anywhere, self.table[after]))
            place = after
        return torch.stack(course, 1)
