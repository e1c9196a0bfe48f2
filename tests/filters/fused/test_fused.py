"""The particle filter in C gives the likelihoods and the paths that torch gives."""

import math

import numpy as np
import pytest
import torch
from filtered import batch_of, log_mean
from scipy import linalg, stats

import hjsampler as hj
from hjsampler.filters.batch_runs import run_gaussian, run_particles
from hjsampler.filters.fused.particles import filter_particles
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.timetable import Timetable

# Each law with cells that it can give. The state `x` is 3, and `a` runs from impossible values to huge ones.
COLUMNS = {
    "normal(x, a)": [2.5, 3.0, 40.0],
    "lognormal(x, a)": [0.1, 20.0, 1e4],
    "student_t(a, x, 2)": [-50.0, 3.0, 4.0],
    "uniform(-a, a * x)": [-0.2, 0.0, 7.0],
    "log_uniform(a / 10, a * x)": [0.2, 1.0, 7.0],
    "exponential(a / x)": [0.0, 1.0, 30.0],
    "gamma(a, a / x)": [0.01, 3.0, 3.00001],
    "beta(a, a * x)": [0.01, 0.25, 0.9],
    "poisson(a * x)": [0, 7, 3e7],
    "negative_binomial(10 * x, a)": [0, 30, 1000],
    "binomial(a * x, 0.3)": [0, 2, 9e6],
    "bernoulli(a / x)": [0, 1, 1],
}
SCALES = torch.tensor([-1, 0, 1e-9, 0.03, 0.8, 2.5, 1e7, 1e17], dtype=torch.float64)


def test_every_law_in_c_is_the_one_in_torch_at_extreme_arguments():
    """A model ends at its first impossible cell, so each cell has a subject of its own. Two columns are censored."""
    cells = [(j, cell, 0) for j, values in enumerate(COLUMNS.values()) for cell in values]
    cells += [(j, cell, side) for j in (0, 1) for cell in (0.5, 90.0) for side in (-1, 1)]
    values, sides = np.full((len(cells), len(COLUMNS)), np.nan), np.zeros((len(cells), len(COLUMNS)), int)
    for row, (j, cell, side) in enumerate(cells):
        values[row, j], sides[row, j] = cell, side
    subjects = [f"{row:03}" for row in range(len(cells))]
    data = hj.Observations([1.0] * len(cells), values, likelihood=list(COLUMNS), censored=sides, series=subjects)
    process = {"drift": {"x": 0}, "sigma": {"z": 1}, "step": 1}
    problem = hj.load_problem({
        "names": ["x", "z"], "parameters": {"a": "lognormal(0, 1)"}, "process": process, "start": {"x": 3},
        "t_span": [0, 1], "data": data,
    })  # fmt: skip
    owners, like = torch.arange(len(cells)).repeat_interleave(len(SCALES)), SCALES[:0]
    models = Models(Timetable(problem, 1.0), owners, {"a": SCALES.repeat(len(cells))}, like, Resolution(), True)
    in_c = filter_particles(models, 32, range(2), None, None).increments[:, 0]
    _, _, cells, t, values = models.measured(1)
    in_torch = problem.likelihood.log_prob(cells, models.starts(1), t, values)[:, 0]
    assert in_torch.isfinite().sum() > 200 and (in_torch == -math.inf).sum() > 50
    torch.testing.assert_close(in_c, in_torch, rtol=1e-7, atol=1e-5)


def test_a_jump_process_with_doses_of_inputs_has_its_exact_evidence():
    """Arrivals at a rate that an input sets, counted with a reset and seen in part, are Poisson."""
    rates, counts = np.array([3.0, 40.0, 200.0, 0.0]), np.array([2, 25, 90, 0])
    problem = hj.load_problem({
        "names": ["n"], "process": {"reactions": {"-> n": "rate"}, "noise": "counts", "step": 0.5}, "start": {},
        "t_span": [0, 4],
        "data": {
            "times": [0, 1, 2, 3, 4], "values": [math.nan, *counts], "inputs": {"rate": [*rates, 0]}, "reset": ["n"],
            "likelihood": "binomial(n, 0.5)",
        },
    })  # fmt: skip
    models, stops = batch_of(problem, 50)
    increments = filter_particles(models, 256, stops, None, None).increments
    assert log_mean(increments) == pytest.approx(stats.poisson.logpmf(counts, rates / 2).sum(), abs=0.05)


