"""One-step-ahead residuals: how surprising each measurement was, given those before it.

    residual = Phi^-1( P(measurement < its value | earlier measurements) )

with ties, as of counts, broken at random (Dunn and Smyth, 1996). Under a right model they are independent standard
normals, whatever the likelihood.
"""

import warnings

import torch
from torch import Tensor

from hjsampler.errors import HJWarning, InputError
from hjsampler.filters.batch_particle import ParticleFilter
from hjsampler.filters.forward import ForwardPass
from hjsampler.filters.loop import run_filter
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.simulate import batch_step, prior_starts
from hjsampler.solvers.timetable import Timetable

PARTICLES = 4000  # so a residual reaches about 3.7 at most
SUBJECTS_AT_ONCE = 32  # so that their particles stay in the cache


def _residuals(predicted: Tensor, cells: Tensor) -> Tensor:
    """From draws `(..., particle, p)` of the measured `cells` `(..., 1, p)`."""
    below, tied, count = ((predicted < cells).sum(-2), (predicted == cells).sum(-2), (~predicted.isnan()).sum(-2))
    share = (below + torch.rand(below.shape, dtype=torch.float64) * (tied + 1)) / (count + 1)
    return torch.special.ndtri(share.clamp(0.5 / PARTICLES, 1 - 0.5 / PARTICLES)).where(
        ~cells[..., 0, :].isnan(), torch.nan
    )


def one_step_residuals(problem: Problem, end: float) -> Tensor:
    """Shape `(row, column)`, like `problem.data.values`; NaN where nothing was measured, and after `end`."""
    if problem.data is None:
        raise InputError("Residuals need a problem with data.")
    found = torch.full_like(problem.data.values, torch.nan)
    with seeded(0), torch.no_grad(), warnings.catch_warnings(action="ignore", category=HJWarning):
        is_batched = problem.subjects or problem.process.is_deterministic or problem.needs_timetable
        (_in_batches if is_batched else _of_one_series)(problem, end, found)
    if problem.data.censored is not None:  # such a cell has no value to rank
        found[problem.data.censored != 0] = torch.nan
    return found


def _of_one_series(problem: Problem, end: float, found: Tensor) -> None:
    assert problem.data
    forward, values = ForwardPass(problem), problem.row_values()
    y, before = prior_starts(problem, max(PARTICLES, 50 * problem.dim)), problem.start
    for t, rows in problem.data.rows_by_time(problem.row_times):
        if t > end:
            return
        *_, y = forward.advance(y, sorted({before, t}))
        for row in rows:
            own = {name: value[row] if value.ndim else value for name, value in values.items()}
            found[row] = _residuals(problem.likelihood.sample(y, t, own), problem.data.values[row, None])
        y, before = forward.assimilate(y, t), t


def _in_batches(problem: Problem, end: float, found: Tensor) -> None:
    table, resolution = Timetable(problem, end), Resolution(batch_step(problem))
    for subjects in torch.arange(len(table.times)).split(SUBJECTS_AT_ONCE if problem.is_in_formulas else 1):
        models = Models(table, subjects, {}, found[:0], resolution)
        for stop, predicted, _, _ in run_filter(
            ParticleFilter(models, models.starts(PARTICLES)), table.stops_for(subjects)
        ):
            if measured := models.measured(stop):
                which, rows, cells, t, values = measured
                found[rows] = _residuals(problem.likelihood.sample(predicted.y[which], t, values), cells)
