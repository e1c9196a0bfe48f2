"""The fused kernel, against exact laws and against formulas that torch evaluates."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import hjsampler as hj
from hjsampler.formulas.terms import FUNCTIONS
from hjsampler.model.spec import build_problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.table import build_network
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.kernel.perceptron import evaluating
from hjsampler.solvers.schemes import transition_for
from hjsampler.solvers.segment import segment_through
from hjsampler.solvers.steppers import heun
from hjsampler.solvers.timetable import Timetable

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
N = 400_000


def problem_of(process, start, **sections):
    return build_problem({"process": process, "prior": {"mean": start, "std": 0}, "t_span": [0, 1], **sections})


def kernel_for(problem, y, steps, times=(0, 1)):
    return transition_for(problem, y, steps).kernel(y[None], segment_through(problem, times))


def walk(problem, y, times):
    assert kernel_for(problem, y, math.inf, times)
    return transition_for(problem, y, math.inf).advance(y[None], segment_through(problem, times))[0]


def walked(problem, steps, n=N, dtype=torch.float64):
    return walk(problem, problem.prior.sample(n).to(dtype), np.linspace(0, 1, steps + 1).tolist()).double()


def assert_same_step(problem, y, tolerance):
    """With no noise, a step of the kernel is a step of Heun's scheme in torch."""
    start, end = (problem.sde.at(t, y) for t in (0.25, 0.75))
    expected = heun(start, end, y, 0.5, torch.zeros(len(y), start.noise_dim, dtype=y.dtype))
    found = walk(problem, y, [0.25, 0.75])
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


@needs_compiler
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-4)])
def test_every_function_means_what_it_does_in_torch(dtype, tolerance):
    calls = [f"{name}({', '.join(['y[0]', 'y[1]', 't'][:count])})" for name, (_, count) in FUNCTIONS.items()]
    calls += ["-y[0]^3 / y[1]", "y[1]^0.5 - y[1]^-2 + 2^y[0]", "max(sqrt(y[0]), 0)", "sin(t)^2 * y[0] + step(t - 0.5)"]
    drift = ["0", "0", *(call.replace("acosh(y[0]", "acosh(1 + y[0]") for call in calls)]
    problem = problem_of({"drift": drift, "eps": 1e-60}, [0.5] * len(drift))
    y = torch.rand(100, len(drift), dtype=dtype) + 0.1
    y[:, 0] = torch.linspace(-1.3, 1.3, 100)
    assert_same_step(problem, y, tolerance)


@needs_compiler
@pytest.mark.parametrize(
    ("dim", "drift"), [(7, "y[i+1] * y[i-9] - i * y[0]"), ([3, 5], "y[i+1, j] * y[i-1, j+2] - y[i, j-1] + i - j^2")]
)
def test_neighbours_on_a_ring_and_a_torus(dim, drift):
    problem = problem_of({"drift": drift, "dim": dim, "eps": 1e-60}, 0)
    assert_same_step(problem, torch.randn(45, problem.dim, dtype=torch.float64), 1e-11)


@needs_compiler
def test_its_noise_is_normal_and_independent():
    z = walked(problem_of({"drift": ["1e-30 * y[0]^2", "0", "0"], "eps": 1}, [0, 0, 0]), 1, 700_000).numpy()
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-3
    assert stats.binomtest(int((abs(z) > 4).sum()), z.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    for lag in (1, 16, 32):  # the next path, the other half of a pair, and the next block
        columns = np.concatenate([z[lag:], z[:-lag], z[lag:] ** 2, z[:-lag] ** 2], 1)
        assert abs(np.corrcoef(columns.T) - np.eye(12)).max() < 5.5 / len(z) ** 0.5


@needs_compiler
def test_noises_that_do_not_commute_have_the_right_second_moments():
    """For dY = A Y dt + sum_j B_j Y dW_j, `E[Y Y^T]` solves a linear ODE."""
    a, columns = np.array([[0, 1], [-1, -0.3]]), np.array([[[0.6, 0], [0.2, 0]], [[0, 0.5], [0, -0.4]]])
    process = {"drift": ["v", "-x - 0.3*v"], "sigma": [["0.6*x", "0.5*v"], ["0.2*x", "-0.4*v"]], "eps": 1}
    y = walked(problem_of(process, [1, 1], names=["x", "v"]), 10, 5 * N, torch.float32)
    generator = np.kron(a, np.eye(2)) + np.kron(np.eye(2), a) + sum(np.kron(b, b) for b in columns)
    np.testing.assert_allclose((y.T @ y / len(y)).flatten(), linalg.expm(generator) @ np.ones(4), atol=0.012)


@needs_compiler
def test_diagonal_noise_keeps_its_skew_in_two_steps():
    y = walked(problem_of({"drift": ["0", "0"], "sigma": [["y[0]", 0], [0, "y[1]"]], "eps": 0.09}, [1, 2]), 2)
    assert stats.kstest((y / torch.tensor([1, 2])).log().flatten(), stats.norm(-0.045, 0.3).cdf).statistic < 0.005


@needs_compiler
def test_inputs_and_noise_that_change_in_time_and_a_reflecting_bound():
    data = {"times": [0, 0.5, 1], "values": [[0, 0]] * 3, "noise_std": 1, "inputs": {"dose": [1, 5, 100]}}
    process = {"drift": ["dose", "0"], "sigma": [["t", 0], [0, 1]], "eps": 1}
    y = walked(problem_of(process, [0, 0], data=data, bounds={"y1": [0, None]}), 20)
    assert stats.kstest(y[:, 0], stats.norm(3, 3**-0.5).cdf).pvalue > 1e-3
    assert stats.kstest(y[:, 1], "halfnorm").pvalue > 1e-3


@needs_compiler
def test_jumps_follow_the_master_equation_inside_their_bounds():
    problem = build_problem({
        "process": {"jumps": [[1], [-1]], "rates": ["6", "0.5 * y"]},
        "prior": {"kind": "points", "points": [[2]]},
        "bounds": {"y": [0, 8]},
        "t_span": [0, 1],
    })  # fmt: skip
    rates = np.diag(np.full(8, 6.0), 1) + np.diag(0.5 * np.arange(1, 9), -1)
    exact = linalg.expm(rates - np.diag(rates.sum(1)))[2]
    assert stats.chisquare(walked(problem, 3).flatten().long().bincount(), N * exact).pvalue > 1e-3


WELL = {"drift": ["k * (y - y^3)"], "eps": 0.5}


@needs_compiler
def test_a_seed_gives_the_same_draws_on_any_number_of_threads_and_numbers_share_a_library(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "cc -DFRESH")
    draws, before = [], torch.get_num_threads()
    for threads, k in ((1, 1), (3, 1), (1, 2)):
        torch.set_num_threads(threads)
        torch.manual_seed(1)
        draws.append(walked(problem_of(WELL, [0.3], parameters={"k": k}), 10, 10_001))
    torch.set_num_threads(before)
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])
    assert [path.suffix for path in (tmp_path / "hjsampler" / "kernels").iterdir()] == [".so"]


