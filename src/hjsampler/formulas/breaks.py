"""Finds the times at which a formula jumps, turns, or changes within a sliver of the span.

Many models are searched at once. Their times lie in one flat list, and `owners` says whose each is.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.terms import SHARP_LEVELS, Switch
from hjsampler.numerics import lexical_order

# An argument is first looked at on this many times. Its peaks are then found exactly, so that a pulse is seen however
# short it is, as long as the argument turns less often than this.
SAMPLES = 2**14
# Many models share those. Each has at least this many, and more while its argument turns at over a fifth of them.
MIN_SAMPLES, MAX_TURNING = 32, 0.2
MAX_BREAKS = 100_000  # each is a stop of the solver
# A smooth function counts as sharp where it passes two of its levels within this share of the span. Step control
# follows anything slower.
SHARP_SHARE = 0.02
# Where each model has its own search, a smooth function whose argument spans less than this, as that of a seasonal
# rate does, is left to step control too.
MIN_SHARP_RANGE = 12
SLIVER = 1e-15  # of the largest time: a few floats
TERNARY_STEPS = 70  # (2/3)^70 of a cell is below the spacing of floats
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the samples unevenly, so that no period hides between them

# The values `(time, site)` of an argument for the owners `(time,)` at the times `(time,)`.
Argument = Callable[[Tensor, Tensor], Tensor]


class Times(NamedTuple):
    """Flat lists of times, and the model that each belongs to."""

    owners: Tensor
    t: Tensor

    def select(self, index: Tensor) -> "Times":
        return Times(self.owners[index], self.t[index])

    def joined(self, *others: "Times") -> "Times":
        """All of them, sorted by owner and then by time."""
        both = Times(*(torch.cat(part) for part in zip(self, *others, strict=True)))
        return both.select(lexical_order(both.owners, both.t))


def switches_of(formulas: Expressions, reading: Collection[str] | None = None) -> list[Switch]:
    """The distinct switches in time, innermost first; with `reading`, only those that read one of these names."""
    distinct = {(name, tuple(argument.steps)): argument for term in formulas.terms for name, argument in term.switches}
    return [(name, term) for (name, _), term in distinct.items() if reading is None or term.reads & set(reading)]


def find_breaks(
    formulas: Expressions,
    known: Sequence[float],
    values: Callable[[Tensor], Values],
    leaving_out: Collection[str] = (),
) -> list[float]:
    """`known`, which holds both ends of the span, and the breaks of one model between them.

    Args:
        values: Gives the parameters and inputs at any times.
        leaving_out: The switches that read one of these names are not searched.
    """
    switches = [each for each in switches_of(formulas) if not each[1].reads & set(leaving_out)]
    stated = Times(torch.zeros(len(known), dtype=torch.long), torch.tensor(known, dtype=torch.float64))
    found, is_too_many = _search(formulas, switches, stated, lambda _, t: values(t), MAX_BREAKS, 0)
    if is_too_many.any():
        raise InputError(
            f"{formulas.label} switches more than {MAX_BREAKS:,} times. Average the switching, or shorten t_span."
        )
    # Of the two floats around a break, the one that the user wrote has the shorter spelling.
    pairs = ((math.nextafter(t, -math.inf), t) for t in found.t.tolist())
    return sorted({*known, *(min(pair, key=lambda t: len(repr(t))) for pair in pairs)})


def find_own_breaks(
    formulas: Expressions,
    reading: Collection[str],
    known: Times,
    values: Callable[[Tensor, Tensor], Values],
    limit: int,
) -> tuple[Times, Tensor]:
    """The breaks of many models, at those switches that read one of the names `reading`.

    Args:
        known: For each model, both ends of the span and the times at which anything else in `formulas` jumps.
        values: Gives the parameters and inputs of any owners at any times.

    Returns:
        The new breaks, and a mask `(model,)` of the models that have more than `limit` and were given up.
    """
    return _search(formulas, switches_of(formulas, reading), known, values, limit, MIN_SHARP_RANGE)


def _search(
    formulas: Expressions,
    switches: list[Switch],
    known: Times,
    values: Callable[[Tensor, Tensor], Values],
    limit: int,
    min_range: float,
) -> tuple[Times, Tensor]:
    count, state = int(known.owners.max()) + 1, torch.zeros(formulas.dim, dtype=torch.float64)
    span = float(known.t.max() - known.t.min())
    found, is_too_many = Times(known.owners[:0], known.t[:0]), torch.zeros(count, dtype=torch.bool)
    for name, term in switches:

        def argument(owners: Tensor, t: Tensor, evaluate: Callable[..., Tensor] = term.evaluate) -> Tensor:
            value = evaluate(formulas.look_up(state, t, values(owners, t)))
            # On a ring, each site may switch at its own time.
            return (value if formulas.scope.ring else value.expand(len(t))[:, None]).nan_to_num(0.0)

        levels = torch.tensor(SHARP_LEVELS[name], dtype=torch.float64)
        is_smooth = len(levels) > 1
        samples = _samples(argument, known, found, count, min_range * is_smooth)
        if not len(samples.t):
            continue
        samples = _with_peaks(argument, levels, samples)
        crossings = _crossings(argument, levels, samples, span, limit, is_too_many)
        if is_smooth:
            is_close = (crossings.t.diff() < SHARP_SHARE * span) & (crossings.owners.diff() == 0)
            first = is_close.nonzero()[:, 0]
            crossings = crossings.select(torch.cat([first, first + 1]).unique())
        found = found.joined(crossings)
    return found, is_too_many


def _samples(argument: Argument, known: Times, found: Times, count: int, min_range: float) -> Times:
    """Where to look first: all over the span, and on both sides of each earlier break."""
    first, last = known.t.aminmax()
    size, searched, parts = max(SAMPLES // count, MIN_SAMPLES), torch.arange(count), []
    is_wanted = torch.zeros(count, dtype=torch.bool)
    while len(searched):
        numbers = torch.arange(size + 1, dtype=torch.float64)
        t = first.lerp(last, (numbers + 0.5 * (numbers.square() * GOLDEN % 1)).clamp(max=size) / size)
        # Floats crowd around 0, where bisection would not end.
        t = torch.cat([t, t.new_tensor([-math.ulp(0), 0, math.ulp(0)]).clamp(first, last)]).unique()
        grid = Times(searched.repeat_interleave(len(t)), t.repeat(len(searched)))
        value = argument(*grid).unflatten(0, (len(searched), len(t)))
        is_wanted[searched] = (value.amax(1) - value.amin(1)).amax(1) >= min_range
        slopes = value.diff(dim=1).sign()
        turning = (slopes[:, 1:] * slopes[:, :-1] < 0).double().mean(1).amax(1)
        is_coarse = (turning > MAX_TURNING) & is_wanted[searched] & (size < SAMPLES)
        is_done = is_wanted[searched] & ~is_coarse
        parts.append(Times(searched[is_done].repeat_interleave(len(t)), t.repeat(int(is_done.sum()))))
        size, searched = 4 * size, searched[is_coarse]
    known, found = (each.select(is_wanted[each.owners]) for each in (known, found))
    sides = [Times(each.owners, each.t.nextafter(end)) for each in (known, found) for end in (first, last)]
    return parts[0].joined(*parts[1:], *sides, found)


def _piece(value: Tensor, levels: Tensor) -> Tensor:
    """Between which two `levels` each value lies; with none, between which two whole numbers."""
    return torch.bucketize(value.contiguous(), levels, right=True) if len(levels) else value.floor()


def _with_peaks(argument: Argument, levels: Tensor, samples: Times) -> Times:
    """`samples`, and the local extremes that they bracket, by ternary search."""
    value, is_new = argument(*samples), torch.ones_like(samples.t, dtype=torch.bool)
    # Neighbouring floats with one value are no plateau.
    is_new[1:] = (value.diff(dim=0) != 0).any(1) | (samples.t.diff().abs() > SLIVER * samples.t.abs().max())
    value, looked = value[is_new], samples.select(is_new)
    slopes = value.diff(dim=0).sign()
    turns = (slopes[:-1] != 0) & (slopes[:-1] != slopes[1:]) & (looked.owners[:-2] == looked.owners[2:])[:, None]
    if len(levels):  # An extreme that is past all levels already can cross no more.
        turns &= _piece(value[1:-1], levels) != len(levels) * (slopes[:-1] > 0)
    cell, site = turns.nonzero().T
    if not len(cell):
        return samples
    owners, low, high = looked.owners[cell], looked.t[cell], looked.t[cell + 2]
    sign, each = slopes[cell, site], torch.arange(len(cell))
    for _ in range(TERNARY_STEPS):
        left, right = low + (high - low) / 3, high - (high - low) / 3
        rising = sign * (argument(owners, right) - argument(owners, left))[each, site] > 0
        low, high = torch.where(rising, left, low), torch.where(rising, high, right)
    return samples.joined(Times(owners, low))


def _crossings(
    argument: Argument, levels: Tensor, samples: Times, span: float, limit: int, is_too_many: Tensor
) -> Times:
    """The first float past each crossing of a level. A model with more than `limit` is marked in `is_too_many`.

    Each bracket is cut at its middle, and just around the secant's root. So a straight line takes only a few rounds.
    """
    is_cell = samples.owners[:-1] == samples.owners[1:]
    value = argument(*samples)
    owners, low, high = samples.owners[1:][is_cell], samples.t[:-1][is_cell], samples.t[1:][is_cell]
    at_low, at_high = value[:-1][is_cell], value[1:][is_cell]
    done = [Times(owners[:0], low[:0])]
    while True:
        pieces = _piece(at_low, levels), _piece(at_high, levels)
        is_crossed = (pieces[0] != pieces[1]).any(1)
        is_too_many |= owners[is_crossed].bincount(minlength=len(is_too_many)) > limit
        is_crossed &= ~is_too_many[owners]
        middle = low + (high - low) / 2
        is_wide = (low < middle) & (middle < high) & (high - low > 1e-18 * span)
        done.append(Times(owners, high).select(is_crossed & ~is_wide))
        if not len(kept := (is_crossed & is_wide).nonzero()[:, 0]):
            return done[0].joined(*done[1:])
        owners, low, middle, high, at_low, at_high = (x[kept] for x in (owners, low, middle, high, at_low, at_high))
        upper = pieces[0][kept, 0].maximum(pieces[1][kept, 0])
        level = levels[upper - 1] if len(levels) else upper
        root = low.lerp(high, ((level - at_low[:, 0]) / (at_high - at_low)[:, 0]).nan_to_num(0.5).clamp(0, 1))
        cuts = torch.stack([root.nextafter(low), root, root.nextafter(high), middle], 1).sort(1).values
        at_cuts = argument(owners.repeat_interleave(4), cuts.flatten()).unflatten(0, cuts.shape)
        owners = owners.repeat_interleave(5)
        low, high = torch.cat([low[:, None], cuts], 1).flatten(), torch.cat([cuts, high[:, None]], 1).flatten()
        at_low = torch.cat([at_low[:, None], at_cuts], 1).flatten(0, 1)
        at_high = torch.cat([at_cuts, at_high[:, None]], 1).flatten(0, 1)
