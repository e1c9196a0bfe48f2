"""All that happens to each model of a batch at a known time."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.formulas.breaks import Times, find_breaks, find_own_breaks, switches_of
from hjsampler.formulas.expressions import Expressions
from hjsampler.model.problem import Problem
from hjsampler.model.schedule import Happenings, Schedule
from hjsampler.numerics import counted, lexical_order, padded
from hjsampler.solvers.route import Route, Stops, route_through

# The order of the stops that are no rows of the data. All come before the rows and the events at their time.
START, OBSERVED, KEPT = -3.0, -2.0, -1.0
MAX_OWN_BREAKS = (
    5000  # that depend on unknown parameters. A candidate with more is lost, so that the rest need not wait.
)
STEP_SLACK = 1e-6  # a gap may be this much longer than a whole number of `process.step`


class Timetable:
    """The *stops* of each subject, at which a filter acts, and the `route` on which each model travels between them.

    A subject's stops are its start, its measured rows and the kept times. One with fewer stops waits at its last.

    Args:
        end: Later rows are left out.
        kept: The times at which states are wanted.
        start: If it is later than the problem's. The state there is the one before any event at that time.
        measured: Whether the rows of the data are stops. They give their inputs, doses and resets in any case.
        observed: Whether there is a stop at `end` for a `y_obs`.

    Attributes:
        times: Shape `(subject, stop)`, never falling.
        rows: The row of the data that is measured at each stop, or -1.
        ranks: How many measured rows of the subject come before each stop's.
        slots: The place of each stop among the kept times, or -1.
        rounds: The largest number of measured rows that a subject has.
        observed_stop: The stop of the `y_obs`, if there is one.
    """

    def __init__(
        self,
        problem: Problem,
        end: float,
        kept: Sequence[float] = (),
        *,
        start: float | None = None,
        measured: bool = True,
        observed: bool = False,
    ) -> None:
        self.problem, self.schedule, self.kept = problem, Schedule(problem), list(kept)
        self.start, self.end = problem.start if start is None else start, end
        schedule, count = self.schedule, self.schedule.count
        is_stop = (schedule.row_times <= end) & measured
        rows = schedule.by_subject(is_stop & ~problem.data.values.isnan().all(1) if problem.data else is_stop)
        checks.fits_in_memory(80 * count * (len(kept) + rows.shape[1]), "So many times", "Keep fewer.")

        shared = [
            (self.start, START, -1),
            *[(end, OBSERVED, -1)] * observed,
            *((t, KEPT, k) for k, t in enumerate(kept)),
        ]
        times, orders, slots = torch.tensor(shared, dtype=torch.float64).expand(count, -1, -1).unbind(-1)
        times, orders = torch.cat([times, schedule.times_of(rows)], 1), torch.cat([orders, rows], 1)
        slots = torch.cat([slots.long(), torch.full_like(rows, -1)], 1)
        order, self._lengths = lexical_order(times, orders), times.isfinite().sum(1)
        self.slots, self.rows = slots.gather(1, order), orders.long().clamp(min=-1).gather(1, order)
        waiting = order.gather(1, torch.arange(order.shape[1]).minimum(self._lengths[:, None] - 1))
        self.times, self._orders = times.gather(1, waiting), orders.gather(1, waiting)
        self.ranks, self.rounds = (self.rows >= 0).cumsum(1) - 1, rows.shape[1]
        self.observed_stop = int((self._orders[0] == OBSERVED).nonzero()[0]) if observed else None

    def stops_for(self, subjects: Tensor, rounds: int | None = None) -> range:
        """The stops until each of `subjects` has had `rounds` measurements; all of theirs for None."""
        if rounds is None or rounds > self.rounds:
            return range(int(self._lengths[subjects].max()))
        is_needed = ((self.rows[subjects] >= 0) & (self.ranks[subjects] < rounds)).any(0)
        return range(max(is_needed.nonzero()[:, 0].tolist(), default=0) + 1)

    def measured_at(self, subject: int, rank: int) -> int | None:
        """The row of a subject's measurement number `rank`; None past its last."""
        rows = self.rows[subject][self.rows[subject] >= 0]
        return int(rows[rank]) if rank < len(rows) else None

    @cached_property
    def _formulas(self) -> list[Expressions]:
        """Those that can have breaks. A process that is defined by its steps sees no time between them."""
        process = self.problem.varied_process
        return [] if process.step else [each.formulas for each in process.coefficients if each.formulas]

    @cached_property
    def timing_names(self) -> set[int | str]:
        """The parameters and inputs that decide a route."""
        of_switches = (name for each in self._formulas for _, term in switches_of(each) for name in term.reads)
        return {*of_switches, *self.schedule.names_read}

    def route(self, subjects: Tensor, parameters: Mapping[str, Tensor]) -> Route:
        """For the models with these `subjects` and `parameters`, each `(model,)`. It has one row if all share it."""
        timing = {name: value[:, None] for name, value in parameters.items() if name in self.timing_names}
        if timing:
            return self._route(subjects[:, None], timing)
        return self._of_subjects.select(subjects[:1] if bool((subjects == subjects[0]).all()) else subjects)

    @cached_property
    def _of_subjects(self) -> Route:
        return self._route(torch.arange(self.schedule.count)[:, None], {})

    def _route(self, subjects: Tensor, parameters: Mapping[str, Tensor]) -> Route:
        problem, schedule = self.problem, self.schedule
        marks = torch.tensor(
            [problem.start, self.start, *self.kept, self.end, problem.end], dtype=torch.float64
        ).unique()
        happenings = schedule.happenings(subjects, parameters)
        is_lost = happenings.times.isnan().any(1)
        times = schedule.snapped(subjects, happenings.times.nan_to_num(math.inf, math.inf, -math.inf), marks)
        happenings = happenings._replace(times=times)
        if problem.varied_process.step:
            # Such a process stands still between two steps, so a stop sees the state that the last one left.
            plain = self._euler_steps(subjects, happenings.times, problem.varied_process.step)
        else:
            plain, is_too_many = self._breaks(subjects, parameters)
            is_lost = is_lost | is_too_many
        # Parameters that could move a break often do not, as in a slow `exp(-k * t)`. One row then serves all models.
        if all(bool((part == part[:1]).all()) for part in (subjects, plain, is_lost, *happenings)):
            subjects, plain, is_lost = subjects[:1], plain[:1], is_lost[:1]
            happenings = Happenings(*(part[:1] for part in happenings))
        reached = times = self.times[subjects[:, 0]]
        if problem.varied_process.step:
            reached = plain.gather(1, torch.searchsorted(plain, times + schedule.tolerance, right=True) - 1)
        orders = self._orders[subjects[:, 0]]
        return route_through(schedule, subjects, Stops(times, orders, reached), happenings, plain, is_lost)

    def _euler_steps(self, subjects: Tensor, event_times: Tensor, step: float) -> Tensor:
        """The ends `(model, step)` of the fewest equal steps in each gap between rows and events, padded with inf."""
        problem, schedule = self.problem, self.schedule
        checks.fits_in_memory(
            200 * len(subjects) * (problem.end - problem.start) / step, "So many steps", "Raise process.step."
        )
        ends = torch.tensor(problem.t_span, dtype=torch.float64).expand(len(subjects), -1)
        anchors = torch.cat([ends, schedule.times_of(schedule.rows[subjects[:, 0]]), event_times], 1)
        anchors = anchors.clamp(*problem.t_span).sort(1).values
        gaps = anchors.diff(dim=1)
        counts = (gaps / step / (1 + STEP_SLACK)).ceil().long().flatten()
        gap, number = counted(counts)
        owners = gap // gaps.shape[1]
        times = anchors[:, :-1].flatten()[gap] + gaps.flatten()[gap] * number / counts[gap]
        if problem.input_table:  # A step that starts at a row of the table must see that row.
            times = schedule.snapped(subjects[owners, 0], times, problem.input_table.times)
        return torch.cat([padded(owners, times, len(subjects), math.inf), ends[:, 1:]], 1).sort(1).values

    def _breaks(self, subjects: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The times `(model, break)` at which the process jumps or turns, and a mask of the models with too many."""
        of_data = list(self.problem.data.inputs) if self.problem.data else []
        shared = torch.tensor(self._shared_breaks(frozenset([*parameters, *of_data])), dtype=torch.float64)
        known = torch.cat([shared.expand(len(subjects), -1), self._input_changes[subjects[:, 0]]], 1)
        if parameters and self.schedule.count > 1 and not any(switches_of(each, of_data) for each in self._formulas):
            # All subjects have the same breaks under one candidate, so those are sought once.
            distinct, places = torch.cat([*parameters.values()], 1).unique(dim=0, return_inverse=True)
            own = dict(zip(parameters, distinct.split(1, 1), strict=True))
            found = self._own_breaks(subjects[:1].expand(len(distinct), 1), own, shared.expand(len(distinct), -1))
            times, is_too_many = (part[places] for part in found)
        else:
            times, is_too_many = self._own_breaks(subjects, parameters, known)
        return torch.cat([known, times], 1), is_too_many

    def _own_breaks(self, subjects: Tensor, parameters: Mapping[str, Tensor], times: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `_breaks` that depend on parameters or on inputs of the data, and lie between the known `times`."""
        schedule, count = self.schedule, len(subjects)
        own_names = [*parameters, *(self.problem.data.inputs if self.problem.data else ())]
        parts, is_too_many = [times[:, :0]], torch.zeros(count, dtype=torch.bool)

        def values(owners: Tensor, t: Tensor) -> dict[str, Tensor]:
            own = {name: value[owners, 0] for name, value in parameters.items()}
            return {**schedule.values, **schedule.inputs_at(subjects[owners, 0], t), **own}

        for formulas in self._formulas:
            if self.end > self.start and switches_of(formulas, own_names):
                known = Times(torch.arange(count)[:, None].expand_as(times), times)
                known = known.select((times >= self.start) & (times <= self.end))
                limit = MAX_OWN_BREAKS if parameters else 20 * MAX_OWN_BREAKS
                found, given_up = find_own_breaks(formulas, own_names, known, values, limit)
                parts.append(padded(found.owners, found.t, count, math.inf))
                is_too_many |= given_up
        return torch.cat(parts, 1), is_too_many

    @cached_property
    def _input_changes(self) -> Tensor:
        """The times `(subject, row)` of the rows in which an input of the data changes, padded with inf."""
        is_change = torch.zeros_like(self.schedule.owners, dtype=torch.bool)
        for column in self.problem.data.inputs.values() if self.problem.data else ():
            is_change[1:] |= column.diff() != 0
        return self.schedule.times_of(self.schedule.by_subject(is_change))

    @cached_property
    def _searched(self) -> dict[frozenset[str], list[float]]:
        return {}

    def _shared_breaks(self, own_names: frozenset[str]) -> list[float]:
        """Both ends, and the breaks that depend on none of `own_names`."""
        if own_names not in self._searched:
            problem, table = self.problem, self.problem.input_table
            stated = [*problem.varied_process.declared_breaks, *(table.changes() if table else ())]
            known = [self.start, *sorted(t for t in stated if self.start < t < self.end), self.end]
            searched = self._formulas if self.end > self.start else []
            found = (find_breaks(formulas, known, problem.context.at, own_names) for formulas in searched)
            self._searched[own_names] = sorted(set(known).union(*found))
        return self._searched[own_names]
