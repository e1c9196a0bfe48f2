"""The operations that an expression may use, and the postfix programs built from them."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

# A constant, a function of time (0-d), or a function of the state (batch,).
Value = Tensor | float
# A constant to push, a coordinate's index or a variable's name to look up, or a function and how many values it pops.
Step = float | int | str | tuple[Callable[..., Any], int]

TIME, INDICES = "t", ("i", "j")
AFFINE, NONLINEAR = 1, 2


def _tensors(a: Any, b: Any) -> tuple[Tensor, Tensor]:
    """Both operands on one device, for the torch functions that take no host scalar."""
    if isinstance(a, Tensor) and isinstance(b, Tensor) and a.device == b.device:
        return a, b
    like = max((x for x in (a, b) if isinstance(x, Tensor)), key=Tensor.dim)

    def lift(x: Value) -> Tensor:
        return x if isinstance(x, Tensor) and x.dim() == like.dim() else torch.zeros_like(like) + x

    return lift(a), lift(b)


def _root(x: Tensor, exponent: float) -> Tensor:
    # The slope at 0 is infinite, and times the zero slope of a clipped argument it would be NaN.
    zero = x == 0
    return ((x + zero) ** exponent).masked_fill(zero, 0.0)


def _power(base: Value, exponent: Value) -> Tensor:
    if isinstance(base, Tensor) and isinstance(exponent, float) and abs(exponent) < 2**24:
        return _root(base, exponent) if exponent > 0 and exponent % 1 else base**exponent
    return torch.pow(*_tensors(base, exponent))


def _sqrt(x: Tensor) -> Tensor:
    return _root(x, 0.5)


def _step(x: Tensor) -> Tensor:
    return torch.sign(torch.sign(x) + 1)


def _min(a: Value, b: Value) -> Tensor:
    return torch.minimum(*_tensors(a, b))


def _max(a: Value, b: Value) -> Tensor:
    return torch.maximum(*_tensors(a, b))


def _atan2(a: Value, b: Value) -> Tensor:
    return torch.atan2(*_tensors(a, b))


_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_EXPONENTIAL = ("exp", "expm1", "log", "log1p", "log2", "log10", "sigmoid", "erf", "erfc")
_PIECEWISE = ("abs", "sign", "floor", "ceil")

# Each function with the number of its arguments. `min` and `max` also take more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(torch, name), 1) for name in _TRIGONOMETRIC + _HYPERBOLIC + _EXPONENTIAL + _PIECEWISE},
    "ln": (torch.log, 1),
    "sqrt": (_sqrt, 1),
    "step": (_step, 1),
    "pow": (_power, 2),
    "atan2": (_atan2, 2),
    "min": (_min, 2),
    "max": (_max, 2),
}
OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **FUNCTIONS,
    "+": (operator.add, 2),
    "-": (operator.sub, 2),
    "*": (operator.mul, 2),
    "/": (operator.truediv, 2),
    "negate": (operator.neg, 1),
}


# Where each function jumps, turns or does all its changing. `floor` and `ceil` jump at every whole number.
SHARP_LEVELS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("step", "sign", "abs", "min", "max"), (0.0,)),
    **dict.fromkeys(("floor", "ceil"), ()),
    **dict.fromkeys(("exp", "sigmoid", "tanh", "cosh", "erf", "erfc"), (-16.0, -4.0, -1.0, 1.0, 4.0, 16.0)),
}


@dataclass
class Term:
    """A postfix program.

    Attributes:
        degree: In the state: 0, `AFFINE` or `NONLINEAR`, and never too low.
        switches: The functions of `SHARP_LEVELS` that it applies to the time alone, each with its argument,
            innermost first.
    """

    steps: list[Step]
    degree: int = 0
    uses_time: bool = False
    switches: list[tuple[str, "Term"]] = field(default_factory=list)

    @property
    def constant(self) -> float | None:
        first = self.steps[0]
        return first if len(self.steps) == 1 and isinstance(first, float) else None

    def evaluate(self, look_up: Callable[[int | str], Tensor]) -> Tensor:
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, tuple):
                function, count = step
                stack[-count:] = [function(*stack[-count:])]
            else:
                stack.append(step if isinstance(step, float) else look_up(step))
        return stack[0]


def combine(name: str, *terms: Term) -> Term:
    """The operation `name` applied to `terms`, which it uses up. Constants are folded in float64."""
    operation = OPERATIONS[name]
    if all(term.constant is not None for term in terms):
        values = (torch.tensor(term.constant, dtype=torch.float64, device="cpu") for term in terms)
        return Term([float(operation[0](*values))])
    if name == "pow" and terms[1].constant == 1:
        return terms[0]

    degrees = [term.degree for term in terms]
    if name in ("+", "-", "negate") or (name == "/" and degrees[1] == 0):
        degree = max(degrees)
    elif name == "*":
        degree = min(sum(degrees), NONLINEAR)
    else:
        degree = NONLINEAR if any(degrees) else 0

    uses_time, switches = any(term.uses_time for term in terms), terms[0].switches
    for term in terms[1:]:
        switches.extend(term.switches)
    if name in SHARP_LEVELS and uses_time and not degree:
        argument = [step for term in terms for step in term.steps] + [OPERATIONS["-"]] * (len(terms) - 1)
        switches.append((name, Term(argument)))
    steps = terms[0].steps  # Extended in place, so that a long sum is built in linear time.
    for term in terms[1:]:
        steps.extend(term.steps)
    steps.append(operation)
    return Term(steps, degree, uses_time, switches)
