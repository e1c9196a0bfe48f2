"""Many simulations of the model, which give both the data sets and the truths behind them.

A data set is measured on one member of the pool. Given the pool and that data set, the chance that member `j` was the
one is

    w_j = p(data | member j) / sum_k p(data | member k).

So a member that is drawn with these weights is an exact draw of the posterior, however small the pool is. Where one
member has all the weight, this is ordinary simulation-based calibration. Where hundreds share it, one fit is worth
hundreds of trials.
"""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.diagnostics.rows import HELD_VALUES, RowStates, data_of, noisy_cells, subject_count
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size
from hjsampler.solvers.forecast import simulate_rows

SHARES = (0.0, 0.23, 0.5, 0.77, 1.0)  # of the span, at which the states are judged
POOL_SIZE = 100_000  # the influenza data of 14 days leave a few hundred of these in effect
MIN_POOL_SIZE = 64  # however large the data, since each simulated data set needs a member
# One member in this many is a scout: it is never a truth, and only tells how much a data set will be worth. A weight
# for the data set that came from the truths themselves would bias their ranks.
SCOUTS = 4
MAX_JUDGED_SUBJECTS = 100  # of one data set


@dataclass(frozen=True)
class Block:
    """A part of a data set whose posterior does not depend on the rest.

    It is the whole table if unknown parameters tie its subjects together, and else one subject.

    Attributes:
        rows: Those that hold its measurements.
        subject: The one whose states are judged.
    """

    rows: Tensor
    subject: int


@dataclass(frozen=True)
class Truths:
    """Draws of the exact posterior of one block.

    Attributes:
        members: Indices into the pool, with repeats.
        size: Their effective number.
        expected_size: The same, as the scouts foretell it.
    """

    members: Tensor
    size: float
    expected_size: float


class Pool:
    """Draws of the parameters from their priors, each with a path of every subject, from torch's global generator.

    Attributes:
        times: Those at which the states are judged.
        at_rows: The members at all rows of the data.
        at_times: Shape `(member, subject, time, dim)`.
        possible: Shape `(member, subject)`: whether the path stays finite.
    """

    def __init__(self, problem: Problem, effort: float) -> None:
        self.problem = problem
        self.times = [min(problem.start + share * (problem.end - problem.start), problem.end) for share in SHARES]
        rows = torch.arange(len(problem.row_times))
        each = (len(rows) + subject_count(problem) * len(SHARES)) * problem.dim
        size = max(int(min(POOL_SIZE * effort, HELD_VALUES / each)), MIN_POOL_SIZE)
        checks.fits_in_memory(16 * size * each, "Simulating these data", "Evaluate a part of the table.")
        parameters = draw_parameters(problem.parameters, size)
        at_rows, at_times = simulate_rows(problem, parameters, size, self.times)
        self.at_rows = RowStates(problem, rows, at_rows.double(), parameters)
        self.at_times = at_times.double()
        self.possible = self.at_times.isfinite().flatten(2).all(2)
        self.scouts = size // SCOUTS

    def data_set(self, member: int, measured: Tensor) -> Tensor | None:
        """Cells `(row, column)` of one member, where the mask `measured` says; None if the model fails there."""
        cells = self.at_rows.of_paths(slice(member, member + 1)).measure()[0]
        if not (self.possible[member].all() and cells[measured].isfinite().all()):
            return None
        return cells.where(measured, torch.nan)

    def truths(self, measured: Problem, block: Block, member: int | None, count: int) -> Truths | None:
        """`count` draws given the data of `measured`, which came from `member`, or are the real ones for None.

        There are none if no member can have given the data.
        """
        cells = noisy_cells(measured)[block.rows]
        if (cells.isnan() != data_of(measured).values[block.rows].isnan()).any():
            # No other member meets an exact measurement.
            return None if member is None else Truths(torch.full((count,), member), 1.0, 1.0)
        possible = self.possible.all(1) if self.problem.parameters else self.possible[:, block.subject]
        log_weights = self.at_rows.of_rows(block.rows).log_likelihood(cells, measured).sum(1)
        log_weights = log_weights.where(possible & log_weights.isfinite(), -math.inf)
        scouts, others = log_weights[: self.scouts], log_weights[self.scouts :]
        if others.max() == -math.inf:
            return None
        members = torch.multinomial(others.softmax(0), count, replacement=True)
        size = float(effective_size(members.bincount().double().log()))
        beyond_one = (SCOUTS - 1) * (float(effective_size(scouts).nan_to_num(1.0)) - 1)
        return Truths(self.scouts + members, size, 1 / (1 / (1 + beyond_one) + 1 / count))


def with_cells(problem: Problem, cells: Tensor) -> Problem:
    """The same problem, with other measured values `(row, column)` in the same rows."""
    data = copy.copy(data_of(problem))
    data.values = cells
    return problem.with_data(data)


def thinned(problem: Problem, count: int) -> Tensor:
    """A mask `(row, column)` of the measured cells in `count` random rows of each block, but at most in half."""
    measured = ~data_of(problem).values.isnan()
    kept = torch.zeros(len(measured), dtype=torch.bool)
    for rows in _rows_of_blocks(problem):
        kept[rows[torch.randperm(len(rows))[: min(count, math.ceil(len(rows) / 2))]]] = True
    return measured & kept[:, None]


def blocks(problem: Problem) -> list[Block]:
    """The blocks of a data set that are judged. The subject of a block is that of a random measurement."""
    each = _rows_of_blocks(problem)
    subject_of_row = data_of(problem).subject_of_row
    chosen = [each[k] for k in torch.randperm(len(each))[:MAX_JUDGED_SUBJECTS]]
    return [Block(rows, int(subject_of_row[rows[torch.randint(len(rows), ())]])) for rows in chosen]


def _rows_of_blocks(problem: Problem) -> list[Tensor]:
    data = data_of(problem)
    rows = (~data.values.isnan().all(1)).nonzero()[:, 0]
    if problem.parameters:
        return [rows]
    return list(rows.split(data.subject_of_row[rows].unique(return_counts=True)[1].tolist()))
