"""Simulates every subject of a problem under many values of its unknown parameters."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models
from hjsampler.solvers.timetable import Timetable

STEPS = 1024  # over the span: several times what a fit takes, so that the fit's own steps are put to the test


def simulate_rows(
    problem: Problem, parameters: Mapping[str, Tensor], n: int, times: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """States at the measured rows `(n, row, dim)`, and at `times` `(n, subject, time, dim)`; NaN once they explode."""
    if problem.events or problem.input_table or problem.process.step:
        raise InputError("evaluate does not take events, resets, doses, a table of inputs or process.step.")
    span = problem.end - problem.start
    table = Timetable.of(problem, problem.end, span if problem.process.is_deterministic else span / STEPS, times)
    at_rows = torch.full((n, len(problem.row_times), problem.dim), torch.nan, dtype=torch.float64)
    at_times = at_rows.new_empty(n, len(table.times), len(times), problem.dim)
    for subject, (rows, slots) in enumerate(zip(table.rows, table.slots, strict=True)):
        models = Models(problem, table, torch.full((n,), subject), parameters, at_rows, recurring=True)
        y, since = models.starts(1), 0
        for node in ((rows >= 0) | (slots >= 0)).nonzero()[:, 0].tolist():
            y, since = models.advance(y, node, since), node
            if rows[node] >= 0:
                at_rows[:, rows[node]] = y[:, 0]
            if slots[node] >= 0:
                at_times[:, subject, slots[node]] = y[:, 0]
    return at_rows, at_times
