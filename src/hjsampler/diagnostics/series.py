"""Simulated series with their true paths, on which an amortized network is tested."""

import numpy as np
import torch

from hjsampler.diagnostics.report import Labels
from hjsampler.diagnostics.trials import Candidate, Cases, time_label
from hjsampler.model.observations import Observations
from hjsampler.numerics import seeded
from hjsampler.scores.learned.amortized import AmortizedScore
from hjsampler.scores.learned.series import Example, like
from hjsampler.solvers.simulate import simulate

SHARES = (0.0, 0.23, 0.5, 0.77, 1.0)  # of the span, at which the posteriors are judged
DESIGNS = 20  # sets of measurement times, each shared by many series
SIMULATED_PER_CASE = 5


def _series(score: AmortizedScore, count: int, times: list[float]) -> tuple[np.ndarray, Observations, np.ndarray]:
    """True paths at `times`, one table of series for the first `count` of them, and each series' mean value."""
    problem, example = score.example, Example(score.example)
    drawn = [example.times(score.design.coverage, problem.end) for _ in range(DESIGNS)]
    designs = [torch.from_numpy(each if len(each) else np.array([problem.end])) for each in drawn]
    grid = torch.cat([torch.tensor(times, dtype=torch.float64), *designs])
    paths = simulate(problem.with_data(None), count, grid)
    at_designs, columns = paths[:, len(times) :].split([len(each) for each in designs], 1), []
    for rows, design, states in zip(torch.arange(count).tensor_split(DESIGNS), designs, at_designs, strict=True):
        values, noise = example.measure(states[rows], design)
        kept = example.kept(values)
        kept[:, 0] |= ~kept.any((1, 2))[:, None]  # every series needs a measurement
        cells = values.where(kept, torch.nan), torch.zeros_like(values) if noise is None else noise
        columns.append(
            (design.repeat(len(rows)), *(x.flatten(0, 1) for x in cells), rows.repeat_interleave(len(design)))
        )
    when, values, noise, series = map(torch.cat, zip(*columns, strict=True))
    means = torch.zeros(count, dtype=values.dtype).index_add_(0, series, values[:, 0].nan_to_num()) / series.bincount()
    more = simulate(problem.with_data(None), (SIMULATED_PER_CASE - 1) * count, times)
    table = like(example.data, when, values, noise, series.tolist())
    return torch.cat([paths[:, : len(times)], more]).numpy(), table, means[:, None].numpy()


def series_cases(
    candidate: Candidate, score: AmortizedScore, count: int, draws: int, rng: np.random.Generator
) -> Cases:
    """Whole posteriors of `count` series, measured at times and with gaps like those of the training."""
    problem = score.example
    times = [min(problem.start + share * (problem.end - problem.start), problem.end) for share in SHARES]
    with seeded(int(rng.integers(2**62))):
        truths, table, observed = _series(score, count, times)
    drawn = Candidate(score.given(table), candidate.sampler, candidate.options).draw(
        None, problem.end, times, draws, rng
    )
    return Cases.of(truths, drawn, observed, Labels(list(map(time_label, times)), problem.names), rng)
