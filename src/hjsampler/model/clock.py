"""Dates and durations as the model's time, which is a plain number."""

import reprlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown

_DAY = 86_400.0
SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
_ABBREVIATIONS = dict(zip(("ms", "s", "min", "h", "d", "wk", "mo", "yr"), SECONDS, strict=True))


@dataclass(frozen=True)
class Clock:
    """Counts time in `unit`, a key of `SECONDS`, from the date `origin`. With no origin it reads only durations."""

    unit: str
    origin: datetime | None = None

    @property
    def label(self) -> str:
        """What the times count, such as "days since 2020-01-01"."""
        since = f" since {self.origin.isoformat(' ').removesuffix(' 00:00:00')}" if self.origin else ""
        return self.unit + since

    def times(self, value: Any, name: str) -> Tensor:
        """Dates or durations as float64 times of the same shape. Numbers stay as they are."""
        if _is_numeric(value):
            return checks.array(value, name)
        entries = _entries(value)
        return checks.array(np.reshape([self._time(entry, name) for entry in entries.flat], entries.shape), name)

    def _time(self, entry: Any, name: str) -> float:
        if isinstance(entry, np.timedelta64):
            return float(entry / np.timedelta64(1, "s")) / SECONDS[self.unit]
        if not isinstance(entry, datetime):
            return checks.number(entry, f"Each entry of {name}")
        if self.origin is None:
            raise InputError(f"{name} holds dates, but the data have none. Give it in {self.unit}.")
        if self.origin.tzinfo and entry.tzinfo:
            # Python ignores summer time between two dates of one zone.
            return (entry.astimezone(UTC) - self.origin.astimezone(UTC)).total_seconds() / SECONDS[self.unit]
        if entry.tzinfo:
            raise InputError(f"{name} has a time zone, but the time origin has none. Give it for all dates or none.")
        if self.origin.tzinfo:
            return self._time(entry.replace(tzinfo=self.origin.tzinfo), name)
        return (entry - self.origin).total_seconds() / SECONDS[self.unit]

    def date(self, t: float) -> datetime | None:
        """The date of the time `t`, to a millisecond. None with no origin, or outside the years 1 to 9999."""
        if self.origin is None:
            return None
        try:
            elapsed = timedelta(seconds=round(t * SECONDS[self.unit], 3))
            if self.origin.tzinfo:
                return (self.origin.astimezone(UTC) + elapsed).astimezone(self.origin.tzinfo)
            return self.origin + elapsed
        except OverflowError:
            return None

    def spec(self) -> dict[str, Any]:
        """The arguments of `from_spec`, as plain text for a checkpoint."""
        return {"time_unit": self.unit, "time_origin": self.origin and self.origin.isoformat()}

    @classmethod
    def from_spec(cls, time_unit: Any, time_origin: Any = None) -> "Clock":
        """The clock for a user's `time_unit`, such as "Days" or "h", and `time_origin`, a date or its ISO text."""
        unit = str(time_unit).strip().lower()
        unit = _ABBREVIATIONS.get(unit, unit.removesuffix("s") + "s")
        if unit not in SECONDS:
            raise unknown("data.time_unit", time_unit, SECONDS)
        origin = _standard(time_origin)
        if time_origin is not None and not isinstance(origin, datetime):
            raise InputError(f"data.time_origin must be a date such as 2020-01-31, not {reprlib.repr(time_origin)}.")
        return cls(unit, origin)


def to_times(value: Any, name: str, time_unit: Any = None, time_origin: Any = None) -> tuple[Tensor, Clock | None]:
    """The times of a series given as numbers, dates or durations, and the clock that counts them.

    Dates count from `time_origin`, by default the earliest. With no `time_unit` there is no clock.
    """
    entries = [] if _is_numeric(value) else list(_entries(value).flat)
    dates = [entry for entry in entries if isinstance(entry, datetime)]
    if time_unit is None:
        if dates or time_origin is not None or any(isinstance(e, np.timedelta64) for e in entries):
            raise InputError(f"Dates and durations in {name} need time_unit, the model's unit: {', '.join(SECONDS)}.")
        return checks.array(value, name), None
    if dates and len(dates) < len(entries):
        row = next(i for i, entry in enumerate(entries) if not isinstance(entry, datetime))
        raise InputError(f"{name}[{row}] is {reprlib.repr(entries[row])}, but the other entries are dates.")
    if len({entry.tzinfo is None for entry in dates}) > 1:
        raise InputError(f"Only some of the dates in {name} have a time zone. Give it for all or none.")
    clock = Clock.from_spec(time_unit, min(dates, default=None) if time_origin is None else time_origin)
    if dates and clock.origin:
        if clock.origin.tzinfo and not dates[0].tzinfo:
            raise InputError("data.time_origin has a time zone, but the dates have none. Leave it out.")
        clock = Clock(clock.unit, clock.origin.replace(tzinfo=clock.origin.tzinfo or min(dates).tzinfo))
    return clock.times(value, name), clock


def dates_or_formulas(value: Any) -> list[Any]:
    """One entry or many as a list, in which each date or duration has its standard type. The rest is left alone."""
    entries = _entries(list(value) if isinstance(value, range) else value)
    return entries.tolist() if entries.ndim else [entries.item()]


def is_date_or_duration(entry: Any) -> bool:
    return isinstance(entry, datetime | np.timedelta64)


def _is_numeric(value: Any) -> bool:
    """Whether `value` is sure to hold plain numbers, which spares a look at each entry."""
    if isinstance(value, list | tuple):
        return set(map(type, value)) <= {int, float}
    return isinstance(value, Tensor) or getattr(getattr(value, "dtype", None), "kind", "O") in "fiu"


def _entries(value: Any) -> np.ndarray:
    """An array of objects, in which every date is a `datetime` and every duration a `timedelta64`."""
    if not isinstance(value, np.ndarray | np.generic | Tensor) and hasattr(value, "__array__"):
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        # A cast to objects would turn nanoseconds into bare integers.
        return np.fromiter(map(_standard, value.flat), object).reshape(value.shape)
    entries = np.array(value.tolist() if isinstance(value, Tensor | np.ndarray) else value, dtype=object)
    return np.fromiter(map(_standard, entries.flat), object).reshape(entries.shape)


def _standard(entry: Any) -> Any:
    """A date as a `datetime`, a duration as a `timedelta64`, and "not a time" as None. The rest is left alone."""
    entry = getattr(entry, "start_time", entry)  # of a pandas Period
    if isinstance(entry, np.datetime64 | np.timedelta64 | datetime) and entry != entry:
        return None
    if isinstance(entry, np.datetime64):
        return entry.astype("datetime64[us]").item()
    if isinstance(entry, np.timedelta64) and np.datetime_data(entry.dtype)[0] in ("Y", "M"):
        return np.timedelta64(int(entry / np.timedelta64(1, "M") * SECONDS["months"]), "s")
    if isinstance(entry, timedelta):
        return entry.to_timedelta64() if hasattr(entry, "to_timedelta64") else np.timedelta64(entry)
    if isinstance(entry, date):
        return datetime.combine(entry, entry.timetz() if isinstance(entry, datetime) else time())
    if isinstance(entry, str) and "-" in entry:
        with suppress(ValueError):
            return datetime.fromisoformat(entry.strip())
    return entry
