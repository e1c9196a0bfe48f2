"""Starts, priors that hold other parameters, and priors with awkward supports, each against quadrature."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import quick_train
from scipy import stats
from torch import distributions as laws

import hjsampler as hj
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.model.spec import build_problem, describe


def still(start, value, sd, **changes):
    """A constant x that is measured once."""
    spec = {"names": ["x"], "process": {"drift": {}}, "start": start, "t_span": [0, 1]}
    return hj.load_problem(spec | {"data": {"times": [1], "values": [value], "noise_std": sd}} | changes)


def fitted(problem):
    posterior = hj.sample(hj.solve(problem), times=[0], num_samples=4000)
    return {name: draws[0] for name, draws in posterior.parameters.items()} | {"x": posterior.samples[0, :, 0, 0]}


def assert_follows(draws, grid, weights):
    weights = weights / weights.sum()
    mean = (weights * grid).sum()
    sd = math.sqrt((weights * (grid - mean) ** 2).sum())
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((mean, sd), abs=0.1 * sd)


def test_a_start_may_lie_twelve_sds_out():
    spec = {"prior": {"mean": ["m"], "std": 1}, "parameters": {"m": "normal(0, 0.1)"}}
    draws = fitted(still(None, 12, 0.01, **spec))
    assert float(draws["m"].mean()) == pytest.approx(12 * 0.01 / 1.0101, abs=0.015)
    assert float(draws["x"].mean()) == pytest.approx(12, abs=0.005)


def test_a_gamma_start_with_a_parameter():
    k, x = np.meshgrid(np.linspace(1, 6, 300), np.linspace(1e-3, 9, 600))
    weights = stats.gamma.pdf(x, k, scale=0.5) * stats.norm.pdf(3, x, 0.7)
    in_formulas = still({"x": "gamma(k, 2)"}, 3, 0.7, parameters={"k": "uniform(1, 6)"})
    prior = hj.ParametricPrior(lambda values: laws.Gamma(values["k"], 2.0))
    in_python = hj.Problem({"drift": {}}, prior, (0, 1), in_formulas.data, ["x"], parameters={"k": "uniform(1, 6)"})
    for problem in (in_formulas, in_python):
        draws = fitted(problem)
        assert_follows(draws["k"], k, weights)
        assert_follows(draws["x"], x, weights)


@pytest.mark.parametrize(
    ("text", "density"),
    [
        ("normal(2 * a, a)", lambda b, a: stats.norm.pdf(b, 2 * a, a)),
        ("uniform(0, a)", lambda b, a: (b > 0) * (b < a) / a),
    ],
)
def test_a_prior_may_hold_other_parameters(text, density):
    problem = still({"x": "b"}, 1.5, 0.5, parameters={"b": text, "a": "lognormal(0, 0.5)"})
    a, b = np.meshgrid(np.linspace(0.02, 9, 900), np.linspace(-2, 5, 900))
    weights = stats.lognorm.pdf(a, 0.5) * density(b, a) * stats.norm.pdf(1.5, b, 0.5)
    draws = fitted(build_problem(describe(problem)))
    assert list(draws) == ["b", "a", "x"]
    assert_follows(draws["a"], a, weights)
    assert_follows(draws["b"], b, weights)
    assert float(problem.with_parameters({"a": 4}).parameters["b"].mean) == (8 if "normal" in text else 2)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (
            laws.TransformedDistribution(laws.Uniform(-1.0, 1.0), laws.ExpTransform()),
            stats.loguniform(1 / math.e, math.e),
        ),
        (laws.TransformedDistribution(laws.Beta(2.0, 3.0), laws.AffineTransform(3.0, -2.0)), stats.beta(3, 2, 1, 2)),
        ("log_uniform(0.5, 2.5)", stats.loguniform(0.5, 2.5)),
    ],
)
def test_a_prior_with_ends_that_torch_does_not_state(prior, law):
    k = np.linspace(0, 4, 4000)
    draws = fitted(still({"x": "k"}, 2.6, 0.5, parameters={"k": prior}))
    assert_follows(draws["k"], k, law.pdf(k) * stats.norm.pdf(2.6, k, 0.5))


def test_a_saved_fit_of_format_2_keeps_its_exponential_start():
    prior = hj.ParametricPrior(lambda values: laws.Exponential(values["k"]))
    process, data = hj.SDE(lambda y, t: 0 * y, 1, 0), hj.Observations([1], [3], 0.1)
    problem = hj.Problem(process, prior, (0, 1), data, parameters={"k": "uniform(0.5, 1)"})
    score = hj.load(Path(__file__).parents[1] / "data" / "exponential_start_format2.ckpt", problem)
    k, x = np.meshgrid(np.linspace(0.5, 1, 50), np.linspace(2, 4, 400))
    draws = hj.sample(score, times=[0], num_samples=4000).samples
    assert_follows(draws, x, k * np.exp(-k * x) * stats.norm.pdf(3, x, 0.1))


def test_a_prior_that_is_cut_far_from_its_mean():
    k = np.linspace(0, 0.01, 4000)
    draws = fitted(still({"x": "k"}, 1e-3, 4e-4, parameters={"k": "positive_normal(-1, 0.02)"}))
    assert_follows(draws["k"], k, np.exp(-k * (k + 2) / 8e-4) * stats.norm.pdf(1e-3, k, 4e-4))


def test_only_the_random_coordinates_of_a_start_are_unknown():
    start = {"x": "N - v", "v": "lognormal(0, 1)"}
    problem = hj.Problem({"drift": {}}, hj.Start(start), (0, 1), names=["x", "v", "w"], parameters={"N": 10})
    assert (Unknowns(problem).size, problem.stated_prior.is_gaussian) == (1, False)
    draws = problem.prior.sample(2000)
    torch.testing.assert_close(draws.sum(1), torch.full((2000,), 10.0).double())
    assert stats.kstest(draws[:, 1], stats.lognorm(1).cdf).pvalue > 1e-3


def test_a_normal_start_keeps_a_linear_problem_exact():
    changes = {"process": {"sigma": {"x": 1}}, "parameters": {"m": "normal(0, 2)"}}
    problem = still({"x": "normal(m, 1)"}, 3, 1, **changes)
    assert problem.stated_prior.is_gaussian
    m = np.linspace(-8, 10, 2000)
    assert_follows(fitted(problem)["m"], m, stats.norm.pdf(m, 0, 2) * stats.norm.pdf(3, m, 3**0.5))


def test_a_start_with_a_density_is_solved_on_the_grid():
    x = np.linspace(0, 12, 2000)
    score = hj.solve(still({"x": "gamma(3, 2)"}, 3, 0.5, process={"sigma": {"x": 1}}), "grid")
    draws = hj.sample(score, times=[0], num_samples=6000).samples.flatten()
    assert_follows(draws, x, stats.gamma.pdf(x, 3, scale=0.5) * stats.norm.pdf(3, x, 1.25**0.5))


@pytest.mark.filterwarnings("ignore")
def test_a_network_takes_a_prior_that_holds_another_parameter(tmp_path):
    parameters = {"b": "uniform(0, a)", "a": "lognormal(0, 0.1)"}
    problem = still({"x": "normal(b, 1)"}, 1, 1, parameters=parameters, process={"sigma": {"x": 1}})
    hj.save(quick_train(problem, 2, amortize=True), tmp_path / "network.ckpt")
    score = hj.load(tmp_path / "network.ckpt")
    assert score.at_parameters({"a": 0.9}).from_priors(1000)["b"].max() == pytest.approx(0.895, abs=0.005)
    with pytest.raises(hj.InputError, match="Fix those too"):
        score.at_parameters({"b": 0.5})


NORMAL = {"m": "normal(1, 1)"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"start": None, "prior": {"mean": ["m"], "std": 0}, "parameters": NORMAL, "bounds": {"x": [0, None]}},
            "outside its bounds",
        ),
        ({"start": {"x": "m"}, "parameters": NORMAL, "bounds": {"x": [0, None]}}, "outside its bounds"),
        ({"start": {"x": "normal(0, m)"}, "parameters": NORMAL}, "allows a negative sd"),
        ({"start": {"x": "sqrt(-m)"}, "parameters": NORMAL}, "start.x is nan"),
        ({"start": {"x": "x + 1"}}, "start holds a circle"),
        ({"start": {"v": 1}}, "coordinate in start 'v'"),
        ({"start": {"x": "normul(0, 1)"}}, "Did you mean 'normal'"),
        ({"start": {"x": "1 + poisson(3)"}}, "must be the whole entry"),
        ({"start": [1]}, "start must map"),
        ({"parameters": {"a": "normal(b, 1)", "b": "normal(a, 1)"}}, "parameters holds a circle"),
        ({"parameters": {"a": "normal(0, m)"} | NORMAL}, "parameters.a.*out of their range in 1[56]"),
        ({"parameters": {"a": "2 * m"} | NORMAL}, "under define"),
    ],
)
def test_a_mistake_in_a_start_or_a_prior_is_refused(changes, message):
    changes = {"start": {}} | changes
    with pytest.raises(hj.InputError, match=message):
        still(changes.pop("start"), 1, 1, **changes)
