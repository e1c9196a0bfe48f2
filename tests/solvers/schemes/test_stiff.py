"""Stiff ODEs against SciPy's Radau and matrix exponentials, and stiff SDEs against their averaged equations."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.fitting.evidence import Evidence
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.schemes.adaptive import IS_STIFF
from hjsampler.solvers.stiffness import stiff_step
from hjsampler.solvers.timetable import Timetable

LIKE = torch.empty(0, dtype=torch.float64)


def problem_of(process, start, end, **sections):
    return hj.load_problem({"names": list(start), "process": process, "start": start, "t_span": [0, end], **sections})


def models_of(problem, times, like=LIKE, step=math.inf, **parameters):
    parameters = {name: torch.tensor(value, dtype=torch.float64) for name, value in parameters.items()}
    subjects = torch.zeros(max(map(len, parameters.values()), default=1), dtype=int)
    return Models(Timetable(problem, problem.end, times), subjects, parameters, like, Resolution(step), True)


def robertson(y, k=3e7):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], k * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy overflows in the explicit steps that are rejected
@pytest.mark.parametrize("form", ["C", "torch", "Python", "NumPy", "device"])
def test_robertsons_kinetics_stay_positive_and_keep_their_sum(form, monkeypatch):
    monkeypatch.setenv("CC", "cc" * (form == "C"))
    reactions = {"A -> B": "0.04 * A", "B + C -> A + C": "1e4 * B * C", "2 B -> B + C": "3e7 * B^2"}
    problem = problem_of({"reactions": reactions}, {"A": 1, "B": 0, "C": 0}, 4e5)
    drifts = {
        "Python": lambda y, t: torch.stack(robertson(y.T), 1),
        "NumPy": lambda y, t: torch.from_numpy(np.stack(robertson(y.numpy().T), 1)),
    }
    if form in drifts:
        problem = hj.Problem(hj.SDE(drifts[form], 3, 0), hj.Gaussian([1, 0, 0], 0), (0, 4e5))
    times = [0.4, 400, 4e5]
    with strict():
        found = models_of(problem, times, LIKE.to(DEVICE if form == "device" else "cpu")).paths()[0].cpu()
    exact = integrate.solve_ivp(lambda _, y: robertson(y), (0, 4e5), [1, 0, 0], "LSODA", times, rtol=1e-10, atol=1e-16)
    np.testing.assert_allclose(found, exact.y.T, rtol=2e-5)
    np.testing.assert_allclose(found.sum(1), 1, atol=1e-8)


@pytest.mark.parametrize("compiler", ["cc", ""])
def test_each_candidate_is_implicit_only_if_it_must_be_and_meets_its_doses(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    reactions = {"x -> z": "k * x", "z -> x": "2 * k * z", "x ->": "0.5 * x"}
    data = {"times": [0, 1, 3], "values": [0] * 3, "likelihood": "normal(x, 1)"}
    data |= {"doses": {"amounts": [1, 2, 0], "rates": [0, 4, 0]}}
    # A bound, which is never reached, keeps this from the exact steps of linear compartments.
    sections = {"data": data, "parameters": {"k": "exponential(1)"}, "bounds": {"x": [-1, None]}}
    problem = problem_of({"reactions": reactions}, {"x": 0, "z": 0}, 3, **sections)
    rates = [0.1, 1, 1e3, 1e6, 1e9]
    models = models_of(problem, [3], k=rates)
    for k, found in zip(rates, models.paths()[:, 0], strict=True):
        matrix = np.array([[-k - 0.5, 2 * k], [k, -2 * k]])
        infused = np.linalg.solve(matrix, (linalg.expm(matrix / 2) - np.eye(2)) @ [4, 0])
        np.testing.assert_allclose(
            found, linalg.expm(3 * matrix)[:, 0] + linalg.expm(1.5 * matrix) @ infused, rtol=1e-5
        )
    assert models.transition._notes[:, IS_STIFF].tolist() == [0, 0, 1, 1, 1]


def test_a_path_returns_to_explicit_steps_and_rests_at_a_bound():
    process = {"drift": {"x": "-1e7 * (t < 1) * (x - 1 - t)", "z": "-x"}}
    models = models_of(problem_of(process, {"x": 0, "z": 1}, 3, bounds={"z": [0, None]}), [0.5, 1, 3])
    flags = [
        (float(models.transition._notes[0, IS_STIFF]), *y[0, 0].tolist())
        for stop, y in models.states(models.starts(1))
        if stop
    ]
    np.testing.assert_allclose(flags, [[1, 1.5, 0.375], [1, 2, 0], [0, 2, 0]], atol=1e-5)


def test_boehms_model_at_its_published_values():
    values = [0.0269825, 1.00068e-5, 0.00617023, 0.0163679, 97749.4, 15766.5, 3.85261, 6.59148, 3.15271]
    problem = hj.load_problem("boehm")
    score = hj.solve(problem.with_parameters(dict(zip(problem.parameters, values, strict=True))))
    assert float(hj.sample(score, times=[0], num_samples=2).log_evidence) == pytest.approx(-138.222, abs=0.001)


def fast_and_slow(rate, slow, fast="z", **sections):
    process = {"drift": {"x": slow, "z": f"-{rate} * ({fast})"}, "sigma": {"x": 0.7, "z": f"sqrt(2 * {rate})"}}
    return problem_of(process, {"x": 0.5, "z": 30}, 1, **sections)


@pytest.mark.parametrize(("compiler", "n"), [("cc", 10_000), ("", 1500)])
def test_a_slow_coordinate_feels_the_average_of_a_fast_one_that_starts_far_off(compiler, n, monkeypatch):
    """The mean of z^2 is 1, and its first transient adds 30^2 / (2 rate) to x."""
    monkeypatch.setenv("CC", compiler)
    x, z = hj.simulate(fast_and_slow(1e6, "z^2 - x"), n, [1])[:, 0].T
    assert stats.kstest(x, stats.norm(1 - 0.5 / math.e, 0.7 * math.sqrt(-math.expm1(-2) / 2)).cdf).pvalue > 1e-3
    assert stats.kstest(z, "norm").pvalue > 1e-3


def test_a_fast_drift_that_is_far_from_linear_is_left_to_heuns_steps():
    assert stiff_step(fast_and_slow(1e6, "z - x"))
    assert stiff_step(fast_and_slow(1e6, "z - x", "z + z^3")) is None


@pytest.mark.parametrize(("device", "n"), [("cpu", 20_000), (DEVICE, 1000)])
def test_each_candidate_of_an_sde_takes_the_steps_that_suit_it(device, n):
    problem = fast_and_slow("k", "-x^3", parameters={"k": "exponential(1)"})
    with strict():
        models = models_of(problem, [1], LIKE.to(device), 0.1, k=[1, 30, 1e4, 1e9])
        z = models.advance(models.starts(n), 1)[..., 1].cpu()
    np.testing.assert_allclose(z.std(1), [math.sqrt(-math.expm1(-2)), 1, 1, 1], rtol=0.025 + 4 / math.sqrt(2 * n))
    np.testing.assert_allclose(z.mean(1), [30 / math.e, 0, 0, 0], atol=0.02 + 4 / math.sqrt(n))


@pytest.mark.parametrize("method", ["ensemble", "particles"])
def test_the_posterior_of_a_fast_and_a_slow_coordinate(method):
    data = {"data": {"times": [0.5, 1], "values": [1.2, 0.1], "likelihood": "normal(x, 0.4)"}}
    linear, bent = (fast_and_slow(1e6, slow, "z - x / 2", **data) for slow in ("z - x", "z - x + 1e-9 * x^3"))
    exact, found = (
        hj.sample(hj.solve(*pair), times=[0.25, 1]).samples[0] for pair in ((linear, "riccati"), (bent, method))
    )
    assert ((found.mean(0) - exact.mean(0)).abs() < 0.08 * exact.std(0)).all()
    np.testing.assert_allclose(found.std(0), exact.std(0), rtol=0.06)


@pytest.mark.parametrize("compiler", ["cc", ""])
@pytest.mark.parametrize("steps", [8, 64, 512])
def test_no_path_is_lost_on_steps_that_are_far_longer_than_the_fast_time_scale(compiler, steps, monkeypatch):
    """Read over such a step, the fast rate seems several times lower, and Heun's steps for it are unstable."""
    monkeypatch.setenv("CC", compiler)
    process = {"drift": {"x": "-z + 1e-9 * sin(x)", "z": "1e4 * (x - z)"}, "sigma": {"x": 0.5, "z": 50}}
    data = {"times": [0.5], "values": [[0.8]], "matrix": [[1, 0]], "noise_std": 0.3}
    problem = problem_of(process, {"x": 1, "z": 1}, 0.5, data=data)
    evidence = Evidence(problem, 0.5, None, torch.device("cpu"))
    evidence.steps, evidence.particles = steps, 256
    # In the limit, the noise of z adds 50 / 1e4 to that of x, which is nothing beside it.
    exact = stats.norm.logpdf(0.8, math.exp(-0.5), math.sqrt(0.125 * -math.expm1(-1) + 0.09))
    np.testing.assert_allclose(evidence(torch.zeros(4, 0, dtype=torch.float64)), exact, atol=0.2)
