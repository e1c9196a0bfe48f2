"""Finds the times at which a formula jumps, turns, or changes within a sliver of the span."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.terms import SHARP_LEVELS, Term

# An argument is first looked at on this many even times. Its peaks are then found exactly, so that a pulse is seen
# however short it is, as long as the argument turns less often than this.
SAMPLES = 2**14
MAX_BREAKS = 100_000
# A smooth function counts as sharp where it passes two of its levels within this share of the span. Step control
# follows anything slower.
SHARP_SHARE = 0.02

OfTime = Callable[[Tensor], Tensor]


def find_breaks(formulas: Expressions, known: Sequence[float], values: Callable[[Tensor], Values]) -> list[float]:
    """`known`, which holds both ends of the span, and the breaks between. `values` gives the variables at times."""
    found = torch.tensor(known, dtype=torch.float64)
    state = torch.zeros(formulas.dim, dtype=torch.float64)

    def of_time(argument: Term) -> OfTime:
        def evaluate(t: Tensor) -> Tensor:
            value = argument.evaluate(formulas.look_up(state, t, values(t)))
            return value.reshape(len(t), -1)  # on a ring, each coordinate may switch at its own time

        return evaluate

    distinct = {(name, tuple(argument.steps)): argument for term in formulas.terms for name, argument in term.switches}
    for (name, _), argument in distinct.items():
        levels = torch.tensor(SHARP_LEVELS[name], dtype=torch.float64)
        times = _crossings(of_time(argument), levels, found, formulas.label)
        if len(levels) > 1:
            close = times.diff() < SHARP_SHARE * (found.max() - found.min())
            times = torch.cat([times[:-1][close], times[1:][close]])
        found = torch.cat([found, times]).unique()
    return found.tolist()


def _peaks(function: OfTime, t: Tensor) -> Tensor:
    """The local extremes that the samples `t` bracket, by ternary search."""
    slopes = function(t).diff(dim=0).sign()
    cell, column = ((slopes[:-1] != 0) & (slopes[:-1] != slopes[1:])).nonzero().T
    low, high, sign, each = t[cell], t[cell + 2], slopes[cell, column], torch.arange(len(cell))
    for _ in range(70 if len(cell) else 0):  # (2/3)^70 of a cell is below the spacing of floats
        left, right = low + (high - low) / 3, high - (high - low) / 3
        rising = sign * (function(right) - function(left))[each, column] > 0
        low, high = torch.where(rising, left, low), torch.where(rising, high, right)
    return low


def _crossings(function: OfTime, levels: Tensor, known: Tensor, label: str) -> Tensor:
    """Where `function` passes one of `levels` (with none, a whole number), by bisection to neighbouring floats."""

    def piece(t: Tensor) -> Tensor:
        value = function(t).nan_to_num(0.0).contiguous()
        return torch.bucketize(value, levels, right=True) if len(levels) else value.floor()

    first, last = known.aminmax()
    even = torch.linspace(first, last, SAMPLES + 1, dtype=torch.float64)
    t = torch.cat([even, known.nextafter(first), known.nextafter(last)]).unique()
    t = torch.cat([t, _peaks(function, t)]).unique()
    low, high = t[:-1], t[1:]
    while len(low):
        crossed = (piece(low) != piece(high)).any(1)
        low, high = low[crossed], high[crossed]
        if len(low) > MAX_BREAKS:
            raise InputError(
                f"{label} switches more than {MAX_BREAKS:,} times. Average the switching, or shorten t_span."
            )
        middle = low + (high - low) / 2
        wide = (low < middle) & (middle < high) & (high - low > 1e-18 * (last - first))
        if not wide.any():
            break
        low, high = torch.cat([low, middle[wide]]), torch.cat([torch.where(wide, middle, high), high[wide]])
    # Of the two floats around a break, the one that the user wrote has the shorter spelling.
    times = [min(pair, key=lambda time: len(repr(time))) for pair in zip(low.tolist(), high.tolist(), strict=True)]
    return torch.tensor(times, dtype=torch.float64).unique()
