"""The references against closed forms, published figures and each other."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import OutOfReach, reference_for
from hjsampler.diagnostics.references.boxes import BoxReference
from hjsampler.diagnostics.references.gaussian import GaussianReference
from hjsampler.diagnostics.references.grid import GridReference
from hjsampler.diagnostics.references.weighted import WeightedReference

N = 100_000


def assert_same(a, b):
    """W1 between two samples of N is about 1.8 sd / sqrt(N), and a third of that is its own sd."""
    for x, y in zip(a.reshape(len(a), -1).T, b.reshape(len(b), -1).T, strict=True):
        assert wasserstein(x, y) <= 5 * y.std() / len(y) ** 0.5 + 1e-12


def test_the_kind_follows_the_structure():
    kinds = {"ou2d": GaussianReference, "nile": GaussianReference, "bm1d_uniform": BoxReference}
    kinds |= {"field100d": BoxReference, "oscillator": WeightedReference, "nonlinear_ode": GridReference}
    assert {name: type(reference_for(hj.load_problem(name))) for name in kinds} == kinds
    plane, line = hj.Gaussian([0, 0], 1), hj.Gaussian([0], 1)
    assert reference_for(hj.Problem(hj.SDE(lambda y, t: -(y**3), 2, 1), plane, (0, 1))) is None
    assert reference_for(hj.Problem(hj.SDE(lambda y, t: y**3, 1, 1), line, (0, 1))) is None
    assert reference_for(hj.Problem(hj.Brownian(1, [0.1, 1]), line, (0, 1))) is None


@settings(max_examples=8)
@given(st.sampled_from([1e-3, 1, 1e3]), st.sampled_from([0, 1e6]), st.sampled_from([1e-10, 1, 100]))
def test_brownian_paths_in_any_units(unit, level, span):
    problem = hj.Problem(hj.Brownian(1, unit**2 / span), hj.Gaussian([level], unit), (0, span))
    paths = (reference_for(problem).draw(level + 3 * unit, span, [span / 2, 0], N)[..., 0] - level) / unit
    np.testing.assert_allclose(paths.mean(0), [2.25, 1.5], atol=4 / N**0.5)
    np.testing.assert_allclose(np.cov(paths.T), [[0.375, 0.25], [0.25, 0.5]], atol=4 / N**0.5)


def test_nile_has_the_kalman_smoothers_figures():
    reference = reference_for(hj.load_problem("nile"))
    draws = reference.draw(None, None, [1871, 1898, 1899, 1970], N)[..., 0]
    np.testing.assert_allclose(draws.mean(0), [1109.90, 999.58, 950.93, 798.37], atol=4 * 64 / N**0.5)
    np.testing.assert_allclose(draws.std(0), [62.99, 48.24, 48.24, 63.50], rtol=3 / N**0.5)
    assert reference.log_evidence() == pytest.approx(-639.7117, abs=1e-4)


@pytest.mark.parametrize(
    ("eps", "mean", "sd"),
    [(1e-3, [0.1449, 0.1497], [0.0672, 0.0728]), (1e-5, [0.1177, 0.1857], [0.0254, 0.0342])],
)
def test_oscillator_has_the_known_moments(eps, mean, sd):
    reference = reference_for(hj.load_problem("oscillator").with_eps(eps))
    draws = reference.draw([-0.02583955, 0.01227541], 5, [0], N)[:, 0]
    np.testing.assert_allclose((draws.mean(0) - mean) / sd, 0, atol=5 / N**0.5)
    np.testing.assert_allclose(draws.std(0), sd, rtol=6 / N**0.5)


def forced(eps, data=None):
    process = hj.LinearSDE(lambda t: [[-t]], eps, lambda t: [torch.sin(9 * t)], lambda t: [[1 + t]])
    return hj.Problem(process, hj.GaussianMixture([1, 2], [[-0.2], [0.1]], [[[0.01]], [[0.004]]]), (0, 1), data)


@pytest.mark.parametrize(
    ("eps", "y", "noise", "data"),
    [
        (1e-5, 0.1, None, None),
        (1e-2, 0.3, 1e-3, None),
        (1e-2, 0.3, 0.1, hj.Observations([0, 0.31, 0.9], [0.0, 0.2, 0.2], 0.05)),
        (1e-2, None, None, hj.Observations([0.2, 0.5, 1], [0.1, np.nan, 0.2], 0.01)),
    ],
)
def test_the_grid_agrees_with_gaussian_conditioning(eps, y, noise, data):
    problem = forced(eps, data)
    grid, exact = GridReference(problem), GaussianReference(problem)
    times = [0, 0.013, 0.31, 0.999, 1]
    assert_same(grid.draw(y, 1, times, N, 1, noise), exact.draw(y, 1, times, N, 2, noise))
    assert grid.log_evidence(y, 1, noise) == pytest.approx(exact.log_evidence(y, 1, noise), abs=1e-3)
    states = exact.draw(None, 0.31, [0.31], 50)[:, 0]
    np.testing.assert_allclose(grid.score(states, 0.31), exact.score(states, 0.31), atol=0.02)


def test_weighting_agrees_with_gaussian_conditioning_on_data():
    times = np.linspace(0.2, 5, 25)
    data = hj.Observations(times, 0.3 * np.exp(-times / 2) * np.cos(times), 0.01, [[1, 0]])
    problem = hj.Problem(hj.load_problem("oscillator").process, hj.Gaussian([0.2, 0.1], 0.2), (0, 5), data)
    weighted, exact = WeightedReference(problem), GaussianReference(problem)
    query = [None, 0.02], 5, [0, 1.1, 5], N
    assert_same(weighted.draw(*query, seed=1), exact.draw(*query, seed=2))
    assert weighted.log_evidence() == pytest.approx(exact.log_evidence(), abs=4e-3)


def test_truncated_normals_agree_with_the_grid():
    problem = hj.load_problem("bm1d_uniform")
    boxes, grid = BoxReference(problem), GridReference(problem)
    assert_same(boxes.draw(-0.1, 0.5, [0, 0.2], N, 1), grid.draw(-0.1, 0.5, [0, 0.2], N, 2))
    assert boxes.log_evidence(-0.1, 0.5) == pytest.approx(grid.log_evidence(-0.1, 0.5), abs=1e-3)
    y = np.linspace(-1, 1, 9)[:, None]
    np.testing.assert_allclose(boxes.score(y, 0.3), grid.score(y, 0.3), atol=0.02)


def test_a_series_agrees_with_weighting():
    prior = hj.RandomSeries.sines(12, hj.Uniform([1, 1], [3, 3]), 0.1)
    problem = hj.Problem(hj.Brownian(12, 0.01), prior, (0, 1))
    boxes, weighted = BoxReference(problem), WeightedReference(problem)
    y = hj.simulate(problem, 1, [1.0])[0, 0]
    assert_same(boxes.draw(y, 1, [0, 0.5], N, 1)[..., 3], weighted.draw(y, 1, [0, 0.5], N, 2)[..., 3])
    assert boxes.log_evidence(y) == pytest.approx(weighted.log_evidence(y), abs=4e-3)
    nudge = 1e-5 * torch.eye(12)[3]
    slope = (boxes.log_evidence(y + nudge) - boxes.log_evidence(y - nudge)) / 2e-5
    assert boxes.score(y[None], 1)[0, 3] == pytest.approx(slope, rel=1e-4)


def test_geometric_brownian_motion_is_gaussian_in_the_logarithm():
    process = hj.SDE(lambda y, t: 0.1 * y, 1, 0.25, lambda y, t: y[:, :, None])
    grid = reference_for(hj.Problem(process, hj.LogNormal([0], 0.4), (0, 1)))
    logs = reference_for(hj.Problem(hj.LinearSDE([[0]], 0.25, [0.1 - 0.125]), hj.Gaussian([0], 0.4), (0, 1)))
    assert_same(np.log(grid.draw(2.5, 1, [0, 0.5], N, 1)), logs.draw(np.log(2.5), 1, [0, 0.5], N, 2))
    assert grid.log_evidence(2.5) == pytest.approx(logs.log_evidence(np.log(2.5)) - np.log(2.5), abs=2e-3)


def test_a_nonlinear_drift_with_a_known_transition():
    """With drift tanh(y), the transition is Brownian motion's times cosh(end) / cosh(start) exp(-t / 2)."""
    grid = reference_for(hj.Problem(hj.SDE(lambda y, t: y.tanh(), 1, 1), hj.Gaussian([0], 1), (0, 1)))
    x = np.linspace(-8, 8, 8001)
    joint = stats.norm.pdf(x) * stats.norm.pdf(1.5 - x) * np.cosh(1.5) / np.cosh(x) * np.exp(-0.5)
    exact = np.random.default_rng(1).choice(x, N, p=joint / joint.sum())
    assert_same(grid.draw(1.5, 1, [0], N), exact)
    assert grid.log_evidence(1.5) == pytest.approx(np.log(joint.sum() * 0.002), abs=1e-3)


def test_what_a_reference_cannot_answer_is_refused():
    reference = reference_for(hj.load_problem("nonlinear_ode"))
    with pytest.raises(OutOfReach, match="past the reference's grid"):
        reference.draw(-5.0, 1, [0], 10)
    with pytest.raises(hj.InputError, match="after t_obs"):
        reference.draw(0.1, 0.5, [0.7], 10)
    with pytest.raises(hj.InputError, match="one observation"):
        reference.draw([0.1, 0.2], 1, [0], 10)
