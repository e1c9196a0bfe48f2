"""The values that a model's functions see beside the state and the time: parameters and inputs."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hjsampler.formulas.breaks import find_breaks
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.model.bounds import Bounds
from hjsampler.model.functions import StateFunction
from hjsampler.model.input_table import InputTable


@dataclass(frozen=True)
class Context:
    """One value for each parameter, and the inputs of one series.

    Attributes:
        inputs: Each is `(row,)`. It holds its value from the time of its row until the next, and its first value
            before the first.
        table: The inputs that all series share.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    times: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64))
    inputs: Mapping[str, Tensor] = field(default_factory=dict)
    table: InputTable | None = None

    @property
    def input_names(self) -> list[str]:
        return [*self.inputs, *(self.table.names if self.table else ())]

    def at(self, t: Tensor | float) -> dict[str, Tensor]:
        """Float64 values on the host: 0-d for a parameter, and like `t` for an input."""
        values = {
            name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in self.parameters.items()
        }
        if self.table:
            values |= self.table.at(torch.as_tensor(t, dtype=torch.float64, device="cpu"))
        if self.inputs:
            time = torch.as_tensor(t, dtype=torch.float64, device="cpu")
            row = (torch.searchsorted(self.times, time.contiguous(), right=True) - 1).clamp(min=0)
            values |= {name: column[row] for name, column in self.inputs.items()}
        return values

    def slopes_at(self, t: Tensor) -> dict[str, Tensor]:
        """Of the inputs that are joined by straight lines, just after the times `t`."""
        return self.table.slopes_at(t) if self.table else {}

    def changes(self) -> list[float]:
        """The times at which an input changes."""
        of_rows = [t for column in self.inputs.values() for t in self.times[1:][column.diff() != 0].tolist()]
        return sorted({*of_rows, *(self.table.changes() if self.table else ())})


def arity(function: Callable[..., Any]) -> int:
    """How many arguments a user's function requires; 2 where that cannot be told."""
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):
        return 2
    positional = [p for p in parameters.values() if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return 2 if any(p.kind == p.VAR_POSITIONAL for p in positional) else sum(p.default is p.empty for p in positional)


def takes_values(function: Any) -> bool:
    return isinstance(function, Expressions) or (callable(function) and arity(function) == 3)


def rows_of(y: Tensor, values: Values) -> dict[str, Tensor]:
    """`values` as a Python function gets them: one for each state of `y` `(..., dim)`, flat."""
    return {name: (y.new_zeros(y.shape[:-1]) + value).to(y.dtype).flatten() for name, value in values.items()}


class Given:
    """A function of `(y, t, values)` in one context, which makes it a function of `(y, t)`."""

    def __init__(self, function: Callable[..., Tensor], context: Context) -> None:
        self.function, self.context = function, context
        self.formulas = function if isinstance(function, Expressions) else None
        self.depends_on_state = getattr(function, "depends_on_state", True)
        self.depends_on_time = getattr(function, "depends_on_time", True)

    def __call__(self, y: Tensor, t: Tensor | float) -> Tensor:
        return self.varied(y, t, self.context.at(t))

    def varied(self, y: Tensor, t: Tensor | float, values: Values) -> Tensor:
        """At states `(..., dim)` with other `values`, which broadcast against `(...)`. Only formulas take many `t`."""
        if self.formulas is not None:
            return self.formulas(y, t, values)
        flat = self.function(y.reshape(-1, y.shape[-1]), t, rows_of(y, values))
        return flat.unflatten(0, y.shape[:-1]) if y.ndim > 2 else flat

    def breaks(self, start: float, end: float) -> list[float]:
        changes = [t for t in self.context.changes() if start < t < end]
        if self.formulas is None:
            return changes
        used = any(map(self.formulas.scope.uses, self.context.input_names))
        return find_breaks(self.formulas, [start, *changes * used, end], self.context.at)


def given(function: Any, context: Context) -> Any:
    """`function` in `context`, if it takes values or is in another context already; else itself."""
    function = function.function if isinstance(function, Given) else function
    return Given(function, context) if takes_values(function) else function


class Coefficient(StateFunction):
    """A drift, a noise or rates. It only ever sees states inside `bounds`, so `sqrt(r)` needs no guard."""

    def __init__(self, function: Callable[..., Tensor], name: str, bounds: Bounds | None = None) -> None:
        super().__init__(function, name)
        self.function: Callable[..., Tensor] = function
        self.bounds = bounds
        inner = function.function if isinstance(function, Given) else function
        self.takes_values = takes_values(inner)
        self.formulas = inner if isinstance(inner, Expressions) else None

    @property
    def depends_on_time(self) -> bool:
        """Whether it reads `t` itself. A Python function is taken to, unless this attribute of its own is False."""
        if self.formulas:
            return self.formulas.scope.uses("t")
        is_constant = getattr(getattr(self.function, "__self__", None), "constant", False)  # a `LinearSDE`'s drift
        return getattr(self.function, "depends_on_time", True) and is_constant is not True

    def given(self, context: Context, bounds: Bounds | None) -> "Coefficient":
        return Coefficient(given(self.function, context), self.name, bounds)

    def __call__(self, y: Tensor, t: float | Tensor) -> Tensor:
        y = self.bounds.clamp(y) if self.bounds else y
        # Formulas run in any dtype on any device, and leave their argument alone.
        return self.function(y, t) if self.formulas else super().__call__(y, t)

    def varied(self, y: Tensor, t: Tensor, values: Values) -> Tensor:
        """At states `(..., dim)`, with `t` and `values` that broadcast against `(...)`.

        A Python function takes one time, so it gets the first.
        """
        y, first = self.bounds.clamp(y) if self.bounds else y, t.flatten()[0]
        if isinstance(self.function, Given):
            return self.function.varied(y, t if self.formulas else first, values)
        return super().__call__(y.flatten(0, -2), first).unflatten(0, y.shape[:-1])

    def breaks(self, start: float, end: float) -> list[float]:
        return self.function.breaks(start, end) if isinstance(self.function, Given) else []
