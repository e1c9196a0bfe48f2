"""The default rollout. For a linear SDE, one path for each unit kick gives its moments with no Monte Carlo error."""

import math

import numpy as np
import pytest
import torch
from helpers import Distorted, brownian_posterior, floor, normal_error
from stepped import Stepped

import hjsampler as hj
from hjsampler.sampling import diffusion
from hjsampler.sampling.multistep import MAX_STIFFNESS, Multistep
from hjsampler.sampling.reverse import HeunStep, intervals_along
from hjsampler.solvers.backward import Paths, walk

LIKE = torch.empty(0, dtype=torch.float64)


def riccati(process, prior, end=1.0, data=None):
    return Stepped(hj.solve(hj.Problem(process, prior, (0, end), data), "riccati"))


BROWNIAN = riccati(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 0.4))


def moments(method, y, kept=(0.0,)):
    """The mean and the sd, `(kept, dim)`, of paths from `y` under one Brownian motion."""
    count = len(method.intervals)
    paths, states = method.init(Paths(torch.tensor([y] * (count + 1), dtype=torch.float64))), {}
    for t, interval, normal in zip(method.times[1:], method.intervals, torch.eye(count + 1).double()[1:], strict=True):
        paths = method.step(paths, interval, normal[:, None], None)
        states.setdefault(t, paths.y)
    ends = torch.stack([states[t] for t in kept], 1)
    return ends[0], (ends[1:] - ends[0]).norm(dim=0)


def along(kind, score, times):
    return kind(score, times, intervals_along(score, times, LIKE), LIKE)


@pytest.fixture
def planned(monkeypatch):
    """The steps that `sample` lays out, in float64."""

    def plan(score, y, **options):
        plans, original = [], diffusion.plan
        monkeypatch.setattr(
            diffusion, "plan", lambda *given: plans.append(original(*given[:-1], LIKE)) or original(*given)
        )
        hj.sample(score, y, num_samples=10, seed=0, **{"times": [0], **options})
        return plans[-1]

    return plan


def test_it_beats_heun_with_a_third_of_the_evaluations():
    def error(kind, steps):
        times = [*(np.geomspace(1.16, 0.16, steps + 1)[:-1] - 0.16).clip(max=1).tolist(), 0.0]
        return abs(float(moments(along(kind, BROWNIAN, times), [1.0])[1]) / math.sqrt(0.16 / 1.16) - 1)

    assert error(Multistep, 16) < error(HeunStep, 24) < 0.003
    assert error(Multistep, 8) > 4 * error(Multistep, 16) > 16 * error(Multistep, 32)


def test_it_is_stable_well_past_the_stiffness_that_a_pilot_allows():
    def left(stiffness):
        end = 200 * stiffness
        score = riccati(hj.LinearSDE([[-1.0]], 2.0), hj.Gaussian([0.0], 1), end)
        return abs(float(moments(along(Multistep, score, np.linspace(end, 0, 201).tolist()), [1.0])[0]))

    assert left(2.8 * MAX_STIFFNESS) < 1e-3 < 1 < left(3.2 * MAX_STIFFNESS)


@pytest.mark.parametrize("times", [[0], [0, 1e-4, 0.3, 0.3001, 0.6, 0.6001, 0.999], np.linspace(0, 0.98, 50).tolist()])
def test_the_default_is_accurate_wherever_times_are_kept(planned, times):
    rollout = planned(BROWNIAN, 2.0, times=times)
    mean, sd = (x[:, 0] for x in moments(rollout, [2.0], times))
    exact = torch.tensor([brownian_posterior(2.0, t, 1, 0, 0.16) for t in times])
    assert isinstance(rollout, Multistep)
    assert ((mean - exact[:, 0]).abs() < 1e-3 * sd).all() and ((sd / exact[:, 1] - 1).abs() < 2e-3).all()


@pytest.mark.parametrize("switch", [0.2, 0.45, 0.77])
def test_a_force_that_is_switched_on(planned, switch):
    process = hj.LinearSDE([[-1.0]], 0.1, beta=lambda t: [3.0 * (t > switch)])
    variance, pushed = math.exp(-2) + 0.05 * (1 - math.exp(-2)), 3 * (1 - math.exp(switch - 1))
    mean, sd = moments(planned(riccati(process, hj.Gaussian([0.0], 1)), pushed + 0.1), [pushed + 0.1])
    assert float(mean) == pytest.approx(0.1 / math.e / variance, abs=0.003 * float(sd))


def test_memory_ends_at_a_measurement(planned):
    score = riccati(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 1), data=hj.Observations([0.5], [[2.0]], 0.2))
    mean, sd = moments(planned(score, 1.0), [1.0])
    covariance, with_start = np.array([[1.54, 1.5], [1.5, 2]]), np.ones(2)
    gain = np.linalg.solve(covariance, with_start)
    assert float(mean) == pytest.approx(gain @ [2, 1], abs=2e-3)
    assert float(sd) == pytest.approx(math.sqrt(1 - gain @ with_start), rel=3e-3)


def test_narrow_modes_far_apart_keep_their_width():
    score = riccati(hj.Brownian(1, 1.0), hj.GaussianMixture([1, 1], [-1, 1], [0.02**2] * 2))
    draws = hj.sample(score, 0.0, times=[0], num_samples=200_000, seed=0).samples.flatten()
    assert normal_error(draws.abs(), *brownian_posterior(0, 0, 1, 1, 0.02**2)) < floor(200_000)


def test_a_step_evaluates_the_score_once_unless_the_user_chooses_the_steps(planned):
    calls = []

    class Counted(Distorted):
        def at(self, t, like):
            return lambda y: calls.append(t) or self.score.at(t, like)(y)

    def evaluations(**options):
        rollout = planned(Counted(BROWNIAN), 1.0, **options)
        calls.clear()
        moments(rollout, [1.0])
        return len(calls), len(rollout.intervals)

    count, steps = evaluations()
    assert count == steps + 1 < 25
    assert evaluations(steps=10) == evaluations(dt=0.1) == (20, 10)


def test_sharing_the_first_drift_changes_no_path():
    method, y = along(Multistep, BROWNIAN, [1.0, 0.6, 0.0]), torch.ones(1, 1, dtype=torch.float64).expand(5, 1)
    shared, separate = (list(walk(method, Paths(x), torch.Generator().manual_seed(0)))[-1].y for x in (y, y.clone()))
    torch.testing.assert_close(shared, separate)
