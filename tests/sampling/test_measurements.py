"""Noisy and partial observations, time series, and path weights."""

import math

import numpy as np
import pytest
import torch
from helpers import Distorted, GeometricScore, floor, normal_error, quick_train
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents
from stepped import Stepped

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import reference_for

N = 50_000


@pytest.fixture(scope="module")
def ou2d():
    return Stepped(hj.solve(hj.load_problem("ou2d"), "riccati"))


def error_against_reference(posterior, problem, y_obs, **options):
    ours = posterior.samples[0].flatten(1)
    exact = reference_for(problem).draw(y_obs, posterior.t_obs, posterior.times.tolist(), 4 * len(ours), **options)
    exact = exact.reshape(len(exact), -1)
    return max(wasserstein(a[:, None], b[:, None]) / b.std() for a, b in zip(ours.numpy().T, exact.T, strict=True))


@pytest.mark.parametrize("hide_the_mixture", [False, True])
@pytest.mark.parametrize(("y_obs", "noise"), [([0.5, -0.5], 0.4), ([0.5, None], 0.0), ([None, 1.0], 0.3)])
def test_noisy_and_partial_observations(y_obs, noise, hide_the_mixture):
    exact = hj.solve(hj.load_problem("bm2d_mixture"), "analytic")
    score = Distorted(exact) if hide_the_mixture else exact
    posterior = hj.sample(score, y_obs, t_obs=0.1, obs_noise=noise, times=[0, 0.09], num_samples=N, seed=0)
    y = [math.nan if entry is None else entry for entry in y_obs]
    assert error_against_reference(posterior, score.problem, y, obs_noise=noise) < 1.2 * floor(N)


@pytest.fixture(scope="module")
def kalman():
    model = UnobservedComponents(hj.load_problem("nile").data.values.numpy(), "local level", loglikelihood_burn=0)
    model.initialize_known([1000.0], [[500.0**2]])
    fit = model.smooth([15099.0, 1469.1])
    return fit.smoothed_state[0], np.sqrt(fit.smoothed_state_cov[0, 0]), fit.llf_obs.sum()


def test_nile_agrees_with_the_kalman_smoother(kalman):
    posterior = hj.sample(hj.solve(hj.load_problem("nile"), "riccati"), num_samples=N, seed=0)
    assert posterior.times.tolist() == list(range(1871, 1971))
    assert float(posterior.log_evidence) == pytest.approx(kalman[2], abs=1e-6)
    assert max(map(normal_error, posterior.samples[0, :, :, 0].T, *kalman[:2])) < 1.2 * floor(N)


def series():
    values = [[0.3, math.nan], [1.0, -0.4], [math.nan, 0.8], [0.1, 0.2], [0.9, math.nan]]
    data = hj.Observations([0.0, 0.7, 0.15, 0.4, 0.7], values, [0.5, 0.8], [[1, 0], [1, 1]])
    problem = hj.load_problem("ou2d")
    return hj.Problem(problem.process, problem.prior, (0, 1), data)


@pytest.mark.parametrize("stepped", [False, True])
def test_a_series_with_gaps_repeats_and_a_forecast(stepped):
    problem = series()
    score = hj.solve(problem, "riccati")
    posterior = hj.sample(Stepped(score) if stepped else score, times=[0, 0.15, 0.3, 0.7, 1], num_samples=N, seed=0)
    assert error_against_reference(posterior, problem, None) < 1.2 * floor(N)


def test_a_learned_score_follows_a_series(tmp_path):
    problem = series()
    hj.save(quick_train(problem, 300), tmp_path / "series.ckpt")
    posterior = hj.sample(hj.load(tmp_path / "series.ckpt"), times=[0, 0.3, 0.7, 1], num_samples=N, seed=0)
    assert error_against_reference(posterior, problem, None) < 0.04
    assert float(posterior.log_evidence) == pytest.approx(hj.solve(problem, "riccati").log_evidence(1.0), abs=0.05)


def test_a_degenerate_filter_warns():
    problem = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 1), hj.Observations([0.5], [12.0], 0.1))
    with pytest.warns(hj.HJWarning, match="filter degenerated at t = 0.5"):
        quick_train(problem, 1)
    with pytest.raises(hj.InputError, match=r"degenerated at t = 0\.5.*give trainer\.max_steps"):
        hj.train(problem)


def test_weights_give_the_evidence_and_repair_a_wrong_score(ou2d):
    y, wrong = [0.5, -0.5], Distorted(ou2d, 0.9, 0.05)
    plain, weighted = (hj.sample(wrong, y, times=[0], num_samples=N, seed=0, reweight=flag) for flag in (False, True))
    assert error_against_reference(plain, ou2d.problem, y) > 0.08
    assert error_against_reference(weighted, ou2d.problem, y) < floor(N * float(weighted.ess))
    assert float(weighted.log_evidence) == pytest.approx(reference_for(ou2d.problem).log_evidence(y, 1.0), abs=0.01)
    assert 0.9 < float(hj.sample(ou2d, y, times=[0], num_samples=2000, seed=0, reweight=True).ess) < 1


def test_weights_with_a_noisy_partial_observation():
    score = Stepped(hj.solve(hj.Problem(hj.Brownian(2, 1), hj.Gaussian([0, 0], 1), (0, 1)), "riccati"))
    posterior = hj.sample(score, [1.0, None], obs_noise=0.5, times=[0.5], num_samples=N, seed=0, reweight=True)
    assert float(posterior.log_evidence) == pytest.approx(stats.norm.logpdf(1, 0, 1.5), abs=0.01)


def test_weights_with_a_series():
    score = Stepped(hj.solve(series(), "riccati"))
    posterior = hj.sample(score, times=[0], num_samples=10_000, seed=0, reweight=True)
    assert float(posterior.log_evidence) == pytest.approx(score.log_evidence(1.0), abs=0.03)


def test_weights_with_state_dependent_noise():
    posterior = hj.sample(GeometricScore(), 1.5, times=[0], num_samples=10_000, seed=0, reweight=True)
    exact = stats.lognorm.logpdf(1.5, math.sqrt(0.34), scale=math.exp(-0.025))
    standard_error = math.sqrt((1 / float(posterior.ess) - 1) / 10_000)
    assert standard_error < 0.03
    assert float(posterior.log_evidence) == pytest.approx(exact, abs=4 * standard_error)


def test_weights_with_a_bounded_prior():
    score = hj.solve(hj.load_problem("bm1d_uniform"), "analytic")
    posterior = hj.sample(score, 0.1, times=[0], num_samples=10_000, seed=0, reweight=True)
    exact = np.diff(stats.norm.cdf([-0.75, -0.25, 0.25, 0.75], 0.1, math.sqrt(0.05)))[::2].sum()
    assert float(posterior.log_evidence) == pytest.approx(math.log(exact), abs=0.02)
    assert posterior.outside_support == 0


def test_a_tiny_effective_size_warns(ou2d):
    with pytest.warns(hj.HJWarning, match="too small to trust"):
        hj.sample(Distorted(ou2d, 1.0, 2.0), [0, 0], times=[0], num_samples=1000, reweight=True)


def test_weights_say_why_they_do_not_apply():
    score = hj.solve(hj.Problem(hj.Brownian(2, 1), hj.Gaussian([0, 0], 0), (0, 1)), "riccati")
    with pytest.raises(hj.InputError, match="density of the prior"):
        hj.sample(Stepped(score), torch.zeros(2), reweight=True)