@pytest.mark.parametrize("compiler", ["cc", "", "no-such-compiler", "false"])
def test_simulation_reaches_the_stationary_law_with_or_without_a_compiler(compiler, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))  # no cache can be made there
    monkeypatch.setenv("CC", compiler and f"{compiler} -DUNCACHED")
    problem = problem_of(WELL, [0], parameters={"k": 1}, t_span=[0, 8])
    y, x = hj.simulate(problem, 30_000, [8]).flatten(), np.linspace(-3, 3, 2001)
    density = np.exp(2 * x**2 - x**4)
    assert stats.kstest(y, lambda at: np.interp(at, x, density.cumsum() / density.sum())).statistic < 0.015
    assert bool(kernel_for(problem, y[:, None], 1000)) == bool(compiler == "cc" and shutil.which("cc"))


def test_small_work_and_python_functions_stay_in_torch():
    y = torch.zeros(1000, 1, dtype=torch.float64)
    assert kernel_for(problem_of(WELL, [0], parameters={"k": 1}), y, 100) is None
    assert kernel_for(hj.Problem(hj.SDE(lambda y, t: -(y**3), 1, 1), hj.Gaussian([0], 1), (0, 1)), y, math.inf) is None


@pytest.mark.parametrize("compiler", ["cc", ""])
def test_each_ode_takes_its_own_steps_however_stiff_and_one_that_explodes_is_lost(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    process = {"drift": ["-k * (y[0] - cos(t))", "a * y[1]^2", "-1e6 * y[2]^2"], "eps": 0}
    data = {"times": [0.3, 1], "values": [[0, 0, 0]] * 2, "noise_std": 1}
    problem = problem_of(process, [0, 1, 1], parameters={"k": "exponential(1)", "a": "normal(0, 1)"}, data=data)
    k, a = torch.tensor([[0.1, 5, 1000, 1], [-3, 0.5, 0.9, 2]], dtype=torch.float64)
    models = Models(Timetable(problem, 1, [1]), torch.zeros(4, dtype=int), {"k": k, "a": a}, k, Resolution(), True)
    y = models.paths()[:, 0]
    exact = torch.stack(
        [k * (k * math.cos(1) + math.sin(1) - k * (-k).exp()) / (k**2 + 1), 1 / (1 - a), 0 * a + 1 / (1 + 1e6)], 1
    )
    torch.testing.assert_close(y[:3], exact[:3], rtol=1e-4, atol=0)
    assert y[3].isnan().all()


@needs_compiler
@pytest.mark.parametrize(("activation", "size", "width"), [("silu", 1, 7), ("tanh", 9, 5), ("ramp", 5, 128)])
def test_a_fused_perceptron_is_the_one_of_torch(monkeypatch, activation, size, width):
    network = build_network(NetworkSettings(width=width, activation=activation), size, 1, 0)
    torch.nn.init.normal_(network.linears[-1].weight, std=0.1)
    v, context = torch.randn(1001, size) * torch.logspace(-1, 2, 1001)[:, None], torch.tensor([0.3, 0.1, 0.5, 0])
    v[3, 0] = math.nan
    expected, frozen = network(v[None], context[None])[0][0].detach(), network.frozen(context, v.device)
    monkeypatch.setattr(torch, "addmm", lambda *_: pytest.fail("torch was used"))
    with evaluating(10**12):
        torch.testing.assert_close(frozen(v), expected, rtol=1e-3, atol=2e-4, equal_nan=True)


def test_a_large_rollout_is_the_same_with_and_without_a_compiler(monkeypatch):
    score, draws = hj.load(Path(__file__).parents[3] / "checkpoints/pretrained/ou2d.ckpt"), []
    for compiler in ("cc", ""):
        monkeypatch.setenv("CC", compiler)
        draws.append(hj.sample(score, [0.5, -0.5], times=[0], num_samples=25_000, steps=30, seed=0).samples)
    torch.testing.assert_close(*draws, rtol=0, atol=1e-3)
    assert torch.equal(*draws) == (not shutil.which("cc"))
