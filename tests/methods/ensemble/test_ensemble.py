"""The ensemble score and its filters, against exact answers."""

import math

import numpy as np
import pytest
import torch
from helpers import GeometricScore, floor, normal_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.diagnostics.comparison import relative_distances
from hjsampler.diagnostics.references import reference_for
from hjsampler.filters.em import fit_mixture
from hjsampler.filters.forward import filtered
from hjsampler.filters.updates import FILTERS
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.spec import build_problem

EFFORT = 0.25
A, SIGMA = torch.tensor([[0.0, 1.0], [-1.0, -0.3]], dtype=torch.float64), [[0.0], [1.0]]
PRIOR = hj.GaussianMixture([0.3, 0.7], [[-1.5, 0], [1, 0.5]], [0.1 * np.eye(2), 0.2 * np.eye(2)])


def oscillators(data=None):
    """One written so that nothing can tell that it is linear, and the same for the reference."""
    disguised = hj.SDE(lambda y, t: y @ A.T.to(y), 2, 0.3, SIGMA)
    return [hj.Problem(process, PRIOR, (0, 2), data) for process in (disguised, hj.LinearSDE(A, 0.3, sigma=SIGMA))]


@pytest.fixture(scope="module")
def once():
    problem, linear = oscillators()
    return hj.solve(problem, effort=EFFORT), linear


@pytest.mark.parametrize(
    ("y_obs", "t_obs", "noise"), [([0.2, -0.4], 2, 0), ([0.2, None], 1.3, 0), ([0.2, -0.4], 2, 0.3)]
)
def test_observations_of_a_singular_process(once, y_obs, t_obs, noise):
    score, linear = once
    assert score.method == "ensemble"
    times = [0, 0.4, 1.0, t_obs - 0.05]
    draws = hj.sample(score, y_obs, t_obs=t_obs, obs_noise=noise, times=times, seed=0).samples[0].numpy()
    exact = reference_for(linear).draw(y_obs, t_obs, times, 40_000, obs_noise=noise)
    assert relative_distances(draws, exact).max() < 0.06
    # Whole paths, not only their marginals.
    assert np.diff(draws, axis=1).std(0) == pytest.approx(np.diff(exact, axis=1).std(0), rel=0.06)


def test_its_score(once):
    score, linear = once
    exact = hj.solve(linear, "riccati")
    y = exact.draw_marginal(2000, 0.7)
    assert (score(y, 0.7) - exact(y, 0.7)).norm() < 0.15 * exact(y, 0.7).norm()


@pytest.mark.parametrize(("noise", "reweight"), [(0.3, False), (1e-4, False), (0.3, True)])
def test_a_series_with_a_forecast_is_saved_and_loaded(tmp_path, noise, reweight):
    problem, linear = oscillators(hj.Observations([0.3, 0.8, 1.2], [1.1, 1.0, 0.7], noise, [[1, 0]]))
    hj.save(hj.solve(problem, "ensemble", effort=EFFORT), tmp_path / "score.ckpt")
    times, reference = [0, 0.5, 1, 2], reference_for(linear)
    posterior = hj.sample(hj.load(tmp_path / "score.ckpt", problem), times=times, seed=0, reweight=reweight)
    assert relative_distances(posterior.samples[0].numpy(), reference.draw(None, None, times, 40_000)).max() < 0.07
    assert float(posterior.log_evidence) == pytest.approx(reference.log_evidence(), abs=0.15)


def test_noise_that_grows_with_the_state():
    score = hj.solve(GeometricScore.problem, "ensemble", effort=EFFORT)
    draws = hj.sample(score, 1.5, times=[0], seed=0).samples.flatten()
    assert normal_error(draws.log(), *GeometricScore.log_posterior(1.5)) < 0.05


@pytest.mark.parametrize("method", ["auto", "ensemble"])
def test_a_square_root_process_that_touches_zero(method):
    problem = build_problem({
        "process": {"drift": ["0.04 - y"], "sigma": [["0.3 * sqrt(y)"]], "eps": 1},
        "prior": {"kind": "lognormal", "mean": [math.log(0.04)], "std": 0.3},
        "bounds": {"y": [0, None]},
        "t_span": [0, 1],
    })  # fmt: skip
    draws = hj.sample(hj.solve(problem, method, effort=EFFORT), 0.02, times=[0, 0.5, 0.9], seed=0).samples[0]
    start, c = np.linspace(1e-3, 0.2, 2000), 2 / (0.09 * (1 - math.exp(-1)))
    law = stats.lognorm.pdf(start, 0.3, scale=0.04) * stats.ncx2.pdf(2 * c * 0.02, 0.16 / 0.09, 2 * c * start / math.e)
    exact = np.interp((np.arange(10_000) + 0.5) / 10_000, law.cumsum() / law.sum(), start)
    assert draws.min() >= 0
    assert np.abs(np.sort(draws[:, 0, 0]) - exact).mean() < 0.05 * exact.std()


