"""A candidate's likelihood is its own, a fit notices what its solver got wrong, and an error names the real cause."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj
from hjsampler.errors import HJNotice
from hjsampler.fitting import checks, tuning
from hjsampler.fitting.evidence import Evidence
from hjsampler.solvers.schemes import adaptive, diffusion

CPU = torch.device("cpu")


def problem_of(process, start, times, values, noise, end=None, **sections):
    data = {"times": times, "values": values, "likelihood" if isinstance(noise, str) else "noise_std": noise}
    span, data = [0, end or max(times)], data | sections.pop("data", {})
    return hj.load_problem(
        {"names": list(start), "process": process, "start": start, "t_span": span, "data": data, **sections}
    )


def fitted(problem, seed=0, method="auto", **options):
    """The posterior, which must come with no warning."""
    with warnings.catch_warnings(action="error", category=hj.HJWarning):
        options = {"times": [problem.end], "num_samples": 3000, "seed": 0} | options
        return hj.sample(hj.solve(problem, method, seed=seed), **options)


def assert_matches(posterior, name, points, log_joint):
    """Against quadrature on the even `points`."""
    density, draws = np.exp(log_joint - log_joint.max()), posterior.parameters[name][0].numpy()
    assert stats.kstest(draws, lambda x: np.interp(x, points, density.cumsum() / density.sum())).statistic < 0.05
    exact = log_joint.max() + math.log(density.sum() * (points[1] - points[0]))
    assert float(posterior.log_evidence[0]) == pytest.approx(exact, abs=0.1)


def normal_log_likelihood(values, means, sd):
    return stats.norm.logpdf(values, means, sd).sum(-1)


def test_an_infusion_that_starts_at_an_unknown_time():
    t, values, lag = np.arange(1.0, 7), [0.1, -0.1, 0.2, 1.2, 2.7, 4.2], np.linspace(0, 6, 6001)
    process = {"drift": {"x": "-0.2 * x + 2 * step(t - lag)"}}
    posterior = fitted(problem_of(process, {"x": 0}, t, values, 0.3, parameters={"lag": "uniform(0, 6)"}))
    means = -10 * np.expm1(-0.2 * (t - lag[:, None]).clip(min=0))
    assert_matches(posterior, "lag", lag, normal_log_likelihood(values, means, 0.3) - math.log(6))


@pytest.mark.parametrize(("drift", "bounds"), [("-v", {"x": [0, None]}), ("-v * step(x)", None)])
def test_a_tank_that_runs_empty_stays_empty(drift, bounds):
    t, values, v = np.arange(1.0, 6), [3.1, 1.0, 0.1, -0.1, 0.1], np.linspace(0.5, 4, 3501)
    unknown = {"v": "uniform(0.5, 4)"}
    problem = problem_of({"drift": {"x": drift}}, {"x": 5}, t, values, 0.15, parameters=unknown, bounds=bounds)
    posterior = fitted(problem, times=[3.3, 4, 5])
    assert_matches(posterior, "v", v, normal_log_likelihood(values, (5 - v[:, None] * t).clip(0), 0.15) - math.log(3.5))
    assert posterior.samples.abs().max() < 1e-5


@pytest.mark.parametrize("compiler", ["cc", ""])
def test_a_tiny_coordinate_beside_a_huge_one_keeps_its_digits(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    process, unknown = {"drift": {"drug": "-k * drug", "cells": "0.01 * cells"}}, {"k": "uniform(0.1, 9)"}
    law = "lognormal(log(drug), 0.01)"
    problem = problem_of(process, {"drug": 1e-9, "cells": 1e6}, [2], [1e-11], law, end=100, parameters=unknown)
    evidence, u = Evidence(problem, 2, None, CPU), torch.linspace(-1.2, -1, 5, dtype=torch.float64)[:, None]
    exact = stats.lognorm.logpdf(1e-11, 0.01, scale=1e-9 * np.exp(-2 * evidence.unknowns.parameters(u)["k"].numpy()))
    np.testing.assert_allclose(evidence(u)[:, 0], exact, atol=0.05)


def test_a_huge_rate_in_the_batch_changes_no_other_likelihood():
    process, unknown = {"drift": {"x": "-k * x"}, "sigma": {"x": 1}}, {"k": "lognormal(0, 20)"}
    evidence = Evidence(problem_of(process, {"x": 2}, [1], [0.5], 0.3, parameters=unknown), 1, None, CPU)
    u = torch.tensor([[-60.0], [0], [1], [90]], dtype=torch.float64)
    k = u[:, 0].exp().numpy()
    exact = stats.norm.logpdf(0.5, 2 * np.exp(-k), np.sqrt(0.09 - np.expm1(-2 * k) / (2 * k)))
    np.testing.assert_allclose(evidence(u)[:, 0], exact, atol=1e-8)


@pytest.mark.parametrize("slow_first", [True, False])
def test_the_order_of_a_slow_and_many_fast_subjects_changes_nothing(slow_first):
    k = np.array([0.1] + [12] * 9)[:: 1 if slow_first else -1]
    data, process = {"series": list("abcdefghij"), "inputs": {"k": k}}, {"drift": {"x": "-k * x"}, "sigma": {"x": 1}}
    problem = problem_of(process, {"x": "normal(0, 1)"}, [4] * 10, [0] * 10, 2, data=data, bounds={"x": [-50, 50]})
    prior = np.exp(-8 * k) - np.expm1(-8 * k) / (2 * k)
    np.testing.assert_allclose(fitted(problem).samples.std(1).flatten(), (1 / prior + 1 / 4) ** -0.5, rtol=0.06)


@pytest.mark.parametrize("method", ["ensemble", "particles"])
def test_paths_that_are_pressed_against_a_wall(method):
    """Between measurements the law returns to the stationary one, which is exponential with the mean 0.05."""
    process = {"drift": {"x": -1}, "sigma": {"x": math.sqrt(0.1)}}
    problem = problem_of(process, {"x": 0.3}, [1, 2, 3], [0.05] * 3, 0.1, bounds={"x": [0, None]})
    exact = stats.truncnorm(1.5, np.inf, -0.15, 0.1)
    for x in fitted(problem, method=method, times=[2, 3]).samples[0, :, :, 0].T:
        assert stats.kstest(x, exact.cdf).statistic < 0.05


def test_reversed_paths_stay_in_a_layer_that_is_thinner_than_their_steps():
    process = {"drift": {"x": -3}, "sigma": {"x": 0.3}}
    problem = problem_of(process, {"x": 0.5}, [2], [0], 1, bounds={"x": [0, None]})
    x = fitted(problem, method="grid", times=[1]).samples.flatten()
    assert stats.kstest(x, stats.expon(scale=0.015).cdf).statistic < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_measurement_that_rules_out_nearly_all_candidates(seed):
    process, unknown = {"drift": {"x": "-k * x"}}, {"k": "uniform(0, 10)"}
    problem = problem_of(process, {"x": 1}, [1, 2], [0.5, 0.25], "uniform(x - 0.002, x + 0.002)", parameters=unknown)
    k = np.linspace(0.68, 0.71, 30001)
    is_possible = (abs(np.exp(-k) - 0.5) < 0.002) & (abs(np.exp(-2 * k) - 0.25) < 0.002)
    assert_matches(fitted(problem, seed), "k", k, np.where(is_possible, -2 * math.log(0.004) - math.log(10), -np.inf))


def test_two_modes_are_something_that_the_data_say():
    problem = problem_of({"drift": {"x": "a^2"}}, {"x": 0}, [1], [1], 0.1, parameters={"a": "normal(0, 1)"})
    assert float(fitted(problem).parameters["a"].sign().mean()) == pytest.approx(0, abs=0.1)


def test_a_fit_on_a_loose_tolerance_is_repeated_on_a_tighter_one(monkeypatch):
    monkeypatch.setattr(adaptive.AdaptiveScheme, "control", adaptive.Control(tolerance=3e-2, longest=1.0))
    t, k = np.array([1.0, 4, 9]), np.linspace(1.5, 2.5, 4001)
    values, process = 1 / (1 + 99 * np.exp(-2 * t)), {"drift": {"x": "k * x * (1 - x)"}}
    problem = problem_of(process, {"x": 0.01}, t, values, 0.002, parameters={"k": "uniform(1.5, 2.5)"})
    assert hj.solve(problem).fit.precision > 0
    assert_matches(
        fitted(problem), "k", k, normal_log_likelihood(values, 1 / (1 + 99 * np.exp(-k[:, None] * t)), 0.002)
    )


def test_a_particle_filter_on_too_few_steps_is_repeated_on_more(monkeypatch):
    monkeypatch.setattr(tuning, "_steps_needed", lambda *_: 1)
    monkeypatch.setattr(diffusion, "MAX_REFINEMENT", 1)
    t, process = np.arange(1.0, 17), {"drift": {"x": "3.6 * (m - x)"}, "sigma": {"x": 1}}
    values = 0.45 * np.cos(2.4 * t) * 2**0.5
    problem = problem_of(process, {"x": 0}, t, values, "student_t(1e6, x, 0.2)", parameters={"m": "normal(0, 1)"})
    exact = fitted(problem_of(process, {"x": 0}, t, values, 0.2, parameters={"m": "normal(0, 1)"}))
    posterior = fitted(problem)
    assert float(posterior.log_evidence) == pytest.approx(float(exact.log_evidence), abs=0.3)
    assert float(posterior.parameters["m"].std() / exact.parameters["m"].std()) == pytest.approx(1, abs=0.1)


def test_stiff_candidates_are_part_of_the_posterior():
    process, unknown = {"drift": {"x": "-k * (x - 0.01 * sin(t)) - x^3"}}, {"k": "log_uniform(1e-3, 1e12)"}
    with pytest.warns(hj.HJWarning, match="bound 'k' only from below"):
        posterior = hj.sample(
            hj.solve(problem_of(process, {"x": 1}, [1, 2], [0, 0], 0.1, parameters=unknown), effort=0.2)
        )
    assert float(posterior.parameters["k"].log10().mean()) == pytest.approx(6.2, abs=0.25)
    assert not posterior.doubts and float(posterior.unsolved) == 0


def test_candidates_that_the_solver_loses_beside_the_likely_ones_are_counted_and_reported():
    problem = problem_of({"drift": {"x": "sqrt(k)"}}, {"x": 0}, [1], [0], 0.5, parameters={"k": "uniform(-1, 2)"})
    with pytest.warns(hj.HJWarning, match="solver lost candidates right beside"):
        posterior = hj.sample(hj.solve(problem, effort=0.2), times=[1], num_samples=10)
    assert float(posterior.unsolved) == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize(
    ("drift", "prior", "message"),
    [
        ("-a * b / c^2 * x", "log_uniform(1e-3, 1e3)", r"fix a \* b / c\^2, but not each of 'a', 'b', 'c' alone"),
        ("(a - 2 * b) * x + 0 * c", "normal(0, 2)", "fix a - 2 b, but not each of 'a', 'b' alone"),
    ],
)
def test_the_combination_that_the_data_fix_is_named(drift, prior, message):
    unknown = dict.fromkeys("abc", prior)
    with pytest.warns(hj.HJWarning) as caught:
        hj.solve(problem_of({"drift": {"x": drift}}, {"x": 1}, [1], [0.4], 0.01, parameters=unknown), effort=0.2)
    assert any(re.search(message, str(each.message)) for each in caught)


@pytest.mark.parametrize(
    ("drift", "law", "message"),
    [
        ("-k * x", "poisson(-x)", r"mean of poisson\(-x\) is -"),
        ("(1 + k) * x^2", "normal(x, 1)", "No path could be followed to t = 2"),
        ("-k * x", "uniform(0, x)", "Look for an outlier.*row 0"),
    ],
)
def test_an_error_blames_the_data_only_when_they_are_at_fault(drift, law, message):
    with pytest.raises(hj.InputError, match=message):
        hj.solve(
            problem_of({"drift": {"x": drift}}, {"x": 1}, [2], [3], law, parameters={"k": "uniform(0.1, 1)"}),
            effort=0.01,
        )


def test_a_row_far_beyond_a_bound_is_named_without_growing_the_filters(monkeypatch):
    process, sizes = {"drift": {"x": "k * (1 - x)"}, "sigma": {"x": 0.5}}, []
    sections = {"parameters": {"k": "lognormal(0, 0.5)"}, "bounds": {"x": [0, None]}}
    original = Evidence.filtered
    monkeypatch.setattr(Evidence, "filtered", lambda self, *rest: sizes.append(self.particles) or original(self, *rest))
    with pytest.raises(hj.InputError, match=r"at t = 3\..*row 2"):
        hj.solve(problem_of(process, {"x": 1}, [1, 2, 3, 4], [1, 1.2, -30, 1], 0.5, **sections))
    assert max(sizes) < 200


@pytest.mark.parametrize("prior", ["gamma(0.001, 0.001)", "lognormal(0, 20)"])
def test_the_evidence_under_a_prior_that_reaches_past_the_floats(prior):
    process = {"drift": {"x": "-k * x"}, "sigma": {"x": 1}}
    problem, u = problem_of(process, {"x": 3}, [1], [1], 0.3, parameters={"k": prior}), np.linspace(-150, 150, 30001)
    law, k = stats.loggamma(0.001, math.log(1000)) if "gamma" in prior else stats.norm(0, 20), np.exp(u)
    likelihoods = stats.norm.pdf(1, 3 * np.exp(-k), np.sqrt(0.09 - np.expm1(-2 * k) / (2 * k)))
    with np.errstate(over="ignore"):
        exact = math.log(likelihoods @ law.pdf(u) * 0.01 + likelihoods[0] * law.cdf(-150))
    with warnings.catch_warnings(action="ignore", category=HJNotice):
        assert hj.solve(problem).log_evidence(1) == pytest.approx(exact, abs=0.05)


def test_a_measurement_that_no_particle_reaches_is_reported_where_no_guide_can_help():
    process = {"reactions": {"-> x": 2}, "noise": "counts"}
    problem = problem_of(process, {"x": 0}, [1, 2], [2, 30], 1.0)
    with pytest.warns(hj.HJWarning, match="at t = 2.* fits none of the simulated paths"):
        hj.sample(hj.solve(problem, "particles"), times=[2], num_samples=1000)


@pytest.mark.parametrize(("slope", "is_found"), [(0.0, False), (0.3, True)])
def test_an_error_of_the_steps_that_has_no_mean_is_found_by_its_slope(slope, is_found):
    u = torch.randn(48, 3, dtype=torch.float64)
    errors = slope * (u[:, 1] - u[:, 1].mean()) + 0.1 * torch.randn(48)
    _, score, _ = checks._significance(errors, u)
    assert (score > checks.CHANCE) == is_found


class NoisyEvidence:
    def __init__(self, bias):
        self.bias = bias

    def totals(self, u):
        return self.bias + 0.9 * torch.randn(1, len(u), dtype=torch.float64)


@pytest.mark.parametrize(("bias", "least", "most"), [(0.0, 0, 2), (0.3, 90, 100)])
def test_an_error_of_the_steps_does_not_hide_in_the_noise_of_a_filter(bias, least, most):
    """One batch of draws shows that bias by about two standard errors."""
    u, weights = torch.randn(1000, 2, dtype=torch.float64), torch.zeros(1000, dtype=torch.float64)
    found = [checks._noisy_error(NoisyEvidence(bias), NoisyEvidence(0.0), u, weights) > 0 for _ in range(100)]
    assert least <= sum(found) <= most
