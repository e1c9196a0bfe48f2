"""Simulates every subject of a problem under many values of its parameters, with no regard to what was measured."""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.simulate import batch_step
from hjsampler.solvers.step_control import finite_paths
from hjsampler.solvers.timetable import Timetable

ROW_STEPS = 1024  # over the span: several times what a fit takes, so that the fit's own steps are put to the test
AT_ONCE = 2**14  # paths in one batch


def _batches(
    table: Timetable, parameters: Mapping[str, Tensor], n: int, like: Tensor, step: float
) -> Iterator[tuple[int, Tensor, Models]]:
    """Each subject, some of its `n` draws, and their models. `parameters` broadcast against `(subject, draw)`."""
    count = len(table.times)
    is_recurring = count * n >= AT_ONCE
    for subject in range(count):
        for draws in torch.arange(n).split(AT_ONCE):
            own = {name: value.expand(count, n)[subject, draws].double().cpu() for name, value in parameters.items()}
            subjects = torch.full_like(draws, subject)
            yield subject, draws, Models(table, subjects, own, like, Resolution(step), is_recurring)


def simulate_rows(
    problem: Problem, parameters: Mapping[str, Tensor], n: int, times: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """`n` paths from the prior under `parameters` `(n,)`. They are NaN once they explode.

    Returns:
        The states at the measured rows `(n, row, dim)`, and at `times` `(n, subject, time, dim)`.
    """
    table, step = Timetable(problem, problem.end, times), (problem.end - problem.start) / ROW_STEPS
    at_rows = torch.full((n, len(problem.row_times), problem.dim), math.nan, dtype=torch.float64)
    at_times = at_rows.new_empty(n, len(table.times), len(times), problem.dim)
    for subject, draws, models in _batches(table, parameters, n, at_rows[:0], step):
        for stop, y in models.states(models.starts(1)):
            if (row := int(table.rows[subject, stop])) >= 0:
                at_rows[draws, row] = y[:, 0]
            if (slot := int(table.slots[subject, stop])) >= 0:
                at_times[draws, subject, slot] = y[:, 0]
    return at_rows, at_times


def carry_on(
    problem: Problem,
    states: Tensor,
    since: float,
    times: Sequence[float],
    parameters: Mapping[str, Tensor],
    device: torch.device,
) -> Tensor:
    """Continue paths through the problem's events and inputs. Infusions that began earlier go on.

    Args:
        states: Shape `(subject, draw, dim)`: those at `since`, before any event at that time.
        times: Rising, and from `since` to the end of the problem's span.
        parameters: The unknown ones, `(subject, draw)` each.

    Returns:
        Float64 states `(subject, draw, time, dim)` on the host.
    """
    table = Timetable(problem, times[-1], times, start=since, measured=False)
    # The steps suit the posterior's parameters, which may be far from the priors' medians.
    medians = {name: float(draws.median()) for name, draws in parameters.items() if name in problem.parameters}
    typical = problem.with_parameters(medians)
    like = torch.empty(0, dtype=torch.float64, device=device)
    paths = torch.empty(*states.shape[:2], len(times), problem.dim, dtype=torch.float64)
    for subject, draws, models in _batches(table, parameters, states.shape[1], like, batch_step(typical) / 2):
        paths[subject, draws] = models.paths(states[subject, draws]).cpu()
    return finite_paths(paths.flatten(0, 1), times, "forecast paths").view_as(paths)


def after_doses(problem: Problem, row: int, states: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
    """What a row of the data measures, given the `states` `(draw, dim)` that were kept at its time.

    The two differ if an earlier row at the same time gives a dose or clears. `parameters` are `(draw,)` each.
    """
    data = problem.data
    if data is None or data.doses is None:
        return states
    is_beside = (data.subject_of_row == data.subject_of_row[row]) & (data.times == data.times[row])
    if not (is_beside & ((data.doses.amounts > 0) | data.doses.clears))[:row].any():
        return states
    t, place = float(problem.row_times[row]), int(is_beside[:row].sum())
    table = Timetable(problem.with_data(data.select(is_beside)), t, start=t)
    own = {name: draws.double() for name, draws in parameters.items()}
    models = Models(table, torch.zeros(len(states), dtype=torch.long), own, states[:0], Resolution(math.inf))
    return next(y[:, 0] for stop, y in models.states(models.stored(states[:, None])) if table.rows[0, stop] == place)
