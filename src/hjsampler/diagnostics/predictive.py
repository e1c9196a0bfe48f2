"""Whether the fitted model could have given the real data: a posterior predictive check.

Under each posterior draw, the measurements are simulated again. For a discrepancy `T`, the check's figure is

    p = P( T(replicated data, draw) >= T(real data, draw) )

(Gelman, Meng and Stern, 1996). The data are used twice, so a right model has a small `p` less often than a uniform
number is small. A failure is thus strong evidence against the model, and a pass is weak evidence for it.
"""

import numpy as np
import torch
from torch import Tensor

from hjsampler.diagnostics.report import FALSE_ALARM, Check
from hjsampler.diagnostics.rows import RowStates, data_of, draws_that_fit, noisy_cells, rows_to_keep, states_at_rows
from hjsampler.diagnostics.trials import Candidate
from hjsampler.numerics import seeded

DRAWS = 2000  # enough that a share of `FALSE_ALARM` is several of them
SHOWN_DRAWS = 200  # whose discrepancies the report keeps for its picture


def predictive_checks(candidate: Candidate, rng: np.random.Generator) -> list[Check]:
    """Too much scatter, an outlier, and runs on one side of the fit. There are none if all measurements are exact."""
    problem = candidate.score.problem
    count = draws_that_fit(problem, DRAWS)
    rows = rows_to_keep(problem, count)
    if not len(rows):
        return []
    times = problem.row_times[rows].unique().tolist()
    drawn = candidate.call(None, problem.end, times, count, rng)
    with seeded(int(rng.integers(2**62))):
        return _checks(states_at_rows(problem, rows, drawn.samples, times, drawn.parameters))


def _checks(draws: RowStates) -> list[Check]:
    problem, rows = draws.problem, draws.rows
    real = noisy_cells(problem)[rows]
    replicated = draws.measure().where(~real.isnan(), torch.nan)
    both = torch.stack([real.expand_as(replicated), replicated])
    surprise = _surprise(draws, both)
    row, column = divmod(int(surprise[0].mean(0).argmax()), real.shape[1])
    data = data_of(problem)
    worst_cell = data.place(int(rows[row]), data.columns[column])
    worst_column = f"most in {data.columns[int(surprise[0].mean(0).sum(0).argmax())]!r}"
    found = [
        _check("scatter", "as far from the fit", surprise.sum((2, 3)), worst_column),
        _check("outlier", "with a cell as far from the fit", surprise.amax((2, 3)), worst_cell),
    ]
    runs = _runs(_sides(both), data.subject_of_row[rows])
    in_column = f"most in {data.columns[int(runs[0].mean(0).argmax())]!r}"
    return [*found, _check("runs", "with such runs on one side of the fit", runs.sum(2), in_column)]


def _surprise(draws: RowStates, both: Tensor) -> Tensor:
    """Minus the log density of each cell, less its mean over the replicates. Shape `(2, draw, row, column)`."""
    each = torch.zeros_like(both)
    columns = torch.arange(both.shape[-1])
    for which, cells in enumerate(both):
        for column in columns if _columns_are_separate(draws) else columns[:1]:
            alone = cells.where(columns == column, torch.nan) if _columns_are_separate(draws) else cells
            each[which, ..., column] = -draws.log_likelihood(alone, draws.problem)
    usual = each[1].where(each[1].isfinite(), torch.nan).nanmean(0).nan_to_num()
    return each - usual


def _columns_are_separate(draws: RowStates) -> bool:
    """Python code may give a joint law of a row, which cannot leave out a cell."""
    return draws.problem.likelihood.is_in_formulas


def _sides(both: Tensor) -> Tensor:
    """Each cell as the normal quantile of its rank among the replicates; 0 where nothing was measured."""
    ordered = both[1].movedim(0, -1).nan_to_num(torch.inf).sort().values.contiguous()
    cells = both.flatten(0, 1).movedim(0, -1).contiguous()
    middle = (torch.searchsorted(ordered, cells) + torch.searchsorted(ordered, cells, right=True) + 1) / 2
    scores = torch.special.ndtri(middle.double() / (ordered.shape[-1] + 1)).where(~cells.isnan(), 0.0)
    return scores.movedim(-1, 0).unflatten(0, both.shape[:2])


def _runs(sides: Tensor, subject_of_row: Tensor) -> Tensor:
    """The sum of products of successive cells of one subject and column, `(2, draw, column)`."""
    sums = []
    for column in sides.unbind(-1):
        measured = (column != 0).flatten(0, 1).any(0)
        own, same_subject = column[..., measured], subject_of_row[measured].diff() == 0
        sums.append((own[..., 1:] * own[..., :-1] * same_subject).sum(-1))
    return torch.stack(sums, -1)


def _check(name: str, what: str, discrepancies: Tensor, where: str) -> Check:
    """From the discrepancies `(2, draw)` of the real data and of the replicates."""
    real, replicated = discrepancies
    share = (int((~(replicated < real)).sum()) + 1) / (len(real) + 1)
    title = f"The model: share of replicated data sets {what}"
    shown = discrepancies[:, :: max(len(real) // SHOWN_DRAWS, 1)].tolist()
    details = {"draws": len(real), "real": shown[0], "replicated": shown[1]}
    return Check(f"predictive_{name}", title, share, FALSE_ALARM, 1.0, where, details)
