"""With nothing unknown, particles reach rare paths, and their early times do not collapse."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj
from hjsampler.errors import HJNotice

pytestmark = pytest.mark.filterwarnings("error::hjsampler.HJWarning", "ignore::hjsampler.errors.HJNotice")


def wells(eps, start, spread, times, values, noise, **data):
    return hj.load_problem({
        "names": ["x", "v"],
        "process": {"drift": ["x - x^3", "-v"], "eps": eps},
        "prior": {"mean": [start, 0], "std": spread},
        "t_span": [0, max(times)],
        "data": {"times": times, "values": values, "noise_std": noise, "matrix": [[1, 0]], **data},
    })  # fmt: skip


def test_auto_finds_a_change_of_wells_that_no_plain_particle_makes():
    """The right values, here and below, are those of the master equation on a fine grid."""
    solution = hj.solve(wells(0.04, -1, 0.1, [2, 4, 6, 8], [-1, -1, 1, 1], 0.4))
    posterior = hj.sample(solution, times=[6, 8], seed=0)
    x = posterior.samples[0, :, :, 0]
    assert float((x[:, 0] > 0).double().mean()) == pytest.approx(0.94, abs=0.025)
    assert float(x[:, 1].mean()) == pytest.approx(0.90, abs=0.03) and float(x[:, 1].std()) == pytest.approx(
        0.19, rel=0.1
    )
    assert float(posterior.log_evidence[0]) == pytest.approx(-16.2, abs=0.2)


def test_auto_reaches_a_far_measurement_and_names_it():
    solution = hj.solve(wells(0.3, 0.2, 0.5, [1, 2, 3], [1, 2.6, 1.1], 0.1))
    with pytest.warns(HJNotice, match="at t = 2 lies far"):
        posterior = hj.sample(solution, times=[2], seed=0)
    x = posterior.samples[0, :, 0, 0]
    assert float(x.mean()) == pytest.approx(2.11, abs=0.01) and float(x.std()) == pytest.approx(0.073, rel=0.1)
    assert float(posterior.log_evidence[0]) == pytest.approx(-31.8, abs=0.2) and not posterior.doubts


def test_one_subject_with_a_rare_path_gets_a_filter_of_its_own():
    values, series = [-1.0] * 38 + [1, 1], np.repeat(range(10), 4)
    problem = wells(0.04, -1, 0.1, [2, 4, 6, 8] * 10, values, 0.4, series=series)
    posterior = hj.sample(hj.solve(problem, "particles"), times=[8], num_samples=1000, seed=0)
    assert posterior.samples[:, :, 0, 0].mean(1).numpy() == pytest.approx([-1] * 9 + [0.9], abs=0.05)
    assert float(posterior.log_evidence[-1]) == pytest.approx(-16.2, abs=0.3)


def test_the_start_of_a_long_series_keeps_its_spread():
    """A random walk's start is Gaussian given the data. Its drift is written so that it does not look linear."""
    rng, times = np.random.default_rng(0), np.arange(1.0, 401)
    values = rng.normal(size=400).cumsum() + 0.3 * rng.normal(size=400)
    problem = hj.load_problem({
        "names": ["x"], "process": {"drift": ["1e-12 * sin(x)"], "eps": 1}, "start": {"x": "normal(0, 2)"},
        "t_span": [0, 400], "data": {"times": times, "values": values, "noise_std": 0.3},
    })  # fmt: skip
    covariance = 4 + np.minimum.outer(times, times) + 0.09 * np.eye(400)
    gain = np.linalg.solve(covariance, np.full(400, 4.0))
    posterior = hj.sample(hj.solve(problem, "particles"), times=[0], num_samples=2000, seed=0)
    start = stats.norm(gain @ values, math.sqrt(4 - 4 * gain.sum()))
    assert stats.kstest(posterior.samples.flatten(), start.cdf).statistic < 0.05
    exact = stats.multivariate_normal.logpdf(values, cov=covariance)
    assert float(posterior.log_evidence[0]) == pytest.approx(exact, abs=0.05)
    assert len(torch.unique(posterior.samples)) > 1000
