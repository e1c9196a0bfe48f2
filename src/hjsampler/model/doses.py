"""The doses that the rows of a table give, in NONMEM's terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import as_number
from hjsampler.model.names import coordinate_index

MAX_DOSES = 1_000_000  # with every repeat counted; each is a stop of the solver, as a measurement is

# Where a cell stands in the user's table, given its row and the name of a part of `Doses`.
Place = Callable[[int, str], str]


class Doses(NamedTuple):
    """Each part is `(row,)`, in the order of the rows of the data.

    Attributes:
        amounts: `AMT`, or 0 in a row that gives no dose.
        rates: `RATE`: 0 for a bolus, and else the amount that is infused in unit time.
        coordinates: The index of the coordinate that takes the dose.
        intervals: `II`, the time between repeated doses.
        additional: `ADDL`, the whole number of doses that follow the first.
        clears: Whether the row first returns the state to its start, and ends all earlier doses (`EVID` 3 and 4).
    """

    amounts: Tensor
    rates: Tensor
    coordinates: Tensor
    intervals: Tensor
    additional: Tensor
    clears: Tensor

    @classmethod
    def none(cls, count: int) -> "Doses":
        """`count` rows that give nothing."""
        real, whole = torch.zeros(count, dtype=torch.float64), torch.zeros(count, dtype=torch.long)
        return cls(real, real, whole, real, whole, whole.bool())

    def select(self, rows: Tensor) -> "Doses":
        return Doses(*(part[rows] for part in self))


# The column of NONMEM's layout that holds each part.
NONMEM_COLUMNS = dict(zip(Doses._fields, ("AMT", "RATE", "CMT", "II", "ADDL", "EVID"), strict=True))


def read_doses(stated: Any, order: Tensor, place: Place) -> tuple[Doses, list[int | str]]:
    """The doses in a mapping from the names of their parts to one value, or to one for each row.

    Args:
        order: Shape `(row,)`: the stated row that each row of the result is.

    Returns:
        The doses, and the index or the name of each coordinate that they go into. `Doses.coordinates` counts along
        that list until `resolved` has seen the names of the problem.
    """
    stated = stated._asdict() if isinstance(stated, Doses) else stated
    stated = {key: stated[key] for key in stated.keys()} if hasattr(stated, "keys") else stated  # noqa: SIM118
    stated = checks.keys(stated, "data.doses", Doses._fields[:1], Doses._fields[1:])

    def entries(part: str) -> list[Any]:
        value = stated.get(part, 0)
        value = value.tolist() if hasattr(value, "tolist") else value
        value = list(value) if isinstance(value, list | tuple) else [value] * len(order)
        if len(value) != len(order):
            raise InputError(f"data.doses.{part} must have one entry for each of {len(order)} times.")
        return [int(entry) if isinstance(entry, bool) else entry for entry in value]

    def numbers(part: str) -> Tensor:
        column = checks.array(entries(part), f"data.doses.{part}", missing=True)
        return checks.shaped(column.nan_to_num(0.0), f"data.doses.{part}", len(order))[order]

    amounts, rates, intervals, additional, clears = map(
        numbers, ("amounts", "rates", "intervals", "additional", "clears")
    )
    faults = [
        ("amounts", amounts < 0, "a dose cannot be negative. To take something away, use events"),
        ("rates", rates < 0, "a negative rate, which asks for a modelled rate or duration, is not supported"),
        ("intervals", intervals < 0, "the time between doses cannot be negative"),
        ("additional", (additional < 0) | (additional % 1 != 0), "the number of repeats must be whole, and 0 or more"),
        ("intervals", (additional > 0) & (intervals == 0), "a dose that repeats needs a time between its repeats"),
        ("clears", (clears != 0) & (clears != 1), "it must be true or false"),
        ("additional", (additional + 1).mul(amounts > 0).cumsum(0) > MAX_DOSES, f"the limit is {MAX_DOSES:,} doses"),
    ]
    for part, wrong, reason in faults:
        for row in wrong.nonzero().flatten()[:1].tolist():
            raise InputError(f"{place(row, part)}: {reason}.")

    given, stated_targets = amounts > 0, entries("coordinates")
    targets: dict[int | str, int] = {0: 0}
    coordinates = torch.zeros_like(order)
    for row, stated_row in zip(given.nonzero().flatten().tolist(), order[given].tolist(), strict=True):
        coordinates[row] = targets.setdefault(_target(stated_targets[stated_row], row, place), len(targets))
    doses = Doses(amounts, rates * given, coordinates, intervals * given, (additional * given).long(), clears.bool())
    return doses, list(targets)


def _target(entry: Any, row: int, place: Place) -> int | str:
    if isinstance(entry, str):
        return entry
    if entry is None or type(entry).__name__ == "NAType" or entry != entry:
        return 0
    if (index := as_number(entry)) is None or index < 0 or index % 1:
        raise InputError(f"{place(row, 'coordinates')}: it must be the name of a coordinate, or its index from 0.")
    return int(index)


def resolved(doses: Doses, targets: Sequence[int | str], names: Sequence[str], place: Place) -> Doses:
    """`doses` with each of the `targets` that `read_doses` gave turned into an index into `names`."""
    indices = []
    for k, target in enumerate(targets):
        try:
            if not (doses.coordinates == k).any():
                indices.append(0)
            elif isinstance(target, str):
                indices.append(coordinate_index(target, "coordinate", names))
            elif target < len(names):
                indices.append(target)
            else:
                raise InputError(f"the dose goes past the last of the {len(names)} coordinates, {names[-1]!r}.")
        except InputError as error:
            row = int((doses.coordinates == k).nonzero()[0])
            raise InputError(f"{place(row, 'coordinates')}: {error}") from None
    return doses._replace(coordinates=torch.tensor(indices)[doses.coordinates])


def formulas_by_coordinate(stated: Any, key: str) -> dict[str, str | float] | None:
    """`data.lag` or `data.bioavailability`, as the plain text and numbers that a checkpoint can hold."""
    if stated is None or (isinstance(stated, Mapping) and not stated):
        return None
    if not isinstance(stated, Mapping):
        raise InputError(f'{key} must map each coordinate that is dosed to a formula, as in {{gut: "0.5"}}.')
    return {
        str(name): str(entry) if isinstance(entry, str) else checks.number(entry, f"{key}.{name}")
        for name, entry in stated.items()
    }
