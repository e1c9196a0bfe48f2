"""Reactions such as `A + 2 B -> C`, as a drift, as the noise of the chemical Langevin equation, or as jumps.

Reaction `j` changes the state by the row `v_j`, and happens `a_j(y, t)` times in unit time:

    none:       dY = sum_j v_j a_j dt
    diffusion:  dY = sum_j v_j (a_j dt + sqrt(max(a_j, 0)) dW_j)     (Gillespie, J. Chem. Phys. 113, 2000)
    counts:     Y jumps by v_j at the rate a_j
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.operations import OPERATIONS
from hjsampler.formulas.terms import AFFINE, Definition, Term, combine
from hjsampler.formulas.texts import formula_text, shown
from hjsampler.model.names import coordinate_index

MAX_REACTIONS = 1000  # each is a column of the noise; with counts, the limit is that of jumps
NOISES = ("none", "diffusion", "counts")

_ARROW = re.compile(r"-+>|=>|[\u2192\u27f6]")
_MULTIPLE = re.compile(r"(?P<count>\d+\.?\d*|\.\d+|\w+(?=[\s*]))\s*\*?\s*(?P<name>[^\s*].*)")
_NOTHING = ("", "0", "\u2205")


class Reactions:
    """The `reactions` of a process.

    Args:
        stated: Maps each reaction to its rate.
        scope: The keywords of `Expressions` that say what the names mean.

    Attributes:
        texts: The rates, by their reactions.
        changes: Shape `(reaction, dim)`: what each adds to the state.
        rates: Their formulas, `(reaction,)`.
        folded: The formulas that the numbers in `changes` came from.
    """

    def __init__(self, stated: Any, scope: Mapping[str, Any]) -> None:
        if not isinstance(stated, Mapping) or not stated:
            example = '{"S -> I": "beta * S * I"}'
            raise InputError(f"process.reactions must map reactions to rates, as in {example}, not {shown(stated)}.")
        if len(stated) > MAX_REACTIONS:
            raise InputError(f"process.reactions has {len(stated):,} entries; the limit is {MAX_REACTIONS:,}.")
        self.places = [f"process.reactions[{str(text)!r:.200}]" for text in stated]
        self.texts = {
            str(text): formula_text(rate, place)
            for (text, rate), place in zip(stated.items(), self.places, strict=True)
        }
        rows = [_change(text, place, scope) for text, place in zip(self.texts, self.places, strict=True)]
        self.changes = torch.tensor([change for change, _ in rows], dtype=torch.float64)
        self.folded = tuple(number for _, numbers in rows for number in numbers)
        self.rates = Expressions(list(self.texts.values()), **scope, label="process.reactions", places=self.places)
        for place, term in zip(self.places, self.rates.terms, strict=True):
            if term.constant is not None and term.constant < 0:
                raise InputError(f"{place}: the rate is negative. Turn the arrow round instead.")
        # As definitions, the rates are computed once for all the coordinates that they change.
        self._shared = [Definition(place, term) for place, term in zip(self.places, self.rates.terms, strict=True)]

    def added_to(self, drift: Sequence[Term]) -> list[Term]:
        """`drift`, plus the mean change that the reactions make in unit time."""
        totals = [term.copy() for term in drift]
        for j, i in self.changes.nonzero().tolist():
            change, rate = float(self.changes[j, i]), self._shared[j].reference()
            if totals[i].constant == 0:
                totals[i] = _times(change, rate)
            else:
                totals[i] = combine("+" if change > 0 else "-", totals[i], _times(abs(change), rate))
        return totals

    def noise_columns(self) -> list[list[Term]]:
        """One column `(dim,)` of the noise matrix for each reaction."""
        columns = []
        for rate, row in zip(self._shared, self.changes.tolist(), strict=True):
            root = Definition(
                f"the noise of {rate.label}", combine("sqrt", combine("max", rate.reference(), Term([0.0])))
            )
            columns.append([_times(change, root.reference()) if change else Term([0.0]) for change in row])
        return columns

    def rates_of_jumps(self, stepped: bool) -> Expressions:
        """The rates of a jump process, in which a reaction waits while there is less than it would take away."""
        terms = []
        for place, rate, row in zip(self.places, self.rates.terms, self.changes.tolist(), strict=True):
            taken = {i: -change for i, change in enumerate(row) if change < 0}
            if any(change % 1 for change in row):
                raise InputError(f"{place}: with noise: counts, the numbers in a reaction must be whole.")
            if stepped and sum(taken.values()) > 1:
                raise InputError(
                    f"{place} takes away more than one. With process.step and noise: counts, each reaction moves one "
                    "head out of one coordinate, or adds from outside. Leave out step for exact jumps."
                )
            term = rate.copy()
            for i, count in taken.items():
                if count > 1 or not _vanishes(rate, i):
                    term = combine("*", term, combine(">=", Term([i], AFFINE), Term([count])))
            terms.append(term)
        return Expressions.composed(terms, (len(terms),), [self.rates], self.rates.label)


def _times(factor: float, term: Term) -> Term:
    return term if factor == 1 else combine("negate", term) if factor == -1 else combine("*", term, Term([factor]))


def _vanishes(term: Term, coordinate: int) -> bool:
    """Whether `term` has `coordinate` as a factor. That is judged by form, and definitions are not looked into."""
    stack: list[bool] = []
    for step in term.steps:
        if isinstance(step, tuple):
            operands = stack[-step[1] :]
            is_zero = any(operands) if step == OPERATIONS["*"] else step == OPERATIONS["/"] and operands[0]
            stack[-step[1] :] = [is_zero]
        else:
            stack.append(isinstance(step, int) and step == coordinate)
    return stack[0]


def _change(text: str, place: str, scope: Mapping[str, Any]) -> tuple[list[float], list[Expressions]]:
    """What the reaction `text` adds to each coordinate, and the formulas of its numbers."""
    sides, names, numbers = _ARROW.split(text), scope["names"], []
    if len(sides) != 2 or sides[0].endswith("<"):
        raise InputError(
            f'{place} needs exactly one arrow, as in "A + 2 B -> C". Write each step, and each direction, as a '
            "reaction of its own."
        )
    change = [0.0] * len(names)
    for sign, side in zip((-1, 1), map(str.strip, sides), strict=True):
        for part in () if side in _NOTHING and side not in names else map(str.strip, side.split("+")):
            multiple = None if part in names else _MULTIPLE.fullmatch(part)
            count, name = 1.0, multiple["name"] if multiple else part
            if multiple:
                numbers.append(Expressions([multiple["count"]], **scope, places=[place]))
                if (count := numbers[-1].terms[0].constant or 0.0) <= 0:
                    raise InputError(
                        f"{place}: {multiple['count']!r} must be a positive number or a known parameter. "
                        'Put + between coordinates, as in "A + 2 B -> C".'
                    )
            change[coordinate_index(name, f"coordinate in {place}:", names)] += sign * count
    if not any(change):
        raise InputError(f"{place} changes nothing. Remove it.")
    return change, numbers
