"""What changes the state at an instant: stated events, doses, and the resets that turn a total into an incidence."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.texts import formula_text
from hjsampler.model.clock import dates_or_formulas, is_date_or_duration
from hjsampler.model.doses import Doses
from hjsampler.model.names import by_coordinate, coordinate_index
from hjsampler.model.observations import Observations

MAX_RULES = 1000  # entries of `events`; a schedule with more belongs in the table of data, as doses
# As a formula, 23/03/2020 would be a quotient, and 2020-3-23 a difference.
_DATE_LIKE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d{4}|\d{4}-0\d|\d{4}-1[012]")


@dataclass(frozen=True)
class Rule:
    """One entry of `events`.

    Attributes:
        at: Its first times, as formulas of parameters and inputs.
        every, until: One formula each, if it repeats. The last repeat may fall on `until`.
        coordinates: Those that it sets.
        values: Their new values, as formulas of the state just before.
    """

    at: Expressions
    every: Expressions | None
    until: Expressions | None
    coordinates: tuple[int, ...]
    values: Expressions

    @property
    def formulas(self) -> list[Expressions]:
        return [each for each in (self.at, self.every, self.until, self.values) if each]

    def spec(self, names: Sequence[str]) -> dict[str, Any]:
        """Its entry of `events` as plain text, in which dates have become times."""
        repeats = {key: each.entries[0] for key, each in (("every", self.every), ("until", self.until)) if each}
        new = {names[i]: text for i, text in zip(self.coordinates, self.values.entries, strict=True)}
        return {"at": self.at.entries, **repeats, "set": new}


@dataclass(frozen=True)
class Events:
    """All events of a problem. It is false if there are none.

    Attributes:
        reset: The coordinates that return to 0 after each row of the data.
        lag, bioavailability: One formula for each coordinate, taken at the row of a dose into it.
    """

    rules: tuple[Rule, ...] = ()
    reset: tuple[int, ...] = ()
    doses: Doses | None = None
    lag: Expressions | None = None
    bioavailability: Expressions | None = None

    def __bool__(self) -> bool:
        return bool(self.rules or self.reset or self.doses)

    @property
    def formulas(self) -> list[Expressions]:
        of_doses = [each for each in (self.lag, self.bioavailability) if each]
        return [*(each for rule in self.rules for each in rule.formulas), *of_doses]

    @property
    def is_affine(self) -> bool:
        """Whether each event maps the state linearly, so that a Gaussian law stays Gaussian."""
        return all(rule.values.is_affine for rule in self.rules)


def read_events(stated: Any, data: Observations | None, scope: Mapping[str, Any], as_times: Any) -> Events:
    """The events of a problem's `events` key and of its data.

    Args:
        scope: The keywords of `Expressions` that say what the names mean.
        as_times: Turns a date into a number, as `Problem.as_times` does.
    """
    stated = [stated] if isinstance(stated, Mapping) else stated or []
    if not isinstance(stated, list | tuple):
        raise InputError('events must be a list, as in [{at: 5, set: {x: "x + 1"}}].')
    if len(stated) > MAX_RULES:
        raise InputError(f"events has {len(stated):,} entries; the limit is {MAX_RULES:,}. Use every, or a list in at.")
    rules = tuple(_rule(entry, f"events[{k}]", scope, as_times) for k, entry in enumerate(stated))
    if data is None:
        return Events(rules)
    return Events(
        rules,
        tuple(coordinate_index(name, "coordinate in data.reset", scope["names"]) for name in data.reset),
        data.doses,
        _of_each_coordinate(data.lag, 0, "data.lag", scope),
        _of_each_coordinate(data.bioavailability, 1, "data.bioavailability", scope),
    )


def _free_of_state(entries: list[Any], label: str, scope: Mapping[str, Any]) -> Expressions:
    formulas = Expressions(entries, **scope, label=label)
    if formulas.depends_on_state or len(formulas.shape) != 1:
        raise InputError(f"{label} may hold numbers, parameters and inputs, but not the state.")
    return formulas


def _rule(entry: Any, label: str, scope: Mapping[str, Any], as_times: Any) -> Rule:
    entry = checks.keys(entry, label, ("at", "set"), ("every", "until"))
    if not isinstance(entry["set"], Mapping) or not entry["set"]:
        raise InputError(f'{label}.set must map coordinates to their new values, as in {{x: "x + 1"}}.')
    if "until" in entry and "every" not in entry:
        raise InputError(f"{label}.until goes with every, the time between repeats.")

    def times(key: str) -> Expressions | None:
        if key not in entry:
            return None
        listed, place = dates_or_formulas(entry[key]), f"{label}.{key}"
        if key != "at" and len(listed) != 1:
            raise InputError(f"{place} must be one number or formula.")
        formulas = _free_of_state([_as_time(each, place, as_times) for each in listed], place, scope)
        if formulas.scope.uses("t"):
            raise InputError(f"{place} is a time, so it cannot hold the time t.")
        return formulas

    at = times("at")
    assert at is not None
    new = by_coordinate(entry["set"], f"{label}.set", scope["names"])
    places = [f"{label}.set.{scope['names'][i]}" for i in new]
    values = Expressions(list(map(formula_text, new.values(), places)), **scope, label=f"{label}.set", places=places)
    return Rule(at, times("every"), times("until"), tuple(new), values)


def _as_time(entry: Any, place: str, as_times: Any) -> Any:
    """A date or a duration as a number. Numbers and formulas stay as they are."""
    if isinstance(entry, str) and _DATE_LIKE.fullmatch(entry.strip()):
        raise InputError(f"{place}: {entry!r} looks like a date, but is not one. Write it like 2020-01-31.")
    if not is_date_or_duration(entry):
        return entry
    if not isinstance(time := as_times(entry, place), Tensor):
        raise InputError(f"{place} is a date or a duration, but the data have plain numbers as times. Give a number.")
    return float(time)


def _of_each_coordinate(
    stated: Mapping[str, Any] | None, default: float, label: str, scope: Mapping[str, Any]
) -> Expressions | None:
    if not stated:
        return None
    if not isinstance(stated, Mapping):
        raise InputError(f'{label} must map each coordinate that is dosed to a formula, as in {{gut: "0.5"}}.')
    given, places = by_coordinate(stated, label, scope["names"]), [f"{label}.{name}" for name in scope["names"]]
    return _free_of_state([given.get(i, default) for i in range(scope["dim"])], label, {**scope, "places": places})
