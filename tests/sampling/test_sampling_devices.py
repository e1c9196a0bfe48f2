"""Stage 2 on the fake accelerator, and compiled."""

import functools
import warnings

import pytest
import torch
from helpers import Distorted, brownian_posterior, floor, normal_error, quick_train
from stepped import Stepped
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler import devices
from hjsampler.sampling import rollout

BROWNIAN = hj.solve(hj.load_problem("bm1d_gaussian"), "analytic")
SWING = hj.SDE(lambda y, t: torch.stack([y[:, 1], t - y[:, 0].sin()], 1), 2, 0.5, [[0], [1]])


class Standard(hj.Score):
    method, problem = "standard", hj.Problem(SWING, hj.Gaussian([0, 0], 1), (0, 1))

    def at(self, t, like):
        return torch.neg


def two_modes():
    return hj.solve(hj.load_problem("bm2d_mixture"), "riccati")


CASES = {
    "exact": (two_modes, {}),
    "multistep": (lambda: Stepped(two_modes()), {}),
    "heun": (Standard, {"steps": 6}),
    "euler": (Standard, {"steps": 6, "solver": "euler"}),
    "kernel": (lambda: Stepped(two_modes()), {"steps": 6, "reweight": True}),
    "girsanov": (Standard, {"steps": 6, "reweight": True}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_a_step_neither_waits_nor_copies(monkeypatch, case):
    (make, options), walk, steps = CASES[case], rollout.walk, []

    def watched(method, paths, generator):
        plain = method.step

        def step(*arguments):
            before = counts["syncs"] + counts["h2d"]
            result = plain(*arguments)
            steps.append((result.y.device, counts["syncs"] + counts["h2d"] - before))
            return result

        method.step = step
        return walk(method, paths, generator)

    monkeypatch.setattr(rollout, "walk", watched)
    score = make()
    with strict() as counts:
        hj.sample(score, [0.5, -0.5], times=[0, 0.5], num_samples=200, seed=0, device=DEVICE, **options)
    assert steps and set(steps) == {(DEVICE, 0)}


@pytest.mark.parametrize("score", [BROWNIAN, Distorted(BROWNIAN)], ids=["exact", "from particles"])
def test_a_noisy_observation_is_drawn_on_the_device(score):
    with strict() as counts:
        draws = hj.sample(score, 1.0, obs_noise=1.0, times=[0], num_samples=100_000, seed=0, device=DEVICE).samples
    assert counts["values"] > 0.97 * (counts["values"] + counts["cpu_values"])
    assert normal_error(draws.flatten(), *brownian_posterior(1, 0, 2)) < floor(100_000)


def test_chunks_fit_the_free_memory_and_halve_when_they_do_not(monkeypatch):
    walk, sizes = rollout.walk, []

    def cramped(method, paths, generator):
        sizes.append(len(paths.y))
        if len(paths.y) > 1024:
            raise torch.OutOfMemoryError
        return walk(method, paths, generator)

    monkeypatch.setattr(rollout, "walk", cramped)
    monkeypatch.setattr(devices, "free_memory", lambda device: 40_000_000)
    with strict():
        draws = hj.sample(BROWNIAN, 1.0, times=[0], num_samples=8192, seed=0, device=DEVICE).samples.flatten()
    assert sizes == [4096, 2048, *[1024] * 8]
    assert normal_error(draws, *brownian_posterior(1, 0, 1)) < floor(8192)


def test_learned_transitions_halve_their_batch_on_a_small_device(monkeypatch):
    score = quick_train(BROWNIAN.problem, 1, loss="backward")
    draw = functools.partial(hj.sample, score, 1.0, times=[0], num_samples=20_000)
    monkeypatch.setattr(devices, "free_memory", lambda device: 2**40)
    with strict(memory=8_000_000) as counts:
        there = draw(seed=0, device=DEVICE).samples
    here = draw(seed=1, device="cpu").samples
    assert counts["peak"] > 4_000_000 and abs(there.mean() - here.mean()) < 5 * here.std() * (2 / 20_000) ** 0.5


def test_the_ensemble_halves_its_batch_on_a_small_device(monkeypatch):
    score = hj.solve(BROWNIAN.problem, "ensemble", effort=0.2)
    monkeypatch.setattr(devices, "free_memory", lambda device: 2**40)
    with strict(memory=40_000_000) as counts:
        draws = hj.sample(score, 1.0, times=[0, 0.5], num_samples=1_000_000, seed=0, device=DEVICE).samples
    assert counts["peak"] > 20_000_000
    for k, t in enumerate((0, 0.5)):
        assert normal_error(draws[0, :, k, 0], *brownian_posterior(1, t, 1)) < 0.04


def test_a_jump_process_says_that_it_stays_on_the_host():
    with strict(), pytest.warns(hj.HJWarning, match="solved on the CPU"):
        score = hj.solve(hj.load_problem("poisson"), "grid", device=DEVICE)
    with strict(), pytest.warns(hj.HJWarning, match="drawn on the CPU"):
        hj.sample(score, score.draw_marginal(1, score.problem.end), num_samples=5, device=DEVICE)


@pytest.mark.parametrize("case", CASES)
def test_one_graph_serves_all_steps_and_chunks(graph_runs, case):
    make, options = CASES[case]
    draw = functools.partial(hj.sample, make(), [0.5, -0.5], num_samples=5000, seed=0, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torch cannot compile")
        torch.testing.assert_close(draw(compile=True).samples, draw().samples)
    assert len(graph_runs) == 1 and len(graph_runs[0]) >= 8


def test_a_step_that_would_be_compiled_again_and_again_runs_uncompiled(graph_runs):
    class OfFloats(Distorted):
        def at(self, t, like):
            return lambda y: -y / (1 + t)

    with pytest.warns(hj.HJWarning, match="runs uncompiled"):
        draws = hj.sample(OfFloats(BROWNIAN), 1.0, times=[0], seed=0, compile=True).samples.flatten()
    assert len(graph_runs) == 1 and normal_error(draws, *brownian_posterior(1, 0, 1)) < floor(10_000)


def test_a_forecast_runs_on_the_device():
    problem = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 1), (0, 1), hj.Observations([1], [3], 1.0))
    with strict():
        posterior = hj.sample(hj.solve(problem), forecast=[3], times=[3], num_samples=4000, seed=0, device=DEVICE)
    assert normal_error(posterior.samples.flatten(), 2, (2 / 3 + 2) ** 0.5) < floor(4000)
