"""When each event happens, and what each input holds, for many subjects and values of the parameters at once."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from hjsampler.formulas.expressions import Expressions
from hjsampler.model.doses import Doses
from hjsampler.model.events import Rule
from hjsampler.numerics import counted, padded

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem

# What a happening does. The rule `k` of a problem's `events` is the action `RULE + k`.
NOTHING, RESET, CLEAR, BOLUS, INFUSION_ON, INFUSION_OFF, RULE = range(7)
# Happenings at one time come in rising order. A row of the data has its index as its order, and its own clearing and
# dose follow it at once. All else comes after the last row: resets, then doses that were set off earlier, then rules.
ROW_CLEAR, ROW_DOSE = 0.25, 0.5
LATE_RESET, LATE_DOSE, LATE_RULE, LAST = 1e9, 2e9, 3e9, 4e9
MAX_EVENTS = 1_000_000  # with every repeat counted; each is a stop of the solver, as a measurement is
MAX_UNKNOWN_REPEATS = 5000  # where their number depends on unknown parameters, since a whole batch waits for them
ROUNDING = 1e-13  # of the largest time: a computed time that is this close to a stated one is meant to be that one


class Happenings(NamedTuple):
    """The events of each model, in no order. Each part is `(model, happening)`, padded with infinite times.

    Attributes:
        times: NaN where the model has no valid time or amount, as under a negative lag.
        amounts: Of a bolus, or the rate of an infusion, into `coordinates`.
    """

    times: Tensor
    orders: Tensor
    actions: Tensor
    coordinates: Tensor
    amounts: Tensor


def _happenings(
    times: Tensor,
    orders: Tensor | float,
    actions: Tensor | int,
    coordinates: Tensor | int = 0,
    amounts: Tensor | float = 0.0,
) -> Happenings:
    real, whole = torch.zeros_like(times), torch.zeros_like(times, dtype=torch.long)
    return Happenings(times, real + orders, whole + actions, whole + coordinates, real + amounts)


class Schedule:
    """The rows and the events of a problem. A model is a subject's index, with a value of each unknown parameter.

    Attributes:
        rows: Shape `(subject, row)`: each subject's rows of the data, padded with -1.
        tolerance: Times that differ by less than this differ by rounding alone.
    """

    def __init__(self, problem: "Problem") -> None:
        self.problem, self.events, self.count = problem, problem.events, len(problem.subjects or [None])
        self.row_times, self.values = problem.row_times, problem.row_values()
        self.owners = problem.data.subject_of_row if problem.data else torch.zeros(0, dtype=torch.long)
        self.rows = self.by_subject(torch.ones_like(self.owners, dtype=torch.bool))
        self.tolerance = ROUNDING * max(abs(problem.start), abs(problem.end))
        self._distinct_times = self.row_times.unique()
        self._keys = self._key(self.owners, self.row_times)

    def by_subject(self, chosen: Tensor) -> Tensor:
        """The rows in the mask `chosen`, as `(subject, row)`, padded with -1."""
        return padded(self.owners[chosen], chosen.nonzero()[:, 0], self.count, -1)

    def times_of(self, rows: Tensor) -> Tensor:
        """The time of each of `rows`; infinite for -1."""
        return self.row_times[rows].where(rows >= 0, math.inf)

    def _key(self, subjects: Tensor, t: Tensor) -> Tensor:
        """Whole numbers that sort as the pairs (subject, time) do among the rows."""
        rank = torch.searchsorted(self._distinct_times, t.contiguous(), right=True)
        return subjects * (len(self._distinct_times) + 1) + rank

    def held_row(self, subjects: Tensor, t: Tensor) -> Tensor:
        """The last row of each subject up to and at `t`, or else its first. The two arguments broadcast."""
        rows = torch.searchsorted(self._keys, self._key(subjects, t), right=True) - 1
        return rows.maximum(self.rows[subjects, 0])

    def inputs_at(self, subjects: Tensor, t: Tensor) -> dict[str, Tensor]:
        """The inputs that hold just after the times `t`, in the data and in the table of inputs."""
        data, table = self.problem.data, self.problem.input_table
        inputs = table.at(t) if table else {}
        if data and data.inputs:
            rows = self.held_row(subjects, t)
            inputs |= {name: column[rows] for name, column in data.inputs.items()}
        return inputs

    def snapped(self, subjects: Tensor, t: Tensor, marks: Tensor) -> Tensor:
        """`t`, moved onto a row's time or one of the rising `marks` wherever it misses that by rounding alone."""
        near = [marks[(torch.searchsorted(marks, t + self.tolerance, right=True) - 1).clamp(min=0)]]
        if len(self.row_times):
            near.append(self.row_times[self.held_row(subjects, t + self.tolerance)])
        for stated in near:
            t = stated.where((stated - t).abs() <= self.tolerance, t)
        return t

    @property
    def names_read(self) -> set[int | str]:
        """The parameters and inputs on which the times of events, or the amounts of doses, depend."""
        of_rules = [each for rule in self.events.rules for each in (rule.at, rule.every, rule.until)]
        formulas = [each for each in (*of_rules, self.events.lag, self.events.bioavailability) if each]
        return {name for each in formulas for term in each.terms for name in term.reads}

    def happenings(self, subjects: Tensor, parameters: Mapping[str, Tensor]) -> Happenings:
        """The events of the models with these `subjects` and `parameters`, each `(model, 1)`, up to the span's end."""
        parts = [_happenings(torch.zeros(len(subjects), 0, dtype=torch.float64), 0, NOTHING)]
        if self.events.reset:
            parts.append(_happenings(self.times_of(self.rows[subjects[:, 0]]), LATE_RESET, RESET))
        if self.events.doses:
            parts += self._doses(self.events.doses, subjects[:, 0], parameters)
        for k, rule in enumerate(self.events.rules):
            parts.append(_happenings(self._repeats(rule, subjects, parameters), LATE_RULE + k, RULE + k))
        return Happenings(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))

    def _evaluated(self, formulas: Expressions, t: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """Formulas that do not read the state, as `(*t.shape, entry)`."""
        return formulas(t.new_zeros(()).expand(*t.shape, self.problem.dim), t, {**self.values, **values})

    def _repeats(self, rule: Rule, subjects: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The times `(model, repeat)` of a rule. Its formulas see the inputs at the start."""
        problem, start = self.problem, torch.full(subjects.shape, self.problem.start, dtype=torch.float64)
        values = {**self.inputs_at(subjects, start), **parameters}
        first = self._evaluated(rule.at, start, values)[:, 0]
        if rule.every is None:
            return first
        every = self._evaluated(rule.every, start, values)[:, 0]
        until = self._evaluated(rule.until, start, values)[:, 0] if rule.until else start + math.inf
        skipped = ((problem.start - self.tolerance - first) / every).ceil().clamp(min=0)
        counts = ((until.clamp(max=problem.end) + self.tolerance - first) / every).floor() + 1 - skipped
        is_unknown = any(term.reads & parameters.keys() for term in rule.every.terms)
        valid = (every > 0) & (counts.sum(1, keepdim=True) <= (MAX_UNKNOWN_REPEATS if is_unknown else MAX_EVENTS))
        numbers = torch.arange(max(int(counts.where(valid, 0.0).max()), 1))
        times = first[..., None] + every[..., None] * (skipped[..., None] + numbers)
        return times.where(numbers < counts[..., None], math.inf).flatten(1).where(valid, math.nan)

    def _doses(self, doses: Doses, subjects: Tensor, parameters: Mapping[str, Tensor]) -> list[Happenings]:
        """Each dose and repeat, each end of an infusion, and each row that clears the state."""
        in_span = ((self.problem.end - self.row_times) / doses.intervals).nan_to_num(0.0).clamp(min=0) + 1
        dosing_rows, numbers = counted(
            (doses.additional.minimum(in_span.clamp(max=1e9).long()) + 1) * (doses.amounts > 0)
        )
        rows, numbers = (padded(self.owners[dosing_rows], x, self.count, -1)[subjects] for x in (dosing_rows, numbers))
        given, into, rates = self.row_times[rows], doses.coordinates[rows], doses.rates[rows]
        values = {name: value[rows] for name, value in self.values.items() if value.ndim} | dict(parameters)

        def of_dose(formulas: Expressions | None, default: float) -> Tensor:
            if formulas is None:
                return torch.full_like(given, default)
            return self._evaluated(formulas, given, values).gather(-1, into[..., None])[..., 0]

        lags, amounts = of_dose(self.events.lag, 0), doses.amounts[rows] * of_dose(self.events.bioavailability, 1)
        times, is_prompt = given + lags + numbers * doses.intervals[rows], (lags == 0) & (numbers == 0)
        cleared = self._next_clearing(doses)[rows]
        times = times.where(is_prompt | (times < cleared - self.tolerance), math.inf)
        times = times.where((lags >= 0) & (amounts >= 0) & amounts.isfinite(), math.nan).where(rows >= 0, math.inf)
        orders = (rows.double() + ROW_DOSE).where(is_prompt, LATE_DOSE)
        is_infused, clearing = rates > 0, self.by_subject(doses.clears)[subjects]
        parts = [
            _happenings(
                times, orders, torch.where(is_infused, INFUSION_ON, BOLUS), into, rates.where(is_infused, amounts)
            ),
            _happenings(self.times_of(clearing), clearing.double() + ROW_CLEAR, CLEAR),
        ]
        if doses.rates.any():
            ends = (times + amounts / rates).minimum(cleared).where(is_infused & times.isfinite(), math.inf)
            parts.append(_happenings(ends, LAST, INFUSION_OFF, into, rates))
        return parts

    def _next_clearing(self, doses: Doses) -> Tensor:
        """For each row, the time of its subject's next row that clears the state; infinite if none does."""
        clearing = torch.cat([doses.clears.nonzero()[:, 0], torch.tensor([-1])])
        following = clearing[torch.searchsorted(clearing[:-1], torch.arange(len(self.owners)), right=True)]
        return self.times_of(following.where(self.owners[following] == self.owners, -1))
