"""The likelihood of many paths at many rows of the data, and posterior draws at those rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem

HELD_VALUES = 2**24  # states that one call of a sampler returns, or that a pool of simulations holds: 128 MB
MIN_DRAWS = 39  # the fewest with which a rank can mark a 95% interval
MIN_ROW_TIMES = 8  # with very many subjects, the draws become fewer before the times do


def data_of(problem: Problem) -> Observations:
    """The data of a problem that is known to have some."""
    assert problem.data is not None
    return problem.data


def subject_count(problem: Problem) -> int:
    """The number of series: 1 for a problem with no subjects."""
    return len(problem.subjects) if problem.subjects else 1


@dataclass(frozen=True)
class RowStates:
    """Paths at some rows of a problem's data, each with its own values of the unknown parameters.

    Attributes:
        rows: Shape `(row,)`: indices into the data, ascending.
        states: Shape `(path, row, dim)`, in float64.
        parameters: Shape `(path,)` each.
    """

    problem: Problem
    rows: Tensor
    states: Tensor
    parameters: Mapping[str, Tensor]

    def of_paths(self, paths: Tensor | slice) -> "RowStates":
        """Only these paths."""
        parameters = {name: value[paths] for name, value in self.parameters.items()}
        return RowStates(self.problem, self.rows, self.states[paths], parameters)

    def of_rows(self, rows: Tensor) -> "RowStates":
        """Only those of its rows that are among `rows`."""
        kept = torch.isin(self.rows, rows)
        if kept.all():
            return self
        return RowStates(self.problem, self.rows[kept], self.states[:, kept], self.parameters)

    def measure(self) -> Tensor:
        """Simulated cells `(path, row, column)`, from torch's global generator. They are NaN where the model fails."""
        if not len(self.rows):
            return self.states.new_zeros(len(self.states), 0, len(data_of(self.problem).columns))
        lost = ~self.states.isfinite().all(2, keepdim=True)
        safe = RowStates(self.problem, self.rows, self.states.where(~lost, 1.0), self.parameters)
        cells = safe._row_by_row(lambda _, *arguments: self.problem.likelihood.sample(*arguments), self.problem)
        return cells.where(~lost, torch.nan)

    def log_likelihood(self, cells: Tensor, measured: Problem) -> Tensor:
        """The log density `(path, row)` of `cells` `(row, column)` or `(path, row, column)`, leaving out NaN.

        Args:
            measured: The problem whose data hold those cells. It has the same rows, and says which are censored.
        """
        if not len(self.rows):
            return self.states.new_zeros(len(self.states), 0)

        def log_prob(part: slice, *arguments: Tensor) -> Tensor:
            return measured.likelihood.log_prob(cells[..., part, :], *arguments)  # type: ignore[arg-type]

        return self._row_by_row(log_prob, measured)

    def _row_by_row(self, function: Callable[..., Tensor], problem: Problem) -> Tensor:
        """`function(part of the rows, y, t, values)`, joined. Formulas take all rows at once, and Python code one."""
        size = len(self.rows) if problem.is_in_formulas else 1
        of_rows, times = problem.row_values(), problem.row_times
        own = {name: value[:, None] for name, value in self.parameters.items()}
        results = []
        for first in range(0, len(self.rows), size):
            part = slice(first, first + size)
            rows = self.rows[part]
            values = {name: value[rows] if value.ndim else value for name, value in of_rows.items()}
            results.append(function(part, self.states[:, part], times[rows], values | own))
        return torch.cat(results, 1)


def noisy_cells(problem: Problem) -> Tensor:
    """The data `(row, column)`, with NaN in place of exact measurements, which have no density."""
    data = data_of(problem)
    return data.values if data.noise_std is None else data.values.where(data.noise_std > 0, torch.nan)


def draws_that_fit(problem: Problem, wanted: int, other_times: int = 0) -> int:
    """How many of the `wanted` draws leave room for `other_times` and the times of a few rows."""
    room = HELD_VALUES // (subject_count(problem) * problem.dim * (other_times + MIN_ROW_TIMES))
    return max(min(wanted, room), MIN_DRAWS)


def rows_to_keep(problem: Problem, draws: int) -> Tensor:
    """The rows with a noisy measurement whose states a result of `draws` paths can hold, from the first on.

    A result has one state at a time, that before any event. So with events, only the first row at a time counts.
    """
    data, times = data_of(problem), problem.row_times
    usable = ~noisy_cells(problem).isnan().all(1)
    if problem.events:
        usable[1:] &= (times.diff() != 0) | (data.subject_of_row.diff() != 0)
    most = max(HELD_VALUES // (subject_count(problem) * draws * problem.dim), MIN_ROW_TIMES)
    first_times = list(dict.fromkeys(times[usable].tolist()))[:most]
    return (usable & torch.isin(times, times.new_tensor(first_times))).nonzero()[:, 0]


def states_at_rows(
    problem: Problem, rows: Tensor, samples: Tensor, times: Sequence[float], parameters: Mapping[str, Tensor]
) -> RowStates:
    """From `samples` `(subject, draw, time, dim)` at `times`, and `parameters` `(subject, draw)` that all share."""
    slots = torch.searchsorted(torch.tensor(times, dtype=torch.float64), problem.row_times[rows])
    states = samples[data_of(problem).subject_of_row[rows], :, slots].transpose(0, 1)
    return RowStates(problem, rows, states.double(), {name: value[0].double() for name, value in parameters.items()})
