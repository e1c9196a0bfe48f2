"""The grid and the lattice with any likelihood, with breaks and with bounds."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj
from hjsampler.diagnostics.references import reference_for
from hjsampler.errors import MisfitError

pytestmark = pytest.mark.filterwarnings("error::hjsampler.errors.HJWarning")

N = 40_000
LAWS = {
    "poisson": (lambda y: stats.poisson(np.exp(y + 2)).logpmf, [12, 0, 3]),
    "binomial": (lambda y: stats.binom(50, 1 / (1 + np.exp(-y))).logpmf, [30, 41, 50]),
    "outlier": (lambda y: stats.t(3, y, 0.1).logpdf, [0.5, 60, 0.8]),
    "volatility": (lambda y: stats.norm(0, np.exp(y / 2)).logpdf, [0.01, -3, 1]),
    "two modes": (lambda y: stats.norm(y**2, 0.1).logpdf, [1, 0.6, 1.2]),
    "threshold": (lambda y: stats.bernoulli(np.where(y > 0.5, 1 - 1e-9, 1e-9)).logpmf, [1, 1, 0]),
    "window": (lambda y: stats.uniform(y - 0.3, 0.6).logpdf, [0.5, 0.9, 0.2]),
}


class SciPyLikelihood(hj.Likelihood):
    def __init__(self, law):
        self.law = law

    def log_prob(self, measured, y, t, values):
        return torch.as_tensor(self.law(y[..., 0].numpy())(measured[..., 0].numpy()))

    def sample(self, y, t, values):
        raise AssertionError("A grid draws no measurements.")


def measured(process, prior, law, values):
    times = [0.5 * (k + 1) for k in range(len(values))]
    return hj.Problem(process, prior, (0, times[-1]), hj.Observations(times, values, likelihood=SciPyLikelihood(law)))


def w1(draws, nodes, masses):
    """The distance from the law with `masses` at `nodes`, over its sd."""
    levels = (np.cumsum(masses) - masses / 2) / masses.sum()
    exact = np.interp((np.arange(len(draws)) + 0.5) / len(draws), levels, nodes)
    return np.abs(np.sort(draws) - exact).mean() / exact.std()


@pytest.mark.parametrize("name", LAWS)
def test_any_likelihood(name):
    law, values = LAWS[name]
    y = np.linspace(-6, 6, 1201)[:-1] + 0.005
    kernel = 0.01 * stats.norm.pdf(y, y[:, None] * math.exp(-0.25), math.sqrt(0.5 * (1 - math.exp(-0.5))))
    likelihoods = [np.exp(law(y)(value)) for value in values]
    forward, backward = [0.01 * stats.norm.pdf(y, 0.2)], [np.ones_like(y)]
    for first, last in zip(likelihoods, reversed(likelihoods), strict=True):
        forward.append(forward[-1] @ kernel * first)
        backward.insert(0, kernel @ (last * backward[0]))

    problem = measured(hj.LinearSDE([[-0.5]], 0.5), hj.Gaussian([0.2], 1), law, values)
    score, reference, times = hj.solve(problem, "grid"), reference_for(problem), [0, 0.5, 1, 1.5]
    ours = hj.sample(score, times=times, num_samples=N, seed=0).samples[0].numpy()
    for draws, evidence in (
        (ours, score.log_evidence(2)),
        (reference.draw(None, None, times, N), reference.log_evidence()),
    ):
        assert max(w1(draws[:, k, 0], y, forward[k] * backward[k]) for k in range(4)) < 0.03
        assert evidence == pytest.approx(math.log(forward[-1].sum()), abs=0.02)


def test_counts_of_a_jump_process():
    process = hj.JumpProcess([[1]], lambda y, t: torch.full_like(y, 6.0))
    solution = hj.solve(measured(process, hj.Points([0]), lambda y: stats.binom(y, 0.4).logpmf, [2]), "grid")
    # Thinned Poisson counts: the seen and the unseen are independent.
    states, p = solution.marginal(0.5)
    assert float(p @ states) == pytest.approx(2 + 3 * 0.6)
    assert solution.log_evidence(0.5) == pytest.approx(stats.poisson(3 * 0.4).logpmf(2))
    assert hj.sample(solution, [1], t_obs=0.25, num_samples=10, seed=0).samples[0, :, -1].eq(1).all()


@pytest.mark.parametrize("process", [hj.Brownian(1, 1), hj.JumpProcess([[1]], lambda y, t: 1 + 0 * y)])
def test_a_measurement_that_nothing_explains_is_named(process):
    with pytest.raises(hj.InputError, match="explains the measurement at t = 1:"):
        hj.solve(measured(process, hj.Gaussian([0], 0), lambda y: stats.uniform(y - 9, 18).logpdf, [0, -500]), "grid")


@pytest.mark.parametrize("length", [1, 1e-6])
def test_a_pulse_however_short(length):
    def dose(t):
        return 5 / length * ((t > 14) & (t < 14 + length)).double()

    breaks = [14, 14 + length]
    added = 50 / length * math.exp(-1) * math.expm1(0.1 * length)
    linear = hj.LinearSDE([[-0.1]], 0.05, lambda t: dose(t)[None], breaks=breaks)
    births = hj.JumpProcess([[1], [-1]], lambda y, t: torch.cat([dose(t) + 0 * y, 0.1 * y], 1), breaks=breaks)
    problem = hj.Problem(linear, hj.Gaussian([0], 1), (0, 24))
    assert abs(float(hj.solve(problem, "grid")([[added]], 24))) < 0.01
    assert abs(reference_for(problem).score([[added]], 24).item()) < 1e-5
    states, p = hj.solve(hj.Problem(births, hj.Points([0]), (0, 24)), "grid").marginal(24)
    assert float(p @ states) == pytest.approx(added, rel=1e-4)


def square_root(sigma, prior):
    process = hj.SDE(lambda y, t: 0.04 - y, 1, sigma**2, lambda y, t: y.clamp(min=0).sqrt()[:, :, None])
    return hj.Problem(process, prior, (0, 1), bounds={"y0": [0, None]})


@pytest.mark.parametrize("sigma", [0.3, 0.45])
def test_a_square_root_process_that_touches_zero(sigma):
    scale = sigma**2 * (1 - math.exp(-0.7)) / 4
    law = stats.ncx2(0.16 / sigma**2, 0.04 * math.exp(-0.7) / scale, scale=scale)
    problem = square_root(sigma, hj.Gaussian([0.04], 0))
    score, y = hj.solve(problem, "grid"), np.array([[1e-5], [1e-3], [0.02], [0.1]])
    exact = (law.logpdf(1.0001 * y) - law.logpdf(0.9999 * y)) / (2e-4 * y)
    np.testing.assert_allclose(score(y, 0.7), exact, rtol=0.02)
    draws, edges = score.draw_marginal(N, 0.7).numpy()[:, 0], np.linspace(0, 1.5, 50_000)
    assert draws.min() >= 0 and w1(draws, edges[1:], np.diff(law.cdf(edges))) < 0.01
    assert reference_for(problem) is None


def test_two_bounds_reflect():
    process = hj.SDE(lambda y, t: -1 + 0 * y, 1, 0.5)
    score = hj.solve(hj.Problem(process, hj.Uniform([0], [1]), (0, 8), bounds={"y0": [0, 2]}), "grid")
    # With no flux the score is 2 b / eps, up to the bounds themselves.
    np.testing.assert_allclose(score([[0], [0.3], [1.9], [2]], 8), -4, rtol=0.005)


def test_a_lattice_keeps_within_bounds():
    walk = hj.JumpProcess([[1], [-1]], lambda y, t: torch.ones(len(y), 2))
    states, p = hj.solve(hj.Problem(walk, hj.Points([0]), (0, 30), bounds={"y0": [0, 2]}), "grid").marginal(30)
    assert sorted(states[p > 0].flatten().tolist()) == [0, 1, 2]
    np.testing.assert_allclose(p[p > 0], 1 / 3)


def test_what_the_grid_cannot_do_is_refused():
    plane = hj.Brownian(2, 1), hj.Gaussian([1, 1], 0.3)
    for problem, cause in (
        (hj.Problem(*plane, (0, 1), bounds={"y0": [-0.5, None]}), "reach a bound"),
        (measured(*plane, LAWS["window"][0], [1.0]), "sharp edge"),
        (square_root(1.0, hj.LogNormal([-3], 0.3)), "stick to a bound"),
    ):
        with pytest.raises(MisfitError, match=f"{cause}.*score=ensemble"):
            hj.solve(problem, "grid")
