"""The steps of many subjects side by side, so that one batch can carry them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.model.problem import Problem


@dataclass(frozen=True)
class Timetable:
    """Each subject passes through its own nodes. One with fewer waits at its last, in steps of no length.

    Attributes:
        times: Shape `(subject, node)`, never falling. Rows of the data that share a time have a node each.
        rows: The row of the data that is measured at each node, or -1.
        held: The row whose inputs hold from each node on.
        ranks: How many measured rows of the subject come before each node's.
        slots: The place of each node among the kept times, or -1.
        rounds: The largest number of measured rows that a subject has.
    """

    times: Tensor
    rows: Tensor
    held: Tensor
    ranks: Tensor
    slots: Tensor
    rounds: int

    @classmethod
    def of(cls, problem: Problem, end: float, step: float, kept: Sequence[float] = ()) -> "Timetable":
        """Nodes from the start to `end`, at most `step` apart, through all rows, breaks and `kept` times."""
        data, count = problem.data, len(problem.subjects or [None])
        row_times = problem.row_times.numpy()
        measured = (~data.values.isnan().all(1)).numpy() if data else np.zeros(0, bool)
        firsts = np.searchsorted(data.subject_of_row.numpy() if data else [], np.arange(count + 1))
        shared = np.array([problem.start, end, *kept, *problem.breaks])
        checks.fits_in_memory(80 * count * (end - problem.start) / step, "So many time steps", "Shorten t_span.")
        columns = []
        for first, stop in pairwise(firsts):
            own = row_times[first:stop]
            stops = np.unique(np.concatenate([shared, own]).clip(max=end))
            taken = np.concatenate([[0], np.ceil(np.diff(stops) / step - 1e-9).clip(min=1).cumsum()])
            plain = np.interp(np.arange(taken[-1] + 1), taken, stops)
            rows = first + np.flatnonzero(measured[first:stop] & (own <= end))
            times = np.concatenate([row_times[rows], plain[~np.isin(plain, row_times[rows])]])
            order = times.argsort(kind="stable")
            times, rows = times[order], np.pad(rows, (0, len(times) - len(rows)), constant_values=-1)[order]
            slots = np.full(len(times), -1)
            slots[times.searchsorted(kept, "right") - 1] = np.arange(len(kept))
            columns.append((times, rows, first + (own.searchsorted(times, "right") - 1).clip(min=0), slots))
        length = max(len(column[0]) for column in columns)

        def padded(part: int, fill: float | None) -> Tensor:
            each = [
                np.append(c[part], [c[part][-1] if fill is None else fill] * (length - len(c[part]))) for c in columns
            ]
            return torch.from_numpy(np.stack(each).astype(columns[0][part].dtype))

        rows = padded(1, -1)
        counted = (rows >= 0).cumsum(1)
        return cls(padded(0, None), rows, padded(2, None), counted - 1, padded(3, -1), int(counted.max()))

    def nodes_for(self, rounds: int | None) -> int:
        """How many nodes it takes until every subject has had `rounds` measurements; all for None."""
        if rounds is None or rounds > self.rounds:
            return self.times.shape[1]
        return int(((self.rows >= 0) & (self.ranks < rounds)).any(0).nonzero().max()) + 1
