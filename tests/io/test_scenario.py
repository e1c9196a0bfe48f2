"""A linear SDE with resets, an event, a censored cell and a scenario, from its files to its forecast."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import hjsampler as hj

MODEL = """
names: [x, total]
process: {drift: {x: "u - x", total: x}, sigma: {x: 1}}
start: {x: "normal(1, 0.5)"}
events: [{at: 1.5, every: 2, set: {x: "x / 2 + 1"}}]
t_span: [0, 3]
data: {file: data.csv, inputs: [u], reset: [total], noise_std: 0.4}
"""
DATA, SCENARIO = "t,total,u\n1,0.9,0\n2,<0.3,1\n3,1.2,-2\n", "t,u\n4,3\n5,3\n"
INPUTS = [0, 0, 1, -2, 3]  # over each unit of time


def joint_law():
    """The mean and the covariance of (x, total) at t = 1, ..., 5, by Van Loan's exponential over half units."""
    drift = np.array([[-1.0, 0], [1, 0]])
    blocks = expm(np.block([[-drift, np.diag([1.0, 0])], [np.zeros((2, 2)), drift.T]]) / 2)
    move, noise = blocks[2:, 2:].T, blocks[2:, 2:].T @ blocks[:2, 2:]
    push = np.array([1 - np.exp(-0.5), np.exp(-0.5) - 0.5])
    # The state is mean + loads @ z, for independent standard normals z.
    mean, loads, kept = np.array([1.0, 0]), np.zeros((2, 21)), []
    loads[0, 20] = 0.5
    for half in range(10):
        mean, loads = move @ mean + push * INPUTS[half // 2], move @ loads
        loads[:, 2 * half : 2 * half + 2] = np.linalg.cholesky(noise)
        if half % 2:
            kept.append((mean.copy(), loads.copy()))
            mean[1], loads[1] = 0, 0
        elif half in (2, 6):
            mean[0], loads[0] = mean[0] / 2 + 1, loads[0] / 2
    mean, loads = (np.concatenate(parts) for parts in zip(*kept, strict=True))
    return mean, loads @ loads.T


def exact_moments():
    mean, covariance = joint_law()
    for row, value in [(1, 0.9), (5, 1.2), (3, None)]:
        variance = covariance[row, row] + 0.4**2
        gain, left = covariance[row] / variance, 0.0
        if value is None:  # what was measured is a normal that is cut at 0.3
            value, left = stats.truncnorm(-np.inf, (0.3 - mean[row]) / variance**0.5, mean[row], variance**0.5).stats()
        mean, covariance = mean + gain * (value - mean[row]), covariance - np.outer(gain, gain) * (variance - left)
    return mean, covariance.diagonal() ** 0.5


def test_the_fit_and_its_scenario_have_the_exact_moments(tmp_path):
    for name, text in {"model.yaml": MODEL, "data.csv": DATA, "later.csv": SCENARIO}.items():
        (tmp_path / name).write_text(text)
    hj.save(hj.solve(hj.load_problem(tmp_path / "model.yaml")), tmp_path / "fit.ckpt")
    options = {"forecast": tmp_path / "later.csv", "times": [1, 2, 3, 4, 5], "num_samples": 20_000}
    draws = hj.sample(hj.load(tmp_path / "fit.ckpt"), **options).samples[0].flatten(1).numpy()
    mean, sd = exact_moments()
    assert (draws.mean(0) - mean) / sd == pytest.approx(0, abs=0.05)
    assert draws.std(0) / sd == pytest.approx(1, abs=0.05)
