"""A measured time series from a table: which column is the time, and which are the measurements."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hjsampler.errors import InputError, unknown, warn
from hjsampler.io.cells import is_missing, is_number, is_truth, spell_truths, take_signs, to_numbers
from hjsampler.io.columns import Table, bare, listing
from hjsampler.io.dates import day_comes_first, is_date, join_clock, read_dates, to_times
from hjsampler.io.formats import read_table
from hjsampler.model.clock import Clock

_TIME_NAMES = ("t", "time", "times", "timestamp", "date", "dates", "datetime", "date time")
_UNIT_NAMES = ("year", "years", "month", "months", "week", "weeks", "day", "days", "hour", "hours")
USUAL_TIMES = _TIME_NAMES + _UNIT_NAMES


@dataclass(frozen=True)
class Series:
    """Measurements in time.

    Attributes:
        times: Shape (K,), ascending; repeated times keep the order of the file. With `labels`, all rows do.
        values: Shape (K, p), with NaN where nothing was measured.
        columns: The header of each column of `values`, if the table has one.
        time_label: What the times count, such as "year" or "days since 2020-01-01".
        coordinates: The coordinate that each column measures, if the columns are named after them.
        stds: Shape (K, s): the columns that `std_columns` named.
        inputs: Shape (K, q): the columns that `inputs` named, with NaN for a gap.
        labels: The series that each row belongs to, if there is a `series_column`.
        rows: Shape (K,): the number of each row in the file.
        clock: What counted the times, if they were dates.
        sides: Shape (K, p): the side of each censored cell, as `model.censoring` counts them.
        reading: The keys of `data` as they were settled, so that a later table can be read alike.
    """

    times: np.ndarray
    values: np.ndarray
    columns: list[str] | None
    time_label: str
    coordinates: list[int] | None
    stds: np.ndarray
    inputs: np.ndarray
    labels: list[str] | None
    rows: np.ndarray
    clock: Clock | None
    sides: np.ndarray
    reading: dict[str, Any]


def read_series(
    path: Any,
    *,
    time_column: str | None = None,
    columns: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    time_unit: str | None = None,
    time_origin: str | None = None,
    day_first: bool | None = None,
    std_columns: Sequence[str] = (),
    inputs: Sequence[str] = (),
    series_column: str | None = None,
    has_idle_columns: bool = False,
) -> Series:
    """A table with a time column. Most keywords are the user's keys under `data:`.

    Args:
        time_column: Its name, or its number from 1. By default the one named like a time, else the first.
        columns: The measured columns, by name or number. By default all the others.
        names: The problem's coordinates.
        time_unit: What dates are counted in, such as "days".
        time_origin: The date of time 0. By default the earliest.
        day_first: Whether 01/02/2020 is the first of February.
        std_columns: The names of columns that hold standard deviations, and are not measurements.
        inputs: The columns that are known, not measured.
        series_column: The column that says which series a row belongs to.
        has_idle_columns: Whether a column with no values is to be expected, as it is for a site with no sensor.
    """
    if isinstance(columns, str | int):
        columns = [columns]
    inputs = [inputs] if isinstance(inputs, str) else inputs
    grouping = [] if series_column is None else [series_column]
    listed = [str(name) for name in (*(columns or ()), *std_columns, *inputs, *grouping)]
    times_named = USUAL_TIMES if time_column is None else [str(time_column)]
    table = read_table(path, [*listed, *(names or ()), *times_named], 2, as_text=bool(grouping))
    time_of_day = join_clock(table)

    if time_column is None:
        time = find_time_column(table, names or (), list(dict.fromkeys(listed)))
    else:
        (time,) = look_up(table, [time_column], "data.time_column")
    stds = [look_up(table, [name], "data.noise_std")[0] for name in std_columns]
    known, groups = look_up(table, inputs, "data.inputs"), look_up(table, grouping, "data.series_column")
    if columns is None:
        chosen = _value_columns(table, time, time_of_day, names, [*stds, *known, *groups])
    else:
        chosen = look_up(table, columns, "data.columns")
    if set(groups) & {time, *chosen}:
        raise InputError(f"data.series_column, {table.describe(groups)}, cannot also be the time or a measurement.")
    labels = read_labels(table, groups[0]) if groups else None
    if not chosen or len({time, *chosen}) <= len(chosen):
        raise InputError(
            f"{table.source} needs a time column and other columns of measurements, each used once. It has "
            f"{table.describe(range(table.width))}; choose with data.time_column and data.columns."
        )

    sides = take_signs(table, chosen)
    times, values, clock, day_first = read_rows(
        table, time, [*chosen, *stds, *known], time_unit, time_origin, day_first
    )
    values, spreads, levels = np.hsplit(values, [len(chosen), len(chosen) + len(stds)])
    if empty := [column for column, unmeasured in zip(chosen, np.isnan(values).all(0), strict=True) if unmeasured]:
        message = f"{table.source}: column {table.describe(empty)} has no values. Check data.columns."
        if empty == chosen:
            raise InputError(message)
        if not has_idle_columns:
            warn(message)
    coordinate = {column: index for index, column in enumerate(table.find(names or ()))}
    order = np.arange(len(times)) if labels else np.argsort(times, kind="stable")
    return Series(
        times=times[order],
        values=values[order],
        columns=[table.name(column) for column in chosen] if table.header else None,
        time_label=clock.label if clock else table.name(time) or str(time_unit or "t"),
        coordinates=[coordinate[column] for column in chosen] if set(chosen) <= set(coordinate) else None,
        stds=spreads[order],
        inputs=levels[order],
        labels=labels,
        rows=np.array(table.rows)[order],
        clock=clock,
        sides=sides[order],
        reading={
            "time_column": table.name(time) or None,
            "series_column": (table.name(groups[0]) or None) if groups else None,
            "day_first": day_first,
            "std_columns": [table.name(column) for column in stds] or None,
        },
    )


def read_labels(table: Table, column: int) -> list[str]:
    """The series that each row belongs to."""
    labels = table.texts(column)
    for row, label in enumerate(labels):
        if label.lower() in ("", ".", "na", "nan", "<na>"):
            raise table.error(row, column, "the label of the series is missing. Fill it in or delete the row.")
    return labels


class Rows(NamedTuple):
    """The times `(K,)` and the numbers `(K, any)` of a table. If the times were dates: how they were read."""

    times: np.ndarray
    numbers: np.ndarray
    clock: Clock | None
    day_first: bool | None


def read_rows(table: Table, time: int, numeric: list[int], unit: Any, origin: Any, day_first: Any) -> Rows:
    """The column `time` and the `numeric` ones, with NaN for a gap. The other arguments are the keys of `data`."""
    if day_first is not None and not isinstance(day_first, bool):
        raise InputError(f"data.day_first must be true or false, not {day_first!r}.")
    spell_truths(table, numeric)
    if _has_dates(table, time):
        times, clock = to_times(table, time, unit=unit, origin=origin, day_first=day_first)
        day_first = day_comes_first(table, time) if day_first is None else day_first
        return Rows(times, to_numbers(table, numeric, allow_missing=True), clock, day_first)
    numbers = to_numbers(table, [time, *numeric], allow_missing=True)  # Together: they share a decimal mark.
    _check_numeric_times(table, time, numbers[:, 0], unit, origin)
    if day_first is not None:
        warn(f"{table.source}: the times are numbers, not dates, so data.day_first has no effect.")
    return Rows(numbers[:, 0], numbers[:, 1:], None, None)


def read_rows_by(table: Table, time: int, numeric: list[int], clock: Clock | None, day_first: bool | None) -> Rows:
    """`read_rows` for a table that goes with the data, whose `clock` counts its dates. Numbers stay as they are."""
    if not _has_dates(table, time):
        rows = read_rows(table, time, numeric, None, None, None)
        if clock and clock.origin and _looks_serial(rows.times) and "date" in bare(table.name(time)):
            raise table.error(
                0, time, f"{rows.times[0]:g} looks like a spreadsheet's number for a date. Write the date."
            )
        return rows
    if clock is None or clock.origin is None:
        raise table.error(0, time, "this is a date, but the data have numbers as times. Give numbers here too.")
    with suppress(InputError):  # The table's own dates may prove another order than the data's.
        day_first = own if (own := day_comes_first(table, time)) is not None else day_first
    spell_truths(table, numeric)
    times = clock.times(read_dates(table, time, day_first), table.source).numpy()
    return Rows(times, to_numbers(table, numeric, allow_missing=True), clock, day_first)


def look_up(table: Table, keys: Sequence[str | int], option: str) -> list[int]:
    columns = []
    for key, column in zip(keys, table.find([str(key) for key in keys]), strict=True):
        if column is None and str(key) in map(str, range(1, table.width + 1)):
            column = int(key) - 1
        if column is None and table.header is None:
            raise InputError(f"{table.source} has no header, so {option} takes numbers from 1 to {table.width}.")
        if column is None:
            raise unknown(f"column of {table.source} in {option}:", key, filter(None, table.header or ()))
        columns.append(column)
    return columns


def _has_dates(table: Table, column: int) -> bool:
    """20200131 is also a number, so it counts only if the whole column is like it."""
    head = table.texts(column, 20)
    if any(is_date(cell) and not is_number(cell) for cell in head):
        return True
    return all(map(is_date, head)) and all(map(is_date, table.texts(column)))


def find_time_column(table: Table, names: Sequence[str], columns: Sequence[str], key: str = "data") -> int:
    used = [column for column in range(table.width) if not table.is_blank(column)]
    taken = {*table.find(names), *table.find(columns)}
    free = [column for column in used if column not in taken or table.name(column) == "t"]
    candidates = [column for column in free if bare(table.name(column)) in USUAL_TIMES]
    if len(candidates) > 1:  # Beside a time, T is a temperature.
        candidates = [column for column in candidates if table.name(column).split("(")[0].strip() != "T"]
    candidates = candidates or [column for column in free if _has_dates(table, column)]
    if not candidates and used[0] in free:
        # An index of whole numbers may be the time, or stand before it.
        cells = table.texts(used[0])
        counts = table.is_index(used[0]) and len(used) > 2 and all(map(str.isdigit, cells))
        candidates = free[:2] if counts else free[:1]
        if table.name(used[0]) and len(free) > 1 and not counts:
            warn(
                f"{table.source}: the first column, {table.describe(used[:1])}, is taken as the time. "
                f"Set {key}.time_column to confirm or change it."
            )
    if len(candidates) != 1:
        raise InputError(
            f"{table.source}: it is not clear which of the columns {table.describe(used)} is the time. "
            f"Set {key}.time_column to its name, or to its number from 1."
        )
    return candidates[0]


def _value_columns(
    table: Table, time: int, time_of_day: int | None, names: Sequence[str] | None, taken: list[int]
) -> list[int]:
    found = table.find(names or ())
    others = [c for c in range(table.width) if c not in (time, *taken) and (c in found or not table.is_index(c))]
    filled = [column for column in others if not table.is_blank(column)]
    if table.header is None and filled:  # There an empty column keeps the place of a coordinate.
        first = min(time, filled[0])
        filled = [column for column in others if first <= column <= filled[-1] and column != time_of_day]

    def is_notes(column: int) -> bool:
        cells = [cell for cell in table.texts(column) if not is_missing(cell)]
        return bool(cells) and not any(re.match(r"\W*\d", cell) for cell in cells)

    columns = [c for c in filled if c in found or table.cells.dtype != object or not is_notes(c)]
    # True and False are notes beside numbers, and measurements where there is nothing else.
    columns = columns or [c for c in filled if all(is_truth(cell) or is_missing(cell) for cell in table.texts(c))]
    named = [column for column in columns if column in found]
    in_order = len(found) == len(columns) and all(f in (None, c) for f, c in zip(found, columns, strict=True))
    if named and len(named) == len(found):
        columns = named
    elif named and named != columns and not in_order:
        raise InputError(
            f"{table.source}: only some of the columns {table.describe(columns)} are named after the "
            f"coordinates {listing(names or ())}. Rename them, or list the measured ones in data.columns."
        )
    if columns and columns != filled:
        skipped = table.describe(column for column in filled if column not in columns)
        warn(f"{table.source}: column {skipped} is left out. List the measured columns in data.columns.")
    return columns


def _looks_serial(times: np.ndarray) -> bool:
    """Spreadsheets count days from 1900, and show that count when a date loses its format."""
    return bool(((times > 10_000) & (times < 80_000)).all())


def _check_numeric_times(table: Table, column: int, times: np.ndarray, unit: str | None, origin: str | None) -> None:
    if np.isnan(times).any():
        raise table.error(int(np.isnan(times).argmax()), column, "the time is missing. Fill it in or delete the row.")
    serial = "date" in bare(table.name(column)) and _looks_serial(times)
    if origin is not None or (unit is not None and serial):
        raise table.error(
            0,
            column,
            f"{times[0]:g} is a number, not a date. Format the column as dates, or leave out "
            "data.time_unit and data.time_origin to use the numbers as they are.",
        )
