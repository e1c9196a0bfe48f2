"""The grid score, against references that share no code with it."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import reference_for
from hjsampler.methods.grid import evolution

pytestmark = pytest.mark.filterwarnings("error::hjsampler.errors.HJWarning")

N = 40_000
# W1 between two exact samples of N normal draws is 1.83 / sqrt(N) sds on average, with an sd of 0.7 / sqrt(N).
NOISE = 4 / math.sqrt(N)
WELL = hj.SDE(lambda y, t: y - y**3, 1, 0.5)
OSCILLATOR = hj.LinearSDE([[0, 1], [-1, -1]], 1e-3, sigma=[[0], [1]])


def distances(draws, exact):
    """W1 at each time, in units of the exact sd."""
    draws, centre, sd = np.asarray(draws, dtype=float), exact.mean(0), exact.std(0)
    return np.array([wasserstein(*(((x - centre) / sd)[:, k] for x in (draws, exact)), 8) for k in range(len(sd))])


def errors(score, y_obs, times, t_obs=None, reference=None):
    draws = hj.sample(score, y_obs, t_obs=t_obs, times=times, num_samples=N, seed=0).samples[0]
    return distances(draws, reference_for(reference or score.problem).draw(y_obs, t_obs, times, N, seed=1))


def score_error(score, exact, t):
    y = exact.draw_marginal(2000, t)
    sd = y.std(0)
    return float(((score(y, t) - exact(y, t)) * sd).norm() / (exact(y, t) * sd).norm())


@pytest.mark.parametrize(
    ("name", "y_obs", "t_obs"),
    [
        ("nonlinear_ode", [0.14964808], 1.0),
        ("nonlinear_ode", [-0.19528107], 1.0),
        ("bm1d_uniform", [-0.1], 0.5),
        ("ou2d", [0.5, -0.5], 1.0),
    ],
)
def test_experiments(name, y_obs, t_obs):
    assert errors(hj.solve(hj.load_problem(name), "grid"), y_obs, [0, t_obs / 2], t_obs).max() < NOISE


def test_oscillator():
    score = hj.solve(hj.load_problem("oscillator"), "grid")
    draws = hj.sample(score, [-0.02583955, 0.01227541], times=[0], num_samples=N, seed=0).samples[0, :, 0]
    mean, sd = torch.tensor([0.1449, 0.1497]), torch.tensor([0.0672, 0.0728])  # of 4e6 weighted prior draws
    assert ((draws.mean(0) - mean).abs() < NOISE * sd).all()
    assert ((draws.std(0) / sd - 1).abs() < 1.5 * NOISE).all()  # a skewed law's sd is noisier


def test_two_peaks():
    problem = hj.Problem(WELL, hj.Gaussian([0], 1), (0, 2))
    exact = reference_for(problem).draw([0.0], None, [0.7], N)
    assert stats.kurtosis(exact.ravel()) < -0.8
    assert errors(hj.solve(problem, "grid"), [0.0], [0, 0.7]).max() < NOISE


def test_series_across_a_switch_with_a_forecast():
    times = np.linspace(0.25, 5, 20)
    values = np.tanh(3 * (times - 2.6)) + 0.3 * np.random.default_rng(0).standard_normal(20)
    problem = hj.Problem(WELL, hj.Gaussian([0], 1), (0, 6), hj.Observations(times, values, 0.3))
    score = hj.solve(problem, "grid")
    assert errors(score, None, [0, 1, 2.5, 2.6, 5, 6]).max() < 1.5 * NOISE  # the forecast has a far second peak
    assert score.log_evidence(6) == pytest.approx(reference_for(problem).log_evidence(), abs=0.01)


def test_nile():
    posterior = hj.sample(
        hj.solve(hj.load_problem("nile"), "grid"), times=[1871, 1898, 1899, 1970], num_samples=N, seed=0
    )
    draws = posterior.samples[0, :, :, 0]
    mean, sd = torch.tensor([1109.90, 999.58, 950.93, 798.37]), torch.tensor([62.99, 48.24, 48.24, 63.50])
    assert ((draws.mean(0) - mean).abs() < NOISE * sd).all()
    assert ((draws.std(0) / sd - 1).abs() < NOISE).all()
    assert float(posterior.log_evidence) == pytest.approx(-639.7117, abs=1e-3)


@pytest.mark.parametrize("dropped", [False, True])
def test_geometric_brownian_motion_needs_div_d(dropped, monkeypatch):
    process = hj.SDE(lambda y, t: 0.3 * y, 1, 0.25, lambda y, t: y[:, :, None])
    score = hj.solve(hj.Problem(process, hj.LogNormal([0], 0.5), (0, 1)), "grid")
    if dropped:
        monkeypatch.setattr(hj.SDE, "diffusion_divergence", lambda self, y, t: torch.zeros_like(y))
    draws = hj.sample(score, [1.5], times=[0], num_samples=N, seed=0).samples[0]
    # The logarithm is Brownian motion with the drift 0.3 - 0.25 / 2, and half of its variance is the prior's.
    exact = np.random.default_rng(0).lognormal((math.log(1.5) - 0.175) / 2, math.sqrt(0.125), (N, 1, 1))
    assert (distances(draws, exact).max() > 0.02) == dropped


def test_three_state_dependent_noises_in_two_dimensions():
    mixing = torch.tensor([[0.3, 0.2, 0.0], [0.0, 0.2, -0.3]], dtype=torch.float64)
    process = hj.SDE(lambda y, t: 0 * y, 2, 1, lambda y, t: y[:, :, None] * mixing)
    score = hj.solve(hj.Problem(process, hj.LogNormal([0, 0], 0.25), (0, 0.5)), "grid")
    added = 0.4 * mixing @ mixing.T
    covariance, mean = added + 0.0625 * torch.eye(2), -added.diagonal() / 2
    y = torch.distributions.MultivariateNormal(mean, covariance).sample((2000,)).exp()
    exact = -((y.log() - mean) @ covariance.inverse() + 1) / y
    assert (score(y, 0.4) - exact).norm() < 0.015 * exact.norm()


@pytest.mark.parametrize(
    "prior",
    [
        lambda n: torch.rand(n, 1),
        torch.distributions.Uniform(0.0, 1.0),
        hj.Draws((torch.arange(5000.0) + 0.5) / 5000, bandwidth=0),
    ],
)
def test_priors_without_a_smooth_density(prior):
    process = hj.Brownian(1, 0.1)
    score = hj.solve(hj.Problem(process, prior, (0, 1)), "grid")
    assert errors(score, [0.6], [0, 0.5], reference=hj.Problem(process, hj.Uniform([0], [1]), (0, 1))).max() < NOISE


@pytest.mark.parametrize(
    ("process", "prior"),
    [
        (hj.Brownian(1, 0.5), hj.GaussianMixture([1, 2], [[-1], [1]], [[[0]], [[0]]])),
        (hj.Brownian(2, 0.1), hj.Gaussian([0, 0], covariance=[[1, 1], [1, 1]])),
        (OSCILLATOR, hj.Gaussian([0.2, 0.1], 0)),
    ],
)
def test_singular_priors(process, prior):
    problem = hj.Problem(process, prior, (0, 1))
    score, exact = hj.solve(problem, "grid"), hj.solve(problem, "riccati")
    assert score.singular_start
    assert max(score_error(score, exact, t) for t in (0.1, 0.77)) < 0.01


@pytest.mark.parametrize(
    ("scale", "offset", "start", "length"), [([1e-3, 1e3], [0, 0], 0, 1e-10), ([1, 1], [1e6, -1e6], 1871, 99)]
)
def test_units(scale, offset, start, length):
    scale, offset = np.array(scale, dtype=float), np.array(offset, dtype=float)
    matrix = np.array([[0, 1], [-1, -1]]) * scale[:, None] / scale / length
    process = hj.LinearSDE(matrix, 1 / length, -matrix @ offset, np.diag(scale))
    prior = hj.GaussianMixture([1, 1], [offset - scale, offset + scale], [np.diag(scale**2) / 2] * 2)
    problem = hj.Problem(process, prior, (start, start + length))
    assert errors(hj.solve(problem, "grid"), offset + scale / 2, [start]).max() < NOISE


def test_sharp_partial_measurements_and_right_continuity():
    data = hj.Observations([0, 0.4, 0.8], [0.3, 0.4, 0.35], [0.1, 1e-3, 0.02], [[1, 0.5]])
    prior = hj.GaussianMixture([1, 1], [[0.2, 0.3], [0.4, -0.3]], [np.eye(2) * 0.04] * 2)
    problem = hj.Problem(OSCILLATOR.with_eps(0.05), prior, (0, 1), data)
    score, exact = hj.solve(problem, "grid"), hj.solve(problem, "riccati")
    for t in (0, math.nextafter(0.4, 0), 0.4, 0.41, 0.8, 1):
        assert score_error(score, exact, t) < 0.015
        assert score.log_evidence(t) == pytest.approx(exact.log_evidence(t), abs=3e-3)
    assert distances(*(s.draw_marginal(N, 0.613)[:, None].numpy() for s in (score, exact))).max() < NOISE


@settings(max_examples=4)
@given(st.floats(-3, 1), st.floats(-4, 1), st.floats(-2, 2), st.floats(0, 1))
def test_any_forced_linear_process(rate, log_eps, log_sd, t):
    process = hj.LinearSDE([[rate]], 10**log_eps, lambda t: torch.sin(9 * t)[None])
    problem = hj.Problem(process, hj.Gaussian([1], 10**log_sd), (0, 1))
    assert score_error(hj.solve(problem, "grid"), hj.solve(problem, "riccati"), t) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_away_the_score_points_inward(dtype):
    score = hj.solve(hj.Problem(OSCILLATOR, hj.LogNormal([-2, -2], 0.5), (0, 0.2)), "grid")
    y = (torch.randn(2, 500) * 1e4).to(dtype).T
    for t in (0, 0.13):
        value = score.at(t, y)(y)
        assert value.dtype == dtype and value.isfinite().all()
        assert ((value * y).sum(1) < 0).all()


def test_refusals(monkeypatch):
    def solve(process, prior, end=1):
        return hj.solve(hj.Problem(process, prior, (0, end)), "grid")

    with pytest.raises(hj.DivergenceError, match="diverged"):
        solve(hj.SDE(lambda y, t: y**2, 1, 0.01), hj.Gaussian([0], 0.5))
    with pytest.raises(hj.InputError, match=r"y\[1\]\) has no spread"):
        solve(hj.Brownian(2, 1, [[1], [0]]), hj.Gaussian([0, 0], [1, 0]))
    with pytest.raises(hj.InputError, match="one or two dimensions.*riccati"):
        solve(hj.Brownian(3, 1), hj.Gaussian([0, 0, 0], 1))
    monkeypatch.setattr(evolution, "REVIEW", 50)
    with pytest.raises(hj.InputError, match="more than 200,000 steps"):
        solve(hj.LinearSDE([[-1]], 1), hj.Gaussian([0], 1), 1e6)


def test_doubts():
    data = hj.Observations([1], [30], 0.1)
    with pytest.warns(hj.HJWarning, match="measurement at t = 1 "):
        hj.solve(hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 1), data), "grid")
    with pytest.warns(hj.HJWarning, match="lost or gained"):
        hj.solve(hj.Problem(hj.SDE(lambda y, t: -y.sign(), 1, 0.5), hj.Gaussian([0], 1), (0, 0.3)), "grid")
    with pytest.warns(hj.HJWarning, match="too fine"):
        lines = hj.GaussianMixture([1, 1], [[0, 0], [0, 0]], [[[1, 1], [1, 1]], [[1, -0.3], [-0.3, 0.09]]])
        hj.solve(hj.Problem(hj.Brownian(2, 1e-4), lines, (0, 0.01)), "grid")


def test_solving_is_repeatable_and_leaves_the_generator_alone():
    problem = hj.Problem(WELL, lambda n: torch.randn(n, 1), (0, 0.1))
    state = torch.get_rng_state()
    first, second = (hj.solve(problem, "grid")([[0.3]], 0.05) for _ in range(2))
    assert torch.equal(first, second) and torch.equal(state, torch.get_rng_state())


def test_jump_processes_go_to_the_lattice():
    process = hj.JumpProcess([[1]], lambda y, t: torch.full_like(y, 3.0))
    solution = hj.solve(hj.Problem(process, hj.Points([[0]]), (0, 1)), "grid")
    assert float(solution.draw_marginal(N, 1).mean()) == pytest.approx(3, abs=NOISE * math.sqrt(3))


def test_a_drift_that_is_undefined_for_some_paths_is_reported():
    problem = hj.Problem(hj.SDE(lambda y, t: (y + 3).sqrt(), 1, 0.5), hj.Gaussian([0.0], 1), (0, 1))
    with pytest.raises(hj.DivergenceError):
        hj.solve(problem, "grid")
