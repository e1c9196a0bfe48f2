"""Censored cells, labels of columns, and what the rows of a table may not hold."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.errors import HJNotice
from hjsampler.model.spec import build_problem, describe

STATE = torch.tensor([[0.4]], dtype=torch.float64)


def walk(data, drift="0"):
    spec = {"process": {"drift": [drift], "eps": 1}, "prior": {"mean": [0], "std": 1}, "t_span": [0, 2], "data": data}
    return build_problem(spec)


def chance(cell, *arguments, **keywords):
    problem = walk(hj.Observations([1], [cell], *arguments, **keywords))
    return math.exp(problem.measurements[1].log_likelihood(STATE))


@pytest.mark.parametrize(
    ("cell", "exact"),
    [
        ("<3", stats.poisson(4).cdf(2)),
        ("<=3", stats.poisson(4).cdf(3)),
        ("< 2.5", stats.poisson(4).cdf(2)),
        (">3", stats.poisson(4).sf(3)),
        ("\u22653", stats.poisson(4).sf(2)),
    ],
)
def test_a_count_at_its_limit_counts_only_if_the_sign_says_so(cell, exact):
    for likelihood in ("poisson(10*y)", lambda y: torch.distributions.Poisson(10 * y)):
        assert chance(cell, likelihood=likelihood) == pytest.approx(exact)


def test_every_way_to_state_a_censored_normal_cell_agrees():
    exact = stats.norm(0.4, 2).cdf(-1)
    assert chance("<-1", 2) == pytest.approx(exact)
    assert chance(-1, 2, censored=[1]) == pytest.approx(exact)
    assert chance(-1, likelihood="normal(y, 2)", censored=[">"]) == pytest.approx(1 - exact)
    laplace = chance("<-1", likelihood=lambda y: torch.distributions.Laplace(y, 2))
    assert laplace == pytest.approx(stats.laplace(0.4, 2).cdf(-1))


@pytest.mark.parametrize("method", ["auto", "grid", "ensemble", "particles"])
def test_a_censored_cell_gives_the_skewed_posterior(method):
    """Brownian motion, measured at t = 1 as below -1, and at t = 2 as 0.5."""
    problem = walk(hj.Observations([2, 1], [0.5, "<-1"], 0.5))
    x = np.linspace(-8, 8, 4001)
    joint = stats.norm.pdf(x, 0, 2**0.5) * stats.norm.cdf(-1, x, 0.5) * stats.norm.pdf(0.5, x, 1.25**0.5)
    mean = joint @ x / joint.sum()
    sd = math.sqrt(joint @ (x - mean) ** 2 / joint.sum())
    posterior = hj.sample(hj.solve(problem, method), times=[1], num_samples=6000)
    draws = posterior.samples.flatten()
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((mean, sd), abs=0.08 * sd)


@pytest.mark.parametrize(
    "text", ["normal(y, 1)", "gamma(2, y)", "student_t(3, y, 1)", "negative_binomial(y, 2)", "binomial(9 * y, 0.5)"]
)
@pytest.mark.filterwarnings("ignore:.*rounded at random")
def test_censored_cells_run_on_an_accelerator(text):
    measurement = walk(hj.Observations([1, 1], ["<2", 1], likelihood=text)).measurements[1]
    with strict():
        found = measurement.log_likelihood(STATE.to(DEVICE)).cpu()
    torch.testing.assert_close(found, measurement.log_likelihood(STATE))


def test_a_description_keeps_sides_doses_and_resets():
    doses = {"amounts": [0, 5, 0], "rates": [0, 2, 0], "coordinates": "y"}
    data = hj.Observations([2, 0, 1], ["<1", None, 3], 0.5, doses=doses, reset=["y"], lag={"y": 0.25})
    again = build_problem(describe(walk(data)))
    assert again.data.censored.flatten().tolist() == [0, 0, 1]
    assert (again.events.doses.amounts.tolist(), again.events.doses.rates.tolist()) == ([5, 0, 0], [2, 0, 0])
    assert again.events.reset == (0,)
    assert float(again.events.lag(STATE, 0.0)) == 0.25


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"values": ["<0", 1], "likelihood": "poisson(y)"}, "row 0.*<0 is impossible"),
        ({"values": [1, ">2"], "noise_std": 0}, "row 1.*needs a noise_std above 0"),
        ({"values": [1, None], "noise_std": 1, "censored": [0, 1]}, "row 1.*needs its limit"),
        ({"values": [1, 2], "noise_std": 1, "censored": [False, True]}, "must say the side"),
        ({"values": [1, 2], "noise_std": 1, "doses": {"amounts": [1, -1]}}, "row 1.*cannot be negative"),
        ({"values": [1, 2], "noise_std": 1, "doses": {"amounts": 1, "additional": 2}}, "time between its repeats"),
        ({"values": [1, 2], "noise_std": 1, "doses": {"amounts": 1, "coordinates": "gut"}}, "row 0.*'gut'"),
        ({"values": [1, 2], "noise_std": 1, "doses": {"amounts": 1}, "lag": {"y": -1}}, "data.lag.y0 is -1"),
        ({"values": [1, 2], "noise_std": 1, "lag": {"y": 1}}, "the data give none"),
        ({"values": [1, 2], "noise_std": 1, "reset": ["C"]}, "data.reset 'C'"),
    ],
)
def test_a_wrong_cell_is_refused_with_its_row(keywords, message):
    with pytest.raises(hj.InputError, match=message):
        walk(hj.Observations([0, 1], **keywords))


def test_columns_with_whole_numbers_as_labels_are_matched_by_label():
    likelihood = {1: "normal(y, 1)", 0: "poisson(10*y)"}
    exact = stats.norm.logpdf(0.3, 0.4) + stats.poisson.logpmf(5, 4)
    for values in (pd.DataFrame({0: [5], 1: [0.3]}), pd.DataFrame({1: [0.3], 0: [5]}), np.array([[5, 0.3]])):
        problem = walk(hj.Observations([1], values, likelihood=likelihood))
        assert float(problem.measurements[1].log_likelihood(STATE)) == pytest.approx(exact)


def test_what_has_a_surprising_reading_still_runs_and_says_so():
    with pytest.warns(HJNotice, match="rounded at random"):
        walk({"times": [1], "values": [3], "likelihood": "binomial(y, 0.5)"})
    with pytest.warns(HJNotice, match="at the same time"):
        walk({"times": [1, 1], "values": [3, 2], "noise_std": 1, "inputs": {"u": [0, 1]}}, "u")


def test_a_fault_names_the_formula_and_not_the_data():
    problem = walk({"times": [1], "values": [3], "likelihood": "poisson(-y)"})
    cell = problem.data.values[0]
    assert "the mean of poisson(-y) is -0.4" in problem.likelihood.fault(cell, STATE, 1.0, {})
    assert problem.likelihood.fault(cell, -STATE, 1.0, {}) is None
