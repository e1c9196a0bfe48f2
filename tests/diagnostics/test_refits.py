"""Calibration over simulated data sets passes a right fit, and fails the usual mistakes."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import hjsampler as hj
from hjsampler.diagnostics.refits import ranks
from hjsampler.diagnostics.refits.trial import RefitTrial
from hjsampler.diagnostics.trials import Candidate
from hjsampler.errors import warn
from hjsampler.io.problems import problem_from_sections

OPTIONS = {"device": torch.device("cpu"), "progress": False}
PRIOR_SD, NOISE_SD = 0.5, 1.0


def climbing(values=(0.3, 0.1, 0.6, 0.2)):
    """A line of unknown slope, whose posterior is Gaussian."""
    data = {"times": [0.25, 0.5, 0.75, 1], "values": list(values), "noise_std": NOISE_SD}
    process = {"drift": ["slope"], "eps": 0}
    parameters = {"slope": f"normal(0, {PRIOR_SD})"}
    start = {"mean": [0], "std": 0}
    return problem_from_sections(
        {"process": process, "parameters": parameters, "prior": start, "t_span": [0, 1], "data": data}
    )


def closed_form(prior_sd=PRIOR_SD, width=1.0, weight_of_data=1.0):
    """A sampler for `climbing`, which is exact with these defaults."""

    def sampler(score, y_obs, *, times, num_samples, **options):
        data = score.problem.data
        measured = ~data.values[:, 0].isnan()
        t, values = data.times[measured], data.values[measured, 0]
        precision = 1 / prior_sd**2 + weight_of_data * t @ t / NOISE_SD**2
        mean = weight_of_data * t @ values / NOISE_SD**2 / precision
        slopes = mean + width * torch.randn(1, num_samples, dtype=torch.float64) / precision.sqrt()
        paths = (slopes[..., None] * torch.tensor(times))[..., None]
        nothing = torch.full((1, 1), torch.nan)
        return hj.Posterior(paths, torch.tensor(times), nothing, 1.0, nothing[0], ("y0",), parameters={"slope": slopes})

    return sampler


class Unsolved(hj.Score):
    """Stage 1 costs nothing, since `closed_form` reads only the data."""

    method = "unsolved"

    def __init__(self, problem):
        self.problem = problem

    def at(self, t, like):
        raise NotImplementedError


def failed(checks):
    return {check.name for check in checks if not check.passed}


@pytest.fixture(scope="module")
def trial():
    return RefitTrial(Unsolved(climbing()), 0, 0.1, 0.5, False)


def test_an_exact_sampler_passes(trial):
    found = trial.calibration(Candidate(trial.score, closed_form(), OPTIONS))
    assert len(found) == 10 and not failed(found)
    assert trial.visible_shift < 0.3


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        ({"prior_sd": 1e3}, {"ranks_thinned", "shift_whole"}),
        ({"width": 0.5}, {"spread_real", "spread_whole", "spread_thinned", "ranks_whole"}),
        ({"width": 1.5}, {"spread_whole", "spread_thinned"}),
        ({"weight_of_data": 0.0}, {"shift_whole"}),
    ],
)
def test_a_dropped_prior_a_wrong_spread_and_ignored_data_fail(trial, mistake, expected):
    assert expected <= failed(trial.calibration(Candidate(trial.score, closed_form(**mistake), OPTIONS)))


def test_fits_that_warn_are_not_counted_as_tested(trial):
    def doubtful(*arguments, **options):
        warn("This may be wrong.")
        return closed_form()(*arguments, **options)

    with pytest.warns(hj.HJWarning):  # of the real data
        found = trial.calibration(Candidate(trial.score, doubtful, OPTIONS))
    assert failed(found) == {"unfitted_whole", "unfitted_thinned"}
    assert "This may be wrong." in trial.notes[0]


def test_unknown_parameters_are_evaluated_from_end_to_end(tmp_path):
    def halved(*arguments, **options):
        right = hj.sample(*arguments, **options)
        samples, slope = right.samples, right.parameters["slope"]
        slope = (slope + slope.mean()) / 2
        return replace(right, samples=(samples + samples.mean(1, keepdim=True)) / 2, parameters={"slope": slope})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HJWarning)
        score = hj.solve(climbing(), effort=0.3)
    state = torch.get_rng_state()
    report = hj.evaluate(score, sampler=halved, effort=0.1, progress=False)
    assert torch.equal(state, torch.get_rng_state())
    assert report.cause == "sampler" and "spread_whole" in failed(report.checks)  # so the built-in one passed
    assert len(report.plot(tmp_path / "report.png").axes) == 8
    assert report.to_dict()["passed"] is False


def test_subjects_pass_and_fail_when_they_are_mixed_up():
    times, labels = [0.5, 1.0] * 3, list("aabbcc")
    data = hj.Observations(times, [0.4, 0.9, -1.0, -0.6, 0.1, 0.3], 0.3, series=labels)
    score = hj.solve(hj.Problem(hj.Brownian(1, 0.5), hj.Gaussian([0], 1), (0, 1), data))
    report = hj.evaluate(score, effort=0.3, progress=False)
    assert report.passed and "predictive_outlier" in {check.name for check in report.checks}

    def rolled(*arguments, **options):
        return hj.sample(*arguments, **options).samples.roll(1, 0)

    assert hj.evaluate(score, sampler=rolled, effort=0.1, progress=False).cause == "sampler"


def test_ranks_of_right_draws_are_standard_normal_despite_ties():
    rng = np.random.default_rng(0)
    truths, draws = (rng.poisson(0.7, (4000, 1)).astype(float) for _ in range(2))
    z = np.sort(ranks.normal_scores(truths, draws, np.zeros(1), rng)[:, 0])
    assert np.abs(norm.cdf(z) - np.linspace(0, 1, len(z))).max() < 1.95 * np.sqrt(2 / len(z))  # Smirnov's, at 0.1%
