import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.diagnostics.references import reference_for


@pytest.mark.parametrize(
    ("experiment", "method"),
    [("ou2d", "riccati"), ("bm1d_mixture", "analytic"), ("bm2d_mixture", "analytic"), ("ou1d", "analytic")],
)
@pytest.mark.parametrize("t", [0.0, 0.3, 1.0])
def test_mixture_scores_match_the_reference(experiment, method, t):
    problem = hj.load_problem(experiment)
    y = 2 * torch.randn(50, problem.dim, dtype=torch.float64)
    np.testing.assert_allclose(hj.solve(problem, method)(y, t), reference_for(problem).score(y.numpy(), t), atol=1e-6)


def test_a_mixture_score_is_stable_far_into_the_tails():
    score = hj.solve(hj.load_problem("bm1d_mixture"), "analytic")
    assert score([[1e6], [-1e6]], 0.36)[:, 0].tolist() == pytest.approx([-1e6 - 2, 1e6 - 2])  # the widest wins


@given(st.floats(-300, 300), st.floats(1e-4, 1))
def test_the_box_score_matches_arbitrary_precision(y, t):
    def log_density(x):
        width = mpmath.sqrt(0.1 * t)
        boxes = ((-0.75, -0.25), (0.25, 0.75))
        return mpmath.log(sum(mpmath.erfc((x - high) / width) - mpmath.erfc((x - low) / width) for low, high in boxes))

    with mpmath.workdps(400):
        x, step = mpmath.mpf(abs(y)), mpmath.mpf("1e-20")
        near_a_box = abs(y) < 0.75 and t < 1e-3  # where even 400 digits cancel
        expected = None if near_a_box else float((log_density(x + step) - log_density(x - step)) / (2 * step))
    found = float(hj.solve(hj.load_problem("bm1d_uniform"), "analytic")([[y]], t))
    assert math.isfinite(found)
    if expected is not None:
        assert found == pytest.approx(math.copysign(1, y) * expected, rel=1e-4, abs=1e-7)


def test_the_box_score_follows_an_ou_process():
    problem = hj.Problem(hj.LinearSDE([[-2.0]], 0.3, [1.0]), hj.Uniform([0.0], [2.0]), (0, 1))
    decay, starts, y = math.exp(-1), np.linspace(0, 2, 20_001), 0.2
    means, variance = starts * decay + (1 - decay) / 2, 0.3 * (1 - decay**2) / 4
    weights = stats.norm.pdf(y, means, math.sqrt(variance))
    expected = np.average((means - y) / variance, weights=weights)
    assert float(hj.solve(problem, "analytic")([[y]], 0.5)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("experiment", "method", "fits"),
    [
        ("ou2d", "analytic", "riccati, grid"),
        ("nonlinear_ode", "riccati", "grid"),
        ("field100d", "grid", "ensemble, a learned"),
    ],
)
def test_a_method_that_does_not_fit_names_those_that_do(experiment, method, fits):
    with pytest.raises(hj.InputError, match=f"What fits: {fits}"):
        hj.solve(hj.load_problem(experiment), method)
