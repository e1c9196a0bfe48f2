"""Tables in: observations, prior draws and time series, from CSV, TSV, text, .npy, .npz or .xlsx."""

import os
from collections.abc import Sequence

import numpy as np

from hjsampler.errors import InputError, warn
from hjsampler.io.cells import is_counter, is_missing, is_number, to_numbers
from hjsampler.io.columns import Table, listing
from hjsampler.io.formats import read_table
from hjsampler.io.series import Series, read_series

__all__ = ["Series", "read_series", "read_states"]


def read_states(
    path: str | os.PathLike[str],
    *,
    dim: int | None,
    names: Sequence[str] | None = None,
    allow_missing: bool = False,
) -> np.ndarray:
    """One state a row, as float64 of shape (rows, dim).

    Args:
        dim: The number of coordinates, or None to take it from `names` or from the file.
        names: The coordinates, matched with the header in any order or case.
        allow_missing: Read empty and NA cells as NaN rather than refuse them.
    """
    if dim is None and names is not None:
        dim = len(names)
    table = read_table(path, [f"y{i}" for i in range(dim or 1)] if names is None else names, dim)
    if dim and table.header is None and table.cells.shape in ((dim, 1), (1, table.width if dim == 1 else dim)):
        # A flat list is one state or, in one dimension, several.
        return to_numbers(table, range(table.width), allow_missing=allow_missing).reshape(-1, dim)
    return to_numbers(table, _state_columns(table, dim, names), allow_missing=allow_missing)


def _state_columns(table: Table, dim: int | None, names: Sequence[str] | None) -> list[int]:
    columns = [column for column in range(table.width) if not table.is_index(column)]
    if table.header is not None or len(columns) != dim:  # Else an empty column is an unobserved coordinate.
        columns = [column for column in columns if not table.is_blank(column)]
    found = table.find([f"y{i}" for i in range(dim or len(columns))] if names is None else names)
    if found and None not in found:
        return [column for column in found if column is not None]

    if len(columns) != dim:
        columns = _without_labels(table, columns, dim)
    if names is not None and table.header is not None:
        absent = [name for name, column in zip(names, found, strict=True) if column is None]
        problem = f"{table.source} has no column named {listing(absent)}, only {table.describe(columns)}."
        if len(columns) != dim or any(f not in (None, c) for f, c in zip(found, columns, strict=True)):
            raise InputError(f"{problem} Name one column after each coordinate, and save text as UTF-8.")
        warn(f"{problem} They are read in that order as {listing(names)}.")
    if not columns or dim not in (None, len(columns)):
        named = f" ({table.describe(columns)})" if table.header else ""
        cure = "Transpose it" if len(table.rows) == dim and not named else "Keep one column a coordinate"
        raise InputError(
            f"{table.source} has {len(columns)} columns of numbers{named}, but the problem has "
            f"{dim or 'at least 1'} coordinates. {cure}, so that each row is one state."
        )
    return columns


def _without_labels(table: Table, columns: list[int], dim: int | None) -> list[int]:
    """Leaves out the columns of words, and one surplus first column that counts the rows."""

    def is_words(column: int) -> bool:
        if table.cells.dtype != object or is_number(table.texts(column, 1)[0]):
            return False
        cells = table.texts(column)
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    kept = [column for column in columns if not is_words(column)]
    if dim and len(kept) == dim + 1 and len(table.rows) > 2 and is_counter(table.texts(kept[0])):
        kept = kept[1:]
    if kept and kept != columns and dim in (None, len(kept)):
        skipped = table.describe(column for column in columns if column not in kept)
        warn(f"{table.source}: column {skipped} holds words or row numbers, and is left out.")
    return kept