def test_each_model_takes_its_own_steps_and_a_very_stiff_one_is_handed_on():
    rates = torch.tensor([0.5, 50.0, 1e6], dtype=torch.float64)
    problem = hj.load_problem({
        "names": ["x"], "parameters": {"k": "lognormal(0, 1)"},
        "process": {"drift": ["-k * x"], "sigma": {"x": "sqrt(2 * k)"}},
        "start": {"x": "normal(0, 1)"}, "t_span": [0, 1], "data": {"times": [1], "values": [1.5], "noise_std": 0.5},
    })  # fmt: skip
    models = Models(
        Timetable(problem, 1.0), torch.zeros(3, dtype=torch.long), {"k": rates}, rates[:0], Resolution(0.1), True
    )
    assert filter_particles(models, 32, range(2), None, None).is_too_stiff.tolist() == [False, False, True]
    found = run_particles(models, 8192, range(2)).increments[:, 0]
    assert found.numpy() == pytest.approx(stats.norm.logpdf(1.5, 0, math.sqrt(1.25)), abs=0.08)


@pytest.mark.parametrize("compiler", ["cc", ""], ids=["c", "torch"])
def test_the_gaussian_filter_takes_exponential_steps_for_the_models_that_need_them(compiler, monkeypatch):
    """A slow `x` is driven by a `z` that follows it at the rate `k`. It is linear, so Kalman's filter is the answer."""
    monkeypatch.setenv("CC", compiler)
    rates, times, values = torch.tensor([2.0, 1e3, 1e7], dtype=torch.float64), [1, 2, 3], [0.8, -0.4, 0.3]
    problem = hj.load_problem({
        "names": ["x", "z"], "parameters": {"k": "lognormal(0, 1)"},
        "process": {"drift": {"x": "z - 2 * x", "z": "k * (x - z)"}, "sigma": {"z": "k / 2"}},
        "start": {"x": "normal(1, 1)"}, "t_span": [0, 3],
        "data": {"times": times, "values": values, "likelihood": "normal(x, 0.1)"},
    })  # fmt: skip
    models = Models(Timetable(problem, 3.0), torch.zeros(3).long(), {"k": rates}, rates[:0], Resolution(0.02), True)
    for k, found in zip(rates.tolist(), run_gaussian(models, range(4), Scales()).sum(1), strict=True):
        slope = np.array([[-2, 1], [k, -k]])
        move, settled = linalg.expm(slope), linalg.solve_continuous_lyapunov(slope, -np.diag([0, k**2 / 4]))
        mean, covariance, exact = np.array([1.0, 0]), np.diag([1.0, 0]), 0.0
        for value in values:
            mean, covariance = move @ mean, settled + move @ (covariance - settled) @ move.T
            exact += stats.norm.logpdf(value, mean[0], math.sqrt(variance := covariance[0, 0] + 0.01))
            gain = covariance[0] / variance
            mean, covariance = mean + gain * (value - mean[0]), covariance - variance * np.outer(gain, gain)
        assert float(found) == pytest.approx(exact, abs=0.01)


def test_guides_that_outgrow_their_first_room_are_all_found():
    """The fast models take up to eight times the usual steps. Guides make a linear model's evidence nearly exact."""
    rates = torch.linspace(1, 24, 6, dtype=torch.float64)
    problem = hj.load_problem({
        "names": ["x"], "parameters": {"k": "lognormal(0, 1)"},
        "process": {"drift": ["-k * x"], "sigma": {"x": "sqrt(2 * k)"}},
        "start": {"x": "normal(0, 1)"}, "t_span": [0, 4], "data": {"times": [4], "values": [1], "noise_std": 0.001},
    })  # fmt: skip
    models = Models(Timetable(problem, 4.0), torch.zeros(6).long(), {"k": rates}, rates[:0], Resolution(0.1), True)
    found = run_particles(models, 32, range(2), Guidance(Scales(), 1)).increments[:, 0]
    assert found.numpy() == pytest.approx(stats.norm.logpdf(1), abs=0.01)


def test_threads_do_not_change_the_draws():
    problem = hj.load_problem({
        "names": ["x"], "process": {"drift": ["-x"], "eps": 1}, "start": {"x": "normal(0, 1)"}, "t_span": [0, 2],
        "data": {"times": [1, 2], "values": [1.5, 0], "noise_std": 0.5},
    })  # fmt: skip
    found, before = [], torch.get_num_threads()
    for threads in (3, before):
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        models, stops = batch_of(problem, 9, 0.1)
        found.append(filter_particles(models, 64, stops, None, None).increments)
    assert torch.equal(*found) and len(found[0][:, 0].unique()) == 9
