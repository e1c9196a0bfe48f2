"""Measurements of any distribution, inputs, breaks and subjects."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.formulas.distributions import DISTRIBUTIONS
from hjsampler.model.spec import build_problem

# At the state y = 0.4.
LAWS = {
    "normal(y^2, 2)": stats.norm(0.16, 2),
    "positive_normal(y, 2)": stats.truncnorm(-0.2, np.inf, 0.4, 2),
    "lognormal(y, 0.5)": stats.lognorm(0.5, scale=math.exp(0.4)),
    "student_t(5, y, 2)": stats.t(5, 0.4, 2),
    "uniform(y, 3)": stats.uniform(0.4, 2.6),
    "log_uniform(y, 3)": stats.loguniform(0.4, 3),
    "exponential(y)": stats.expon(scale=2.5),
    "gamma(3, y)": stats.gamma(3, scale=2.5),
    "beta(2, 10*y)": stats.beta(2, 4),
    "poisson(10*y)": stats.poisson(4),
    "negative_binomial(10*y, 3)": stats.nbinom(3, 3 / 7),
    "binomial(7, y)": stats.binom(7, 0.4),
    "bernoulli(y)": stats.bernoulli(0.4),
}


def walk(data=None, drift="0", **changes):
    spec = {"process": {"drift": [drift], "eps": 1}, "prior": {"mean": [0], "std": 1}, "t_span": [0, 2], "data": data}
    return build_problem(spec | changes)


def test_every_distribution_is_tested():
    assert {text.partition("(")[0] for text in LAWS} == set(DISTRIBUTIONS)


@pytest.mark.parametrize("text", LAWS)
def test_a_distribution_is_scipys(text):
    law, y = LAWS[text], torch.full((20_000, 1), 0.4, dtype=torch.float64)
    value = float(law.ppf(0.7))
    problem = walk({"times": [1], "values": [value], "likelihood": text})
    exact = law.logpmf(value) if hasattr(law.dist, "pmf") else law.logpdf(value)
    assert float(problem.measurements[1].log_likelihood(y[:1])) == pytest.approx(exact)
    draws = problem.likelihood.sample(y, 1.0, {})
    assert float((draws <= value).double().mean()) == pytest.approx(law.cdf(value), abs=0.015)


def test_python_and_formulas_agree_on_mixed_columns_with_gaps():
    frame = pd.DataFrame({"level": [0.3, None], "count": [2, 0]}, index=[0.5, 1.0])
    laws = torch.distributions
    functions = {"count": lambda y, t, p: laws.Poisson(p["n"] * y[:, 0].exp()), "level": lambda y: laws.Normal(y, 2)}
    y = torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None]
    for likelihood in (functions, {"count": "poisson(n * exp(y))", "level": "normal(y, 2)"}):
        data = hj.Observations(None, frame, likelihood=likelihood, inputs={"n": [3, 5]})
        first, second = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 1), data).measurements.values()
        x = y[:, 0].numpy()
        np.testing.assert_allclose(
            first.log_likelihood(y), stats.poisson.logpmf(2, 3 * np.exp(x)) + stats.norm.logpdf(0.3, x, 2)
        )
        np.testing.assert_allclose(second.log_likelihood(y), -5 * np.exp(x))


def test_a_likelihood_that_is_linear_by_its_form_is_solved_exactly():
    score = hj.solve(walk({"times": [1], "values": [2.0], "likelihood": "normal(u*y + 1, u/2)", "inputs": {"u": [3]}}))
    assert score.method == "riccati"
    assert score.log_evidence(2) == pytest.approx(stats.norm.logpdf(2, 1, math.sqrt(18 + 2.25)))


@pytest.mark.parametrize(
    ("likelihood", "value", "message"),
    [
        ("poisson(exp(y))", 2.5, "row 3.*'seen'.*whole number"),
        ("poisson(exp(y))", -1, "row 3.*'seen'.*at least 0"),
        ("lognormal(y, 1)", 0, "row 3.*'seen'.*above 0"),
        ("binomial(n, sigmoid(y))", 6, "row 3.*'seen'.*from 0 to n"),
        ("poison(y)", 1, "Did you mean 'poisson'"),
        ("normal(y)", 1, r"normal\(mean, sd\)"),
        ("normal(y, -1)", 1, "must be positive"),
        ("normal(y, n - 5)", 1, "row 3.*not positive"),
    ],
)
def test_impossible_cells_are_named(tmp_path, likelihood, value, message):
    (tmp_path / "d.csv").write_text(f"t,seen,n\n1,1,9\n2,{value},5\n")
    (tmp_path / "p.yaml").write_text(
        f'process: {{drift: ["0*n"], eps: 1}}\nprior: {{mean: [0], std: 1}}\n'
        f'data: {{file: d.csv, inputs: [n], likelihood: {{seen: "{likelihood}"}}}}'
    )
    with pytest.raises(hj.InputError, match=message):
        hj.load_problem(tmp_path / "p.yaml")


def test_other_mistakes_are_named():
    with pytest.raises(hj.InputError, match="row 1.*'u'.*missing"):
        hj.Observations([0, 1], [1, 2], 1, inputs={"u": [1, None]})
    with pytest.raises(hj.InputError, match="prior puts .* outside its bounds"):
        walk(bounds={"y": [0, None]})
    data = {"times": [1, 1.5], "values": [0, 90], "likelihood": "uniform(y - 1, y + 1)", "series": ["a", "b"]}
    with pytest.raises(hj.InputError, match="'b'.* at t = 1.5"):
        hj.sample(hj.solve(walk(data), "ensemble", effort=0.1), num_samples=10)
    # A guide leads particles even there, and the evidence shows how far that is.
    posterior = hj.sample(hj.solve(walk(data), "particles", effort=0.1), times=[1.5], num_samples=10)
    assert (posterior.samples[1] - 90).abs().max() <= 1 and posterior.log_evidence[1] < -1000


@given(st.floats(0.1, 1.8), st.floats(-9, -1))
def test_a_pulse_is_found_however_short(start, exponent):
    end = start + 10**exponent
    for pulse in (f"step(t - {start}) * step({end} - t)", f"step({(end - start) / 2} - abs(t - {(start + end) / 2}))"):
        breaks = walk(drift=pulse).breaks
        assert (breaks[0], breaks[-1]) == pytest.approx((start, end), abs=1e-14)


@pytest.mark.parametrize(
    "pulse", ["1e4 * step(t - 0.7) * step(0.7001 - t)", "exp(-((t - 0.7) / 1e-4)^2) / 1e-4 / sqrt(pi)", "dose"]
)
@pytest.mark.parametrize("bend", ["", " + 0*y^2"])
def test_simulation_takes_in_a_short_dose(pulse, bend):
    data = {"times": [0, 0.7, 0.7001], "values": [0, None, None], "noise_std": 1, "inputs": {"dose": [0, 1e4, 0]}}
    problem = walk(data, f"{pulse} - y{bend}")
    assert float(hj.simulate(problem, 20_000, [1]).mean()) == pytest.approx(math.exp(-0.3), abs=0.025)


def test_a_python_function_declares_its_breaks():
    process = hj.SDE(lambda y, t: 0 * y + 1e4 * ((t >= 0.7) & (t < 0.7001)), 1, 1e-6, breaks=[0.7, 0.7001])
    assert float(hj.simulate(hj.Problem(process, hj.Gaussian([0], 0), (0, 1)), 100, [1]).mean()) == pytest.approx(
        1, abs=1e-3
    )


def test_paths_are_reflected_at_a_bound():
    draws = hj.simulate(walk(bounds={"y": [0, None]}, prior={"mean": [0], "std": 0}), 20_000, [1]).flatten()
    assert stats.kstest(draws, stats.halfnorm.cdf).statistic < 0.015


def test_one_formula_serves_a_ring():
    y = torch.randn(3, 5, dtype=torch.float64)
    problem = walk(process={"dim": 5, "drift": "(y[i+1] - y[i-2]) * y[i-1] + i", "eps": 1}, prior={"mean": 0, "std": 1})
    expected = torch.stack([(y[:, (i + 1) % 5] - y[:, i - 2]) * y[:, i - 1] + i for i in range(5)], 1)
    torch.testing.assert_close(problem.sde.drift(y, 0.0), expected)


@pytest.mark.parametrize(("method", "bend"), [("auto", ""), ("particles", ""), ("particles", " + 0*y^2")])
def test_each_subject_gets_its_own_posterior(method, bend):
    rows = {"times": [1.5, 0.4, 1, 0.2, 2], "values": [1, 0.5, -1, -2, 3], "noise_std": 0.5}
    data = rows | {"inputs": {"u": [0, 2, -1, 1, 0]}, "series": ["z", "z", "a", "a", "z"]}
    posterior = hj.sample(hj.solve(walk(data, "u - y" + bend), method), times=[0, 0.7, 2], seed=0)
    assert posterior.subjects == ("z", "a")
    for k, own in enumerate(([0, 1, 4], [2, 3])):
        alone = {key: np.take(rows[key], own) for key in ("times", "values")} | {"noise_std": 0.5}
        problem = walk(alone | {"inputs": {"u": np.take(data["inputs"]["u"], own)}}, "u - y")
        exact = hj.sample(hj.solve(problem, "riccati"), times=[0, 0.7, 2], seed=1)
        a, b = posterior.summary(), exact.summary()
        assert ((a.mean[k] - b.mean[0]).abs() < 0.12 * b.sd[0]).all() and ((a.sd[k] / b.sd[0] - 1).abs() < 0.08).all()
        assert float(posterior.log_evidence[k]) == pytest.approx(float(exact.log_evidence), abs=0.15)


@pytest.mark.parametrize("series", [None, ["a"] * 30 + ["b"] * 30])
def test_residuals_show_whether_the_model_fits(series):
    times = np.tile(np.linspace(0, 2, 30), 2) if series else np.linspace(0, 2, 60)
    values = hj.simulate(walk(), 1, times)[0, :, 0] + 0.5 * torch.randn(60)
    for noise, low, high in ((0.5, 0.75, 1.25), (2.0, 0, 0.5)):
        problem = walk({"times": times, "values": values, "noise_std": noise, "series": series})
        posterior = hj.sample(hj.solve(problem), num_samples=2000, seed=0)
        assert low < posterior.residuals().std() < high
        assert float((posterior.predictive() - posterior.samples).std()) == pytest.approx(noise, rel=0.02)
