"""Dates to times, counted in a stated unit from an origin."""

import re
from datetime import datetime

import numpy as np

from hjsampler.errors import InputError, warn
from hjsampler.io.columns import Table
from hjsampler.model import clock

# Not strptime: its month names follow the locale, and a file must read the same everywhere.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<year>(?:1[89]|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
        rf"(?P<day>\d\d?)\.?[- /]?{_NAME}[- /]?{_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
        rf"{_NAME}[- ](?P<year>\d{{4}})",
    )
]
Fields = dict[str, str]


def is_date(cell: str) -> bool:
    return _fields(cell) is not None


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
    cells = table.texts(column)
    if unit is None:
        raise table.error(
            0,
            column,
            f"{cells[0][:40]!r} is a date. Set data.time_unit to the unit of time of the model: "
            f"{', '.join(clock.SECONDS)}.",
        )

    fields = []
    for row, cell in enumerate(cells):
        if (parts := _fields(cell)) is None:
            raise table.error(row, column, f"{cell[:40]!r} is not a date. Write it like 2020-01-31 or delete the row.")
        fields.append(parts)
    if day_first is None:
        day_first = _day_comes_first(table, column, fields)
    dates: list[datetime] = []
    for row, parts in enumerate(fields):
        try:
            dates.append(_date(parts, day_first))
        except ValueError as error:
            order = f" with data.day_first: {str(bool(day_first)).lower()}" * ("first" in parts)
            raise table.error(row, column, f"{cells[row]!r} is not a date{order} ({error}).") from None
        if (dates[0].tzinfo is None) != (dates[-1].tzinfo is None):
            raise table.error(row, column, "only some of the dates have a time zone. Give it for all or none.")
    if any(len(parts["year"]) == 2 for parts in fields):
        span = f"{min(dates):%Y-%m-%d} to {max(dates):%Y-%m-%d}"
        warn(f"{table.source}: the years have two digits, and are read as {span}. If that is wrong, write four.")

    start = None if origin is None else _origin(str(origin).strip(), day_first)
    times, counter = clock.to_times(dates, table.source, unit, start)
    assert counter is not None
    return times.numpy(), counter


def _fields(cell: str) -> Fields | None:
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return {key: value for key, value in match.groupdict().items() if value}
    return None


def _day_comes_first(table: Table, column: int, fields: list[Fields]) -> bool | None:
    """What a number above 12 proves about the order. None if the order makes no difference."""
    pairs = {row: (int(f["first"]), int(f["second"])) for row, f in enumerate(fields) if "first" in f}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for row, (first, second) in pairs.items():
        if first != second:
            raise table.error(
                row,
                column,
                f"{table.texts(column)[row]!r} may be day {first} of month {second}, or the reverse. "
                "Set data.day_first to true or false.",
            )
    return None


def _date(fields: Fields, day_first: bool | None) -> datetime:
    day, month = fields.get("day", "1"), fields.get("month", "1").lower()
    if "first" in fields:
        day, month = (fields["first"], fields["second"])[:: 1 if day_first else -1]
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    hour = int(fields.get("hour", 0))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"].upper() == "PM")
    number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
    zone = fields.get("zone", "").upper().replace("UTC", "Z")
    return datetime.fromisoformat(f"{year:04}-{number:02}-{int(day):02}T{hour:02}:{fields.get('rest', '00')}{zone}")


def _origin(text: str, day_first: bool | None) -> datetime:
    fields = {"year": text} if re.fullmatch(r"\d{4}", text) else _fields(text)
    mistake = InputError(f"data.time_origin must be a date written like 2020-01-31, not {text[:40]!r}.")
    if fields is None or ("first" in fields and day_first is None):
        raise mistake
    try:
        return _date(fields, day_first)
    except ValueError:
        raise mistake from None
