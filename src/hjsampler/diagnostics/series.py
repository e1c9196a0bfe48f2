"""Simulated series with their true paths and parameters, on which an amortized network is tested."""

import numpy as np
import torch

from hjsampler.diagnostics.report import Labels
from hjsampler.diagnostics.trials import Candidate, Cases, time_label
from hjsampler.methods.amortized.population import Cohort
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.methods.amortized.series import Example, like
from hjsampler.model.observations import Observations
from hjsampler.numerics import seeded

SHARES = (0.0, 0.23, 0.5, 0.77, 1.0)  # of the span, at which the posteriors are judged
DESIGNS = 20  # sets of measurement times, each shared by many series
SIMULATED_PER_CASE = 5  # series that are simulated for each one that is judged


def _simulated(score: AmortizedScore, count: int, times: np.ndarray, designs: list[np.ndarray]) -> Cohort:
    host = torch.empty(0, dtype=torch.float64)
    return score.population().drawn(score.example.prior, times, score.from_priors(count), designs, host, count)


def _truths(score: AmortizedScore, cohort: Cohort, slots: np.ndarray) -> np.ndarray:
    """Shape `(path, time, dim + unknown)`: an unknown parameter is judged as one more coordinate."""
    states = cohort.states[slots]
    constant = [cohort.parameters[name].expand(len(slots), -1)[..., None] for name in score.problem.parameters]
    return torch.cat([states, *constant], -1).transpose(0, 1).numpy()


def _measured(
    score: AmortizedScore, cohort: Cohort, grid: np.ndarray, designs: list[np.ndarray]
) -> tuple[Observations, np.ndarray]:
    """One table of the series of `cohort`, whose states are at the times `grid`, and each series' mean value."""
    example, count, columns = Example(score.example), cohort.states.shape[1], []
    for paths, design in zip(torch.arange(count).chunk(len(designs)), designs, strict=True):
        cells, times = (torch.from_numpy(grid.searchsorted(design))[None], paths[:, None]), torch.from_numpy(design)
        given = {name: value[paths, None] for name, value in cohort.parameters.items()}
        values, noise = example.measure(cohort.states[cells], times, given | score.inputs.named(cohort.inputs[cells]))
        kept = example.kept(values)
        kept[:, 0] |= ~kept.any((1, 2))[:, None]  # every series needs a measurement
        rows = values.where(kept, torch.nan), torch.zeros_like(values) if noise is None else noise, cohort.inputs[cells]
        columns.append(
            (times.repeat(len(paths)), *(x.flatten(0, 1) for x in rows), paths.repeat_interleave(len(times)))
        )
    when, values, noise, inputs, series = map(torch.cat, zip(*columns, strict=True))
    means = torch.zeros(count, dtype=values.dtype).index_add_(0, series, values[:, 0].nan_to_num()) / series.bincount()
    assert score.example.data
    table = like(score.example.data, when, values, noise, series.tolist(), score.inputs.named(inputs))
    return table, means[:, None].numpy()


def series_cases(candidate: Candidate, count: int, draws: int, rng: np.random.Generator) -> Cases:
    """Whole posteriors of about `count` series like those of the training; with no data, of exact observations."""
    score = candidate.score
    assert isinstance(score, AmortizedScore)
    problem, count = score.example, count - count % DESIGNS
    times = [min(problem.start + share * (problem.end - problem.start), problem.end) for share in SHARES]
    with seeded(int(rng.integers(2**62))):
        drawn = [Example(problem).times(score.design.coverage, problem.end) for _ in range(DESIGNS)]
        designs = [each if len(each) else np.array([problem.end]) for each in drawn]
        grid = np.unique(np.concatenate([times, *designs]))
        cohort, slots = _simulated(score, count, grid, designs), grid.searchsorted(times)
        # Inputs change at the rows, so only with those do the further paths need the whole grid.
        coarse = grid if score.inputs else np.array(times)
        more = _simulated(score, (SIMULATED_PER_CASE - 1) * count, coarse, designs)
        truths = np.concatenate([_truths(score, cohort, slots), _truths(score, more, coarse.searchsorted(times))])
        if problem.data:
            table, observed = _measured(score, cohort, grid, designs)
            score, y_obs = score.given(table), None
            score.simulated = True
        else:
            y_obs, truths, times = cohort.states[-1].numpy(), truths[:, :-1], times[:-1]
            observed = y_obs[:, :1]
    found = Candidate(score, candidate.sampler, candidate.options).draw(y_obs, problem.end, times, draws, rng)
    labels = Labels(list(map(time_label, times)), (*problem.names, *score.problem.parameters))
    return Cases.of(truths, found, observed, labels, rng)
