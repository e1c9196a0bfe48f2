"""The doses that the rows of a table give, in NONMEM's terms."""

from typing import NamedTuple

from torch import Tensor


class Doses(NamedTuple):
    """Each part is `(row,)`, in the order of the rows of the data.

    Attributes:
        amounts: `AMT`, or 0 in a row that gives no dose.
        rates: `RATE`: 0 for a bolus, and else the amount that is infused in unit time.
        coordinates: The index of the coordinate that takes the dose.
        intervals: `II`, the time between repeated doses.
        additional: `ADDL`, the whole number of doses that follow the first.
        clears: Whether the row first sets every coordinate to 0 and ends all earlier doses (`EVID` 3 and 4).
    """

    amounts: Tensor
    rates: Tensor
    coordinates: Tensor
    intervals: Tensor
    additional: Tensor
    clears: Tensor