@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_conditions_the_state_and_its_past(name):
    noise = 1.0 if name == "bootstrap" else 0.01
    problem = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 1))
    earlier = torch.randn(20_000, 1, dtype=torch.float64)
    pairs = torch.cat([earlier + torch.randn_like(earlier), earlier], 1)
    measurement = LinearMeasurement(*(torch.tensor(x, dtype=torch.float64) for x in ([[1]], [2.5], [noise])))
    update, total = FILTERS[name](problem, pairs, measurement), 2 + noise**2
    later, earlier = update.resampled().T
    assert normal_error(later, 5 / total, math.sqrt(2 - 4 / total)) < 0.05
    assert normal_error(earlier, 2.5 / total, math.sqrt(1 - 1 / total)) < 0.06
    assert update.log_evidence == pytest.approx(stats.norm.logpdf(2.5, 0, math.sqrt(total)), abs=0.1)


def test_a_constant_keeps_its_spread_through_many_measurements():
    values = torch.randn(100, dtype=torch.float64).mul(0.3).add(0.1).cumsum(0)
    data = hj.Observations(range(1, 101), values, 0.2, [[1, 0]])
    problem = hj.Problem(hj.LinearSDE([[0, 1], [0, 0]], 0.09, sigma=[[1], [0]]), hj.Gaussian([0, 0], 1), (0, 100), data)
    constant, exact = (
        filtered(problem, 8192, 100)[:, 1],
        reference_for(problem).draw(None, None, [100], 10_000)[:, 0, 1],
    )
    assert len(constant.unique()) > 300
    assert normal_error(constant, exact.mean(), exact.std()) < 0.25


def test_many_dimensions_get_the_kalman_update():
    data = hj.Observations([0.5, 1], torch.randn(2, 30), 0.3)
    problem = hj.Problem(hj.Brownian(30, 1), hj.Gaussian([0] * 30, 1), (0, 1), data)
    ours, exact = (
        hj.sample(hj.solve(problem, m), times=[0, 1], num_samples=4000, seed=0) for m in ("ensemble", "riccati")
    )
    a, b = ours.summary(), exact.summary()
    assert ((a.mean - b.mean) / b.sd).abs().mean() < 0.07 and (a.sd / b.sd - 1).abs().mean() < 0.03
    assert float(ours.log_evidence) == pytest.approx(float(exact.log_evidence), abs=0.7)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-0.9, 0.9))
def test_a_mixture_regresses_in_any_units(first, second, slope):
    torch.manual_seed(0)
    x, units = torch.randn(4000, 2, dtype=torch.float64), 10 ** torch.tensor([first, second], dtype=torch.float64)
    x[:, 1] += slope * x[:, 0]
    drawn = fit_mixture((x + 1e4) * units, 4).rest_given((1 + 1e4) * units[:1].expand(4000, 1)) / units[1] - 1e4
    assert normal_error(drawn[:, 0], slope, 1) < 0.05 + floor(4000)


def test_limits_and_options_that_do_not_apply_are_named(once):
    with pytest.raises(hj.InputError, match="at most 256 coordinates"):
        hj.solve(hj.Problem(hj.SDE(lambda y, t: -y, 300, 1), hj.Gaussian([0] * 300, 1), (0, 1)))
    with pytest.raises(hj.InputError, match="steps does not apply to score=ensemble"):
        hj.sample(once[0], [0, 0], steps=10)


def test_the_standard_error_of_the_evidence_is_its_scatter_and_is_kept_in_a_file(tmp_path):
    values = np.random.default_rng(0).normal(0, 0.8, 12)
    problem = hj.load_problem({
        "process": {"drift": ["-y"], "eps": 2}, "prior": {"mean": 0, "std": 1}, "t_span": [0, 12],
        "data": {"times": np.arange(1, 13), "values": values, "noise_std": 0.1},
    })  # fmt: skip
    scores = [hj.solve(problem, "ensemble", effort=0.1, seed=seed) for seed in range(12)]
    misses = np.array([score.log_evidence(12) for score in scores]) - hj.solve(problem, "riccati").log_evidence(12)
    hj.save(scores[0], tmp_path / "ensemble.ckpt")
    stated = float(hj.sample(hj.load(tmp_path / "ensemble.ckpt"), times=[12], num_samples=10).log_evidence_error)
    assert 0.5 < np.sqrt(np.mean(misses**2)) / stated < 1.6
