"""Cells to numbers: decimal marks, thousands separators and missing values."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hjsampler.errors import warn
from hjsampler.io.columns import Table
from hjsampler.model.censoring import EXACT, split_sign

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing"}
_TRUTHS = {"true": "1", "false": "0"}
# Typeset minus signs, a full-width point, and the spaces and apostrophe that separate thousands.
_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\u00a0\u202f\u2009\u2019", "---.''''")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}']\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING and cell != "Na"  # Sodium names a column.


def is_number(cell: str) -> bool:
    return bool(_marks(cell)) or cell.lower().lstrip("+-") in ("inf", "infinity")


def is_limit(cell: str) -> bool:
    """Whether the cell is censored, as `<0.5` is."""
    side, number = split_sign(cell)
    return side != EXACT and is_number(number)


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTHS


def take_signs(table: Table, columns: Sequence[int]) -> np.ndarray:
    """The side `(rows, len(columns))` that each cell states. The cells of `table` are left with their limits alone."""
    sides = np.zeros((len(table.rows), len(columns)), dtype=np.int64)
    for index, column in enumerate(columns if table.cells.dtype == object else ()):
        for row, cell in enumerate(table.texts(column)):
            if cell and not cell[0].isdigit() and is_limit(cell):
                sides[row, index], table.cells[row, column] = split_sign(cell)
    return sides


def spell_truths(table: Table, columns: Sequence[int]) -> None:
    """Writes True and False as 1 and 0, in those of the `columns` that hold nothing else."""
    for column in columns if table.cells.dtype == object else ():
        if all(is_truth(cell) or is_missing(cell) for cell in table.texts(column)):
            table.cells[:, column] = [_TRUTHS.get(cell.lower(), cell) for cell in table.texts(column)]


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count the rows, from 0 or from 1."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def to_numbers(table: Table, columns: Sequence[int], *, allow_missing: bool) -> np.ndarray:
    """The columns as float64, shape (rows, len(columns)), with NaN for a missing cell."""
    values = table.cells[:, columns]
    if values.dtype == object:
        texts = values.T.tolist()
        proven = [_proven_mark(cells) for cells in texts]
        values, others = np.empty(values.shape), set(filter(None, proven))
        for index, cells in enumerate(texts):
            mark = proven[index] or _likely_mark(table, columns[index], cells, others)
            values[:, index] = [_read(cell, mark) for cell in cells]
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row, index = divmod(int(bad.argmax()), len(columns))
        cell = str(table.cells[row, columns[index]]).strip()[:40]
        if np.isnan(values[row, index]):
            message = "the value is missing. Fill it in or delete the row."
        elif len(_marks(cell)) == 1:
            message = f"{cell!r} has another decimal mark than the rest of the column. Use one mark."
        elif is_limit(cell):
            message = f"{cell!r} is censored, which only a measurement in a time series can be. Give a number."
        elif re.fullmatch(r"<? ?(blq|bql|bloq|bdl|l?loq|lod|nd)", cell, re.IGNORECASE):
            message = f"{cell!r} does not say the limit. Write a measurement below one like <0.5."
        else:
            cure = "leave the cell empty if it was not measured" if allow_missing else "delete the row"
            message = f"{cell!r} is not a finite number. Write it like -1234.5, or {cure}."
        raise table.error(row, columns[index], message)
    return np.ascontiguousarray(values)


def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    cell = cell.strip().translate(_SIGNS)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def _read(cell: str, mark: str) -> float:
    """The cell's value: NaN if it is missing, and infinite if it is no number."""
    group = "," if mark == "." else "."
    if group not in cell and "_" not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    cell = cell.strip().translate(_SIGNS)
    if _NUMBER[mark].fullmatch(cell):
        # Fortran writes its exponents with a D.
        return float(cell.lower().replace("d", "e").replace(group, "").replace("'", "").replace(mark, "."))
    return math.nan if is_missing(cell) else math.inf


def _proven_mark(cells: list[str]) -> str | None:
    """The decimal mark of the first cell that fits only one. "1,234" fits both."""
    fits = (_marks(cell) for cell in cells if "," in cell or "." in cell or "\uff0e" in cell)
    return next((marks[0] for marks in fits if len(marks) == 1), None)


def _likely_mark(table: Table, column: int, cells: list[str], others: set[str]) -> str:
    """The decimal mark of a column that proves none, given those that the other columns prove."""
    if len(others) == 1:
        return next(iter(others))
    rows = (row for mark in ",." for row, cell in enumerate(cells) if mark in cell and _marks(cell))
    if (row := next(rows, None)) is None:
        return "."
    cell = cells[row].strip()
    small, large = cell.replace(",", "."), re.sub("[.,]", "", cell)
    if "," in cell:
        if table.semicolons and not others:
            return ","
        cure = "Save the file with decimal points and no thousands separators."
        raise table.error(row, column, f"{cell!r} may be {small} or {large}. {cure}")
    if table.semicolons:
        doubt = f"{cell!r} is read as {small}. If it means {large}, save with no thousands separators."
        warn(str(table.error(row, column, doubt)))
    return "."
