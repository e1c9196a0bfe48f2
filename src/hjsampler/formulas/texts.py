"""Checks the containers, numbers and texts in which formulas arrive, before any is parsed."""

import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from hjsampler.errors import InputError

MAX_ENTRIES = 250_000  # a full noise matrix in 500 coordinates
# The characters of one formula, and of all that one key holds. The latter take some seconds to parse.
MAX_LENGTH, MAX_TOTAL_LENGTH = 20_000, 2_000_000


def shown(value: object) -> str:
    """`value` for a message, cut short if it is long."""
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a huge integer"


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def as_number(value: object) -> float | None:
    """The finite number that `value` is or spells. YAML 1.1 readers give 1e-3 as text."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Named constants as floats."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, as in {{k: 0.5}}, not {shown(parameters)}.")
    values = {}
    for name, value in parameters.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"The parameter {shown(name)} needs another name: a letter, then letters, digits or _.")
        if (number := as_number(value)) is None:
            raise InputError(f"The parameter {name!r} must be a finite number, not {shown(value)}.")
        values[str(name)] = number
    return values


def flattened(entries: Any, label: str, places: Sequence[str] | None = None) -> tuple[tuple[int, ...], dict[str, str]]:
    """The shape, and each entry's text under its place, row by row. The rows are `places`, or else numbered."""
    if isinstance(entries, np.ndarray | Tensor):
        entries = entries.tolist()
    if not _is_list(entries) or len(entries) == 0:
        raise InputError(f'{label} must be a list of expressions, as in ["-y[0]"], not {shown(entries)}.')
    shape = (len(entries), len(entries[0])) if _is_list(entries[0]) else (len(entries),)
    if not 0 < math.prod(shape) <= MAX_ENTRIES:
        raise InputError(f"{label} has {math.prod(shape):,} entries. It needs from 1 to {MAX_ENTRIES:,}.")

    cells = dict(zip(places or [f"{label}[{i}]" for i in range(len(entries))], entries, strict=True))
    if len(shape) == 2:
        for place, row in cells.items():
            if not _is_list(row) or len(row) != shape[1]:
                raise InputError(f"{place} must be a list of {shape[1]} like the first row, not {shown(row)}.")
        cells = {f"{place}[{j}]": entry for place, row in cells.items() for j, entry in enumerate(row)}

    texts = {place: formula_text(entry, place) for place, entry in cells.items()}
    if sum(map(len, texts.values())) > MAX_TOTAL_LENGTH:
        raise InputError(f"{label} is longer than {MAX_TOTAL_LENGTH:,} characters. Define it in Python.")
    return shape, texts


def formula_text(entry: object, place: str) -> str:
    """One formula or number as text."""
    if isinstance(entry, str):
        if len(entry) > MAX_LENGTH:
            raise InputError(f"{place} is longer than {MAX_LENGTH:,} characters. Define it in Python.")
        return str(entry)
    if (number := as_number(entry)) is None:
        raise InputError(f"{place} must be an expression in quotes or a finite number, not {shown(entry)}.")
    return repr(number).removesuffix(".0")
