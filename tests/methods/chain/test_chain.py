"""The Markov chain, against Kalman's filter and a stationary law, and what it leaves to the grid."""

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj


def problem_of(drift, eps, start, times, values, noise, sigma=1):
    data = {"times": times, "values": values, "noise_std": noise}
    process = {"drift": [drift], "eps": eps, "sigma": [[sigma]]}
    return hj.load_problem({"process": process, "start": {"y": start}, "t_span": [0, max(times)], "data": data})


@pytest.mark.parametrize("start", [0.4, "normal(0.4, 0.8)"])
def test_whole_paths_and_the_evidence_of_a_linear_process(start):
    problem = problem_of("1 - 2 * y", 0.6, start, [0.3, 0.35, 1.1, 2], [1.0, 0.8, -1.2, 0.5], 0.25)
    options = {"times": [0, 0.2, 0.35, 0.7, 0.9, 2], "num_samples": 100_000}
    found, exact = (hj.sample(hj.solve(problem, method), **options) for method in ("chain", "riccati"))
    assert float(found.log_evidence) == pytest.approx(float(exact.log_evidence), abs=2e-3)
    a, b = (each.samples[0, :, :, 0].double() for each in (found, exact))
    a, b = (torch.cat([x, x.diff(dim=1)], 1) for x in (a, b))
    assert ((a.mean(0) - b.mean(0)).abs() <= 0.02 * b.std(0) + 1e-7).all()
    torch.testing.assert_close(a.std(0), b.std(0), rtol=0.015, atol=1e-7)


def test_an_outlier_in_a_double_well_has_the_stationary_law_times_its_likelihood():
    x = np.linspace(-4, 4, 8001)
    stationary = np.exp((x**2 - x**4 / 2) / 0.5)
    joint = stationary / stationary.sum() * stats.norm.pdf(1.9, x, 0.1)
    score = hj.solve(problem_of("y - y^3", 0.5, 0.2, [60], [1.9], 0.1))
    posterior = hj.sample(score, times=[60], num_samples=20_000)
    assert score.method == "chain" and not posterior.doubts
    assert float(posterior.log_evidence) == pytest.approx(np.log(joint.sum()), abs=0.02)
    assert (
        stats.kstest(posterior.samples.flatten(), lambda at: np.interp(at, x, joint.cumsum() / joint.sum())).statistic
        < 0.015
    )


def test_the_score_and_a_later_observation_come_from_the_next_method():
    problem = problem_of("y - y^3", 0.5, "normal(0, 1)", [0.2], [0.5], 0.5).until(0.4)
    score, grid = hj.solve(problem), hj.solve(problem, "grid")
    assert score.method == "chain" and "general" not in vars(score)
    assert torch.equal(score([[0.3]], 0.1), grid([[0.3]], 0.1))
    assert torch.equal(*(hj.sample(each, 1.0, times=[0], num_samples=50, seed=0).samples for each in (score, grid)))


def test_auto_moves_on_where_the_nodes_cannot_follow():
    problem = problem_of("-sin(y)", 1, "normal(0, 1)", [0.5], [0.3], 1e-4).until(0.6)
    with pytest.raises(hj.InputError, match="score=chain does not fit"):
        hj.solve(problem, "chain")
    assert hj.solve(problem).method != "chain"
