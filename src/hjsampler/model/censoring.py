"""Censored cells, such as `<0.5`, which say only on which side of a limit a measurement fell."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError

# The sign is that of the column CENS in nlmixr2 and Monolix: positive if the measurement lies below its limit.
# Whether the limit itself is included matters only for counts.
EXACT, BELOW, AT_MOST, ABOVE, AT_LEAST = 0, 1, 2, -1, -2
SIGNS = {EXACT: "", BELOW: "<", AT_MOST: "<=", ABOVE: ">", AT_LEAST: ">="}
# The key of a row's values that holds a column's side. It is no identifier, so no parameter can have it.
SIDE = "side of column {}"

_SIDES = {sign: side for side, sign in SIGNS.items()} | {
    "\u2264": AT_MOST,
    "\u2265": AT_LEAST,
    "\uff1c": BELOW,  # the full-width signs
    "\uff1e": ABOVE,
}
_SIGNED = re.compile(r"\s*([<>]=?|[\u2264\u2265\uff1c\uff1e])\s*(?=[-+\u2212.,]*\d)")


def split_sign(cell: str) -> tuple[int, str]:
    """The side that a cell states, and the text of its number."""
    match = _SIGNED.match(cell)
    return (_SIDES[match[1]], cell[match.end() :]) if match else (EXACT, cell)


def sides_in(values: Mapping[str, Tensor], columns: int) -> Tensor:
    """The sides `(..., columns)` that come with the values of some rows."""
    return torch.stack([values[SIDE.format(j)] for j in range(columns)], -1)


def read_sides(stated: Any, labels: tuple[str, ...] | None, shape: torch.Size) -> Tensor:
    """The argument `censored` of `Observations`, as a long tensor with the `shape` and the `labels` of the values."""
    if labels and set(labels) <= set(map(str, getattr(stated, "columns", ()))):
        stated = stated.rename(columns=str)[list(labels)]
    cells = np.asarray(stated.cpu() if isinstance(stated, Tensor) else stated)
    if cells.dtype.kind == "b":
        raise InputError("data.censored must say the side: 1 or '<' below the limit, -1 or '>' above it, else 0.")
    if cells.dtype.kind not in "fiu":
        cells = np.vectorize(_side, otypes=[float])(cells)
    cells = np.nan_to_num(cells.reshape(-1, 1) if cells.ndim < 2 else cells, posinf=np.inf, neginf=-np.inf)
    if cells.shape != shape:
        raise InputError(f"data.censored must have the shape of values, {tuple(shape)}, but has {cells.shape}.")
    for row, column in np.argwhere(~np.isin(cells, list(SIGNS)))[:1]:
        raise InputError(f"data.censored[{row}][{column}] must be 1 or '<', -1 or '>', '<=', '>=', or 0.")
    return torch.from_numpy(cells.astype(np.int64))


def _side(entry: Any) -> float:
    """Infinite for an entry that states no side."""
    if entry is None or type(entry).__name__ == "NAType":
        return EXACT
    try:
        return _SIDES[entry.strip()] if isinstance(entry, str) and entry.strip() in _SIDES else float(entry)
    except (TypeError, ValueError):
        return np.inf
