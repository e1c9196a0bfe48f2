"""Forward simulation on the fake accelerator, with diagonal noise, and compiled."""

import math
import warnings

import pytest
import torch
from strict_device import DEVICE, SITES, strict

import hjsampler as hj
from hjsampler.model.spec import build_problem
from hjsampler.solvers.simulate import Simulator


def ring(dim, **process):
    process = {"dim": dim, "drift": "0.3 * y[i]", "sigma": "0.5 * y[i]", "eps": 1} | process
    return build_problem({"process": process, "prior": {"mean": 1, "std": 0}, "t_span": [0, 1]})


def assert_geometric(y):
    """`y` are draws at time 1 of dY = 0.3 Y dt + 0.5 Y dW from 1, whose logarithm is N(0.175, 0.25)."""
    sd, mean = torch.std_mean(y.cpu().double().log())
    assert abs(mean - 0.175) < 0.003 + 2 / math.sqrt(y.numel()) and abs(sd - 0.5) < 0.005 + 1.5 / math.sqrt(y.numel())


def test_diagonal_noise_has_the_exact_law_at_a_cost_that_is_linear_in_the_dimension():
    work = []
    for dim in (10, 100):
        simulator = Simulator(ring(dim), dt=0.05)
        with strict() as counts:
            start = torch.ones(1000, dim, device=DEVICE)
            *_, y = simulator.advance(start, [0.0, 1.0])
            work.append((counts["ops"], counts["values"] / dim))
            assert counts["syncs"] + counts["h2d"] == 1, SITES  # to look for diverged paths, at the end
            assert_geometric(y)
    assert work[0] == pytest.approx(work[1], rel=0.01) and work[0][0] < 20 * 60


def test_a_diagonal_that_reads_another_coordinate_is_refused():
    with pytest.raises(hj.InputError, match="may name no other"):
        ring(3, sigma="y[i+1]")
    with pytest.raises(hj.InputError, match=r"may depend on y\[:, i\] alone"):
        process = hj.SDE(lambda y, t: -y, 3, 1, lambda y, t: 2 + y.roll(1, 1).sin(), diagonal=True)
        hj.Problem(process, hj.Gaussian([0, 0, 0], 1), (0, 1))


def test_a_step_that_runs_out_of_memory_is_halved():
    def drift(y, t):
        if not y.is_cpu and len(y) > 5000:
            raise torch.OutOfMemoryError
        return 0.3 * y

    problem = hj.Problem(hj.SDE(drift, 1, 1, lambda y, t: 0.5 * y, diagonal=True), hj.Gaussian([1], 0), (0, 1))
    with strict():
        assert_geometric(hj.simulate(problem, 16_000, [1], device=DEVICE))


def test_a_constant_on_the_host_gets_one_warning_even_in_a_second_branch():
    rates = torch.tensor([0.3])
    process = hj.SDE(lambda y, t: 0.3 * y if t < 0.5 else rates * y, 1, 1, lambda y, t: 0.5 * y, diagonal=True)
    with strict(), pytest.warns(hj.HJWarning, match=r"c\.to\(y\)") as caught:
        assert_geometric(hj.simulate(hj.Problem(process, hj.Gaussian([1], 0), (0, 1)), 16_000, [1], device=DEVICE))
    assert len(caught) == 1


@pytest.mark.parametrize("written_in", ["formulas", "python"])
def test_one_graph_serves_all_steps(graph_runs, written_in):
    process = hj.SDE(lambda y, t: 0.6 * t * y, 4, 1, lambda y, t: 0.5 * y, diagonal=True)
    problem = hj.Problem(process, hj.Gaussian([1] * 4, 0), (0, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torch cannot compile")
        problem = problem if written_in == "python" else ring(4, drift="0.6 * t * y[i]")
        assert_geometric(hj.simulate(problem, 4000, [1], compile=True))
    assert len(graph_runs) == 1 and len(graph_runs[0]) >= 4


@pytest.mark.parametrize(
    "prior",
    [hj.Uniform([1, 2], [2, 5]), hj.LogNormal([0, 1], 0.3), hj.Draws(torch.linspace(1, 3, 100).view(50, 2))],
    ids=["uniform", "lognormal", "draws"],
)
def test_a_prior_draws_on_the_device(prior):
    with strict() as counts:
        draws = prior.sample_on(40_000, torch.empty(0, device=DEVICE))
        assert draws.device == DEVICE and counts["cpu_values"] < 100
        draws = draws.cpu().double()
    mean, covariance = prior.moments
    assert ((draws.mean(0) - mean).abs() < 0.02 * covariance.diagonal().sqrt()).all()
    torch.testing.assert_close(draws.var(0), covariance.diagonal(), rtol=0.04, atol=0)
