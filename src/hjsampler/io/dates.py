"""Dates in the cells of a table. dateutil reads them; this module refuses what it would have to guess."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
from dateutil.parser import parse, parserinfo

from hjsampler.errors import InputError, warn
from hjsampler.io.columns import Table
from hjsampler.model import clock

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMERIC = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](?:\d{4}|\d\d)")
# dateutil would also take "1.5", "May" or "3 4" for a date, and fill in the rest.
_DATE = re.compile(
    rf"(\d{{4}}([-/.]\d\d?[-/.]|[-/])\d\d?|(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])|{_NUMERIC.pattern}"
    rf"|(\d\d?\.?[- /]?{_MONTH}[- /]?|{_MONTH} \d\d?,? )\d\d(\d\d)?|{_MONTH}[- ]\d{{4}})"
    r"((T|,? +)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?)?",
    re.IGNORECASE,
)


class _FixedCentury(parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """As POSIX does. dateutil's own rule moves with today's date."""
        return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def join_clock(table: Table) -> int | None:
    """Moves a time of day into the date beside it, as loggers part them. Gives the emptied column."""
    for column in range(table.width - 1 if table.cells.dtype == object else 0):
        if re.match(r"\d\d?:\d\d", table.texts(column + 1, 1)[0]) and is_date(table.texts(column, 1)[0]):
            days = (day.removesuffix(" 00:00:00") for day in table.texts(column))
            table.cells[:, column] = [" ".join(pair) for pair in zip(days, table.texts(column + 1), strict=True)]
            table.cells[:, column + 1] = ""
            if table.header:
                table.header[column + 1] = ""
            return column + 1
    return None


def to_times(
    table: Table, column: int, *, unit: str | None, origin: str | None, day_first: bool | None
) -> tuple[np.ndarray, clock.Clock]:
    """The column's times, shape (rows,), and the clock that counts them."""
    if unit is None:
        cure = f"Set data.time_unit to the unit of time of the model: {', '.join(clock.SECONDS)}."
        raise table.error(0, column, f"{table.texts(column, 1)[0][:40]!r} is a date. {cure}")
    day_first = day_comes_first(table, column) if day_first is None else day_first
    dates = read_dates(table, column, day_first)
    try:
        start = None if origin is None else _date(re.sub(r"^\d{4}$", r"\g<0>-01", str(origin).strip()), day_first)
    except ValueError as error:
        raise InputError(f"data.time_origin: {error}") from None
    times, counter = clock.to_times(dates, table.source, unit, start)
    assert counter is not None
    return times.numpy(), counter


def read_dates(table: Table, column: int, day_first: bool | None) -> list[datetime]:
    cells, dates = table.texts(column), []
    day_first = day_comes_first(table, column) if day_first is None else day_first
    for row, cell in enumerate(cells):
        try:
            dates.append(_date(cell, day_first))
        except ValueError as error:
            raise table.error(row, column, str(error)) from None
        if (dates[0].tzinfo is None) != (dates[-1].tzinfo is None):
            raise table.error(row, column, "only some of the dates have a time zone. Give it for all or none.")
    if any(str(date.year) not in cell for date, cell in zip(dates, cells, strict=True)):
        span = f"{min(dates):%Y-%m-%d} to {max(dates):%Y-%m-%d}"
        warn(f"{table.source}: the years have two digits, and are read as {span}. If that is wrong, write four.")
    return dates


def day_comes_first(table: Table, column: int) -> bool | None:
    """What a number above 12 proves about the order. None if the order makes no difference."""
    cells = table.texts(column)
    pairs = {row: (int(m[1]), int(m[2])) for row, m in enumerate(map(_NUMERIC.match, cells)) if m}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for row, (first, second) in pairs.items():
        if first != second:
            doubt = f"{cells[row]!r} may be day {first} of month {second}, or the reverse."
            raise table.error(row, column, f"{doubt} Set data.day_first to true or false.")
    return None


def _date(cell: str, day_first: bool | None) -> datetime:
    numeric = _NUMERIC.match(cell)
    if is_date(cell) and not (numeric and day_first is None and int(numeric[1]) != int(numeric[2])):
        with suppress(ValueError):  # twenty times faster
            return datetime.fromisoformat(cell)
        with suppress(ValueError):
            text = re.sub(rf"{_MONTH}|(\b(?:1[3-9]|2\d):[\d:.,]+) ?PM", r"\1\2", cell, flags=re.IGNORECASE).upper()
            date = parse(text, _FixedCentury(dayfirst=bool(numeric and day_first)), default=datetime(2000, 1, 1))
            # dateutil reorders the fields if they fit only another way.
            lead = re.match(r"\d\d?(?!\d)", cell)
            if not lead or int(lead[0]) == (date.month if numeric and not day_first else date.day):
                return date
    order = f" with data.day_first: {str(day_first).lower()}" if numeric and day_first is not None else ""
    raise ValueError(f"{cell[:40]!r} is not a date{order}. Write it like 2020-01-31.")
