"""Notices the measurements that no particle of a batch of filters comes near.

A bootstrap filter cannot find a path that the model takes less often than once in its particles, such as a rare change
of wells. It then settles for paths that fit badly. So each measurement is set against one that is simulated from the
same filtered state:

    score = the mean over particles of min(1, likelihood of the real one / likelihood of the simulated one)

Under a right model, a score below `s` comes with a chance of about `s / 10`.
"""

import math
from collections.abc import Iterable, Iterator

import torch

from hjsampler.errors import warn
from hjsampler.filters.batch_particle import Particles
from hjsampler.filters.forward import OUTLIER_CURE
from hjsampler.filters.loop import Filtered
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models

PARTICLES = 256  # for each row, which give its score to a factor of about two
LEAST_SCORE = 0.01  # over the number of rows, so that one right answer in a thousand is doubted


class Surprise:
    """Gathers the score of each row of the data, over any number of batches."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._sums, self._counts = torch.zeros(2, len(problem.row_times), dtype=torch.float64)

    def watched(
        self, models: Models, results: Iterable[Filtered[Particles, int]]
    ) -> Iterator[Filtered[Particles, int]]:
        """Passes on what a `ParticleFilter` finds."""
        for result in results:
            measured = models.measured(result.stop)
            if measured and self._counts[measured.rows].min() < PARTICLES:
                (which, rows, cells, t, values), likelihood = measured, self.problem.likelihood
                y = result.updated.y[which]
                y = y[:, :: math.ceil(y.shape[1] * len(y) / len(rows.unique()) / PARTICLES)].double()
                simulated = likelihood.sample(y, t, values).where(~cells.isnan(), torch.nan)
                gaps = likelihood.log_prob(cells, y, t, values) - likelihood.log_prob(simulated, y, t, values)
                scores, rows = gaps.clamp(max=0).exp().nan_to_num(0.0).sum(1).cpu(), rows.expand(len(y))
                self._sums.index_add_(0, rows, scores)
                self._counts.index_add_(0, rows, torch.full_like(scores, y.shape[1]))
            yield result

    def warn_if_any(self) -> None:
        data = self.problem.data
        if data is None:
            return
        is_far = self._sums < self._counts * LEAST_SCORE / (self._counts > 0).sum()
        if data.censored is not None:  # A simulated value is no limit, so such a row has no score.
            is_far &= ~data.censored.bool().any(1)
        if not len(rows := is_far.nonzero()[:, 0]):
            return
        first, others = int(rows[0]), f", and {len(rows) - 1} more," * (len(rows) > 1)
        whose = f" of subject {data.subjects[int(data.subject_of_row[first])]!r}" if data.subjects else ""
        warn(
            f"The measurement{whose} at t = {data.times[first]:.10g}{others} fits none of the simulated paths. "
            f"Paths that the model hardly ever takes may explain it, so the result may be wrong. {OUTLIER_CURE}"
        )
