"""The predictive checks pass data that the model gave, and name what is wrong with others."""

import numpy as np
import pytest

import hjsampler as hj
from hjsampler.diagnostics.predictive import predictive_checks
from hjsampler.diagnostics.trials import Candidate

TIMES, NOISE_SD = np.linspace(0.1, 4, 40), 0.2


def solved(values):
    """A level that hardly moves."""
    data = hj.Observations(TIMES, values, NOISE_SD)
    return hj.solve(hj.Problem(hj.Brownian(1, 1e-4), hj.Gaussian([0], 1), (0, 4), data), "riccati")


def failures(values):
    found = predictive_checks(Candidate(solved(values), hj.sample, {"progress": False}), np.random.default_rng(0))
    return {check.name: check for check in found if not check.passed}


@pytest.fixture
def noise():
    return NOISE_SD * np.random.default_rng(0).standard_normal(len(TIMES))


def test_data_of_the_model_pass_with_gaps(noise):
    noise[[3, 17]] = np.nan
    assert not failures(0.5 + noise)


def test_too_much_noise_is_scatter(noise):
    assert "predictive_scatter" in failures(2 * noise)


def test_an_outlier_is_named(noise):
    noise[19] = 6 * NOISE_SD
    assert "t = 2)" in failures(noise)["predictive_outlier"].where


def test_a_trend_that_the_model_lacks_is_a_run_and_fails_the_report(noise):
    values = 0.2 * noise + 1.3 * NOISE_SD * np.sin(np.pi * TIMES / 2)
    assert set(failures(values)) == {"predictive_runs"}
    report = hj.evaluate(solved(values), effort=0.03)
    assert report.cause == "model" and "does not describe the data" in report.verdict
    assert len(report.plot().axes) == 7
