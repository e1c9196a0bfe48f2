"""Notices the measurements that no particle of a batch of filters comes near.

A bootstrap filter cannot find a path that the model takes less often than once in its particles, such as a rare change
of wells. It then settles for paths that fit badly. So each measurement is set against one that is simulated from the
same posterior state:

    score = the mean over states of min(1, likelihood of the real one / likelihood of the simulated one)

Under a right model, a score below `s` comes with a chance of about `s / 10`.
"""

import torch
from torch import Tensor

from hjsampler.errors import notify, warn
from hjsampler.filters.forward import OUTLIER_CURE
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models

LEAST_SCORE = 0.01  # over the number of rows, so that one right answer in a thousand is doubted
ROWS_AT_ONCE = 2**14  # so that their states take a few megabytes


class Surprise:
    """Gathers the score of each row of the data, over any number of batches."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._sums, self._counts = torch.zeros(2, len(problem.row_times), dtype=torch.float64)

    def add(self, models: Models, y: Tensor) -> None:
        """Take in posterior states `y` `(model, round, draw, dim)` at the measurements."""
        rows, ranks = (part.expand(len(models), -1) for part in (models.rows, models.ranks))
        owners, stops = (rows >= 0).nonzero().T
        rows, y, likelihood = rows[owners, stops], y[owners, ranks[owners, stops]], self.problem.likelihood
        groups = torch.arange(len(rows)).split(ROWS_AT_ONCE)
        if not likelihood.is_in_formulas:  # A Python function takes one time.
            groups = tuple((stops == stop).nonzero()[:, 0] for stop in stops.unique())
        for group in groups:
            _, _, cells, t, values = models.measured_in(owners[group], rows[group], stops[group])
            states = y[group].to(cells)
            simulated = likelihood.sample(states, t, values).where(~cells.isnan(), torch.nan)
            gaps = likelihood.log_prob(cells, states, t, values) - likelihood.log_prob(simulated, states, t, values)
            self._sums.index_add_(0, rows[group], gaps.clamp(max=0).exp().nan_to_num(0.0).sum(1).cpu())
            self._counts.index_add_(0, rows[group], states.isfinite().all(2).sum(1).cpu().double())

    def far_rows(self) -> Tensor:
        """The indices of the rows that no path fits."""
        is_far, data = self._sums < self._counts * LEAST_SCORE / (self._counts > 0).sum(), self.problem.data
        if data and data.censored is not None:  # A simulated value is no limit, so such a row has no score.
            is_far &= ~data.censored.bool().any(1)
        return is_far.nonzero()[:, 0]


def tell_of_far_rows(problem: Problem, rows: Tensor, is_guided: bool) -> None:
    """A guide has sought the rare paths, and so leaves no doubt of the answer, but only of the model."""
    if not len(rows) or (data := problem.data) is None:
        return
    first, others = int(rows[0]), f", and {len(rows) - 1} more," * (len(rows) > 1)
    whose = f" of subject {data.subjects[int(data.subject_of_row[first])]!r}" if data.subjects else ""
    subject = f"The measurement{whose} at t = {data.times[first]:.10g}{others}"
    if is_guided:
        notify(f"{subject} lies far from the posterior's paths. Check it, and the model's noise.")
    else:
        warn(
            f"{subject} fits none of the simulated paths. Paths that the model hardly ever takes may explain it, "
            f"so the result may be wrong. {OUTLIER_CURE}"
        )
