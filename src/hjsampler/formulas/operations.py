"""The operations that a formula may use, in torch. `c_source.py` spells the same ones in C."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# A constant, a function of time (0-d), or a function of the state (batch,).
Value = Tensor | float
# A function, and the number of its arguments.
Operation = tuple[Callable[..., Any], int]


def _tensors(*operands: Value) -> list[Tensor]:
    """All operands on one device, for the torch functions that take no host scalar."""
    tensors = [x for x in operands if isinstance(x, Tensor)]
    like = max(tensors, key=Tensor.dim)
    if len(tensors) == len(operands) and all(x.device == like.device for x in tensors):
        return tensors
    return [x if isinstance(x, Tensor) and x.dim() == like.dim() else torch.zeros_like(like) + x for x in operands]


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


def _mod(a: Value, b: Value) -> Tensor:
    """The remainder with the sign of `b`. Written so, it jumps at exactly the float where `floor(a / b)` does."""
    return a - b * torch.floor(a / b)  # type: ignore[arg-type, operator]


def _where(condition: Value, a: Value, b: Value) -> Tensor:
    condition, a, b = _tensors(condition, a, b)
    return torch.where(condition != 0, a, b)


@dataclass(frozen=True)
class _Comparison:
    """1 where `holds(a, b)`, and else 0."""

    holds: Callable[[Any, Any], Tensor]

    def __call__(self, a: Value, b: Value) -> Tensor:
        return self.holds(a, b).to(torch.result_type(a, b))


_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_EXPONENTIAL = ("exp", "expm1", "log", "log1p", "log2", "log10", "sigmoid", "erf", "erfc")
_PIECEWISE = ("abs", "sign", "floor", "ceil", "round")

# `min` and `max` also take more than two arguments. `round` takes a half to the even neighbour, as R and NumPy do.
FUNCTIONS: dict[str, Operation] = {
    **{name: (getattr(torch, name), 1) for name in _TRIGONOMETRIC + _HYPERBOLIC + _EXPONENTIAL + _PIECEWISE},
    "ln": (torch.log, 1),
    "sqrt": (_sqrt, 1),
    "step": (_step, 1),
    "pow": (_power, 2),
    "atan2": (_atan2, 2),
    "min": (_min, 2),
    "max": (_max, 2),
    "mod": (_mod, 2),
    "where": (_where, 3),
}
COMPARISONS: dict[str, Operation] = {
    "<": (_Comparison(operator.lt), 2),
    "<=": (_Comparison(operator.le), 2),
    ">": (_Comparison(operator.gt), 2),
    ">=": (_Comparison(operator.ge), 2),
    "==": (_Comparison(operator.eq), 2),
    "!=": (_Comparison(operator.ne), 2),
}
OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": (operator.add, 2),
    "-": (operator.sub, 2),
    "*": (operator.mul, 2),
    "/": (operator.truediv, 2),
    "negate": (operator.neg, 1),
}


# Where each function jumps, turns or does all its changing. `floor` and `ceil` jump at every whole number. The
# S-shaped ones are within 1e-7 of their limits at 16. Comparisons, `round` and `mod` are stated through these.
SHARP_LEVELS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("step", "sign", "abs", "min", "max"), (0.0,)),
    **dict.fromkeys(("floor", "ceil"), ()),
    **dict.fromkeys(("exp", "sigmoid", "tanh", "cosh", "erf", "erfc"), (-16.0, -4.0, -1.0, 1.0, 4.0, 16.0)),
}
