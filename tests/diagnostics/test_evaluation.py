"""Evaluation passes what is right, fails what is wrong, and says which cure applies."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import hjsampler as hj
from hjsampler.diagnostics.evaluation import evaluate, quick_check


class Borrowed(hj.Score):
    """`factor` times the exact score of `source`, offered as a learned score of `problem`."""

    method = "learned"

    def __init__(self, problem, source=None, factor=1.0):
        self.problem, self.source, self.factor = problem, source or problem, factor

    def at(self, t, like):
        exact = hj.solve(self.source, "riccati").at(t, like)
        return lambda y: self.factor * exact(y)

    def log_evidence(self, t):
        return 0.0


def failed(report):
    return {check.name for check in report.checks if not check.passed}


def exact(name):
    return hj.solve(hj.load_problem(name), "riccati")


def without_reference(source):
    """The same law, with a structure that no reference takes."""
    return hj.Problem(hj.SDE(source.process.drift, source.dim, source.sde.eps), source.prior.sample, source.t_span)


def test_an_exact_score_passes_quietly_and_its_report_is_saved(tmp_path):
    state = torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error", hj.HJWarning)
        report = evaluate(exact("ou2d"), seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert report.passed and str(report).startswith("PASSED")
    report.save(tmp_path / "report.json")
    saved = json.loads((tmp_path / "report.json").read_text())
    assert saved == report.to_dict() and saved["passed"] is True and saved["format_version"] == 1
    distance = next(check["details"] for check in saved["checks"] if check["name"] == "w1")
    assert np.mean(distance["w1_over_sd"]) < 1.5 * np.mean(distance["floor"])
    report.plot(tmp_path / "report.png")
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    broken = replace(report.checks[0], value=float("nan"))
    assert not broken.passed and replace(report, checks=[broken]).to_dict()["checks"][0]["value"] is None


def test_a_scaled_score_fails_where_the_noise_is_too_small_for_ranks_to_tell():
    source = hj.Problem(hj.Brownian(1, 1e-3), hj.Gaussian([0], 1), (0, 1))
    report = evaluate(Borrowed(without_reference(source), source, 0.8))
    assert "score_scale" in failed(report) and "ranks" not in failed(report)
    assert report.cause == "score" and "longer training" in report.advice


def test_an_untrained_network_fails():
    score = hj.train(hj.load_problem("bm1d_mixture"), max_steps=5, progress=False)
    report = evaluate(score)
    assert {"w1", "score_error"} <= failed(report) and report.cause == "score"
    assert quick_check(score)["w1_over_sd"] > 0.1


def test_the_right_moments_with_the_wrong_shape_fail_with_no_reference():
    source = hj.load_problem("bm1d_mixture")
    mean, covariance = source.prior.moments
    matched = hj.Problem(source.process, hj.Gaussian(mean, covariance=covariance), source.t_span)
    assert "score_error" in failed(evaluate(Borrowed(without_reference(source), matched)))
    report = evaluate(Borrowed(without_reference(source), source))
    assert report.passed and "No exact posterior" in str(report)


def test_a_sampler_that_returns_the_prior_fails_though_its_ranks_are_uniform():
    def prior(score, y_obs, times, num_samples, **_):
        return hj.simulate(score.problem, len(y_obs) * num_samples, times).unflatten(0, (len(y_obs), -1))

    report = evaluate(exact("ou1d"), sampler=prior)
    assert failed(report) == {"pull", "w1", "paths"} and report.cause == "sampler"


def test_coarse_steps_are_told_from_a_bad_score():
    report = evaluate(exact("bm1d_gaussian"), solver="euler", dt=0.5)
    assert "w1" in failed(report) and report.cause == "steps" and "more steps" in report.advice


def test_a_known_start_passes():
    problem = hj.Problem(hj.Brownian(2, 1), hj.Gaussian([0.3, 1], [0, 1]), (0, 1))
    assert evaluate(hj.solve(problem, "riccati")).passed


def test_with_data_a_score_that_ignores_them_fails():
    data = hj.Observations([0, 0.5, 1.2], [0.5, 1.0, -0.5], 0.3)
    bare = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 2))
    problem = hj.Problem(bare.process, bare.prior, bare.t_span, data)
    assert evaluate(hj.solve(problem, "riccati")).passed
    assert {"ranks", "w1", "score_error"} <= failed(evaluate(Borrowed(problem, bare)))


def test_a_range_of_eps_is_covered_to_its_end():
    class WrongAtTheTop(Borrowed):
        def at_eps(self, eps):
            return Borrowed(self.problem.with_eps(eps), factor=0.7 if eps > 0.9 else 1)

    report = evaluate(WrongAtTheTop(hj.Problem(hj.Brownian(1, [0.01, 1]), hj.Gaussian([0], 1), (0, 1))))
    assert sorted({check.eps for check in report.checks}) == pytest.approx([0.01, 0.1, 1])
    assert {check.eps for check in report.checks if not check.passed} == {1}
    assert len(report.plot().axes) == 12


def test_divergence_is_a_failed_report():
    report = evaluate(Borrowed(hj.load_problem("ou1d"), factor=float("nan")))
    assert not report.passed and report.cause == "divergence" and "diverged" in str(report)
    assert report.plot().axes == []


@pytest.mark.parametrize("key", ["w1_over_sd", "calibration_error"])
def test_the_quick_check_orders_scores_and_leaves_the_generator_alone(key):
    source = hj.load_problem("bm1d_gaussian")
    problem = source if key == "w1_over_sd" else without_reference(source)
    state = torch.get_rng_state()
    right, again, wrong = (quick_check(Borrowed(problem, source, factor))[key] for factor in (1, 1, 0.3))
    assert right == again < 0.05 and wrong > 2 * right
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 10}, "between 0 and 1"),
        ({"steps": 0}, "steps"),
        ({"eps": 7}, "eps=7"),
        ({"sampler": lambda *_, **__: np.zeros((3, 1))}, "observation, draw, time, dim"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(hj.InputError, match=message):
        evaluate(exact("ou1d"), **options)


def test_ties_on_a_lattice_are_broken_fairly():
    score = hj.solve(hj.load_problem("poisson"), "grid")
    assert evaluate(score).passed

    def one_jump_high(*arguments, **options):
        return hj.sample(*arguments, **options).samples + score.problem.process.jumps[0]

    assert "ranks" in failed(evaluate(score, sampler=one_jump_high))
