"""The weak order of each solver. Gauss-Hermite nodes replace random noise, so no Monte Carlo error hides it."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import hjsampler as hj
from hjsampler.solvers import steppers
from hjsampler.solvers.step_control import Pilot, even_grid, run_pilot
from hjsampler.solvers.steppers import STEPPERS

LIKE = torch.empty(0, dtype=torch.float64)


def quadrature(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    index = np.array(list(itertools.product(range(3), repeat=count)))
    return torch.tensor(nodes[index]), torch.tensor((weights / weights.sum())[index].prod(1))


def expectation(process, solver, start, steps, function):
    normals, weights = quadrature(steps)
    y, h = torch.full((len(normals), 1), start, dtype=torch.float64), 1 / steps
    for k in range(steps):
        y = STEPPERS[solver](process.at(k * h, y), process.at((k + 1) * h, y), y, h, normals[:, k, None])
    return float(weights @ function(y[:, 0]))


CASES = {
    "additive": (hj.LinearSDE([[-1.0]], 1.0), math.exp(-2) + (1 - math.exp(-2)) / 2),
    "of time": (hj.LinearSDE(lambda t: [[0.0]], 1.0, lambda t: [t * t], lambda t: [[t]]), (4 / 3) ** 2 + 1 / 3),
    "of state": (hj.SDE(lambda y, t: -0.5 * y, 1, 0.49, lambda y, t: y[:, :, None]), math.exp(-1 + 0.49)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("heun", 2)])
def test_weak_order(case, solver, order):
    process, exact = CASES[case]
    coarse, fine = (abs(expectation(process, solver, 1.0, steps, torch.square) - exact) for steps in (5, 10))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def test_local_order_with_noises_that_do_not_commute(monkeypatch):
    b = torch.tensor([[[0.0, 1.0], [0.3, 0.0]], [[0.8, 0.0], [0.5, -0.6]]], dtype=torch.float64)
    process = hj.SDE(lambda y, t: -y, 2, 1.0, lambda y, t: torch.einsum("kij,nj->nik", b, y))
    generator = -2 * np.eye(4) + sum(np.kron(x, x) for x in b.numpy())
    normals, weights = quadrature(2)

    def error(h):
        total, y = 0, torch.ones(len(normals), 2, dtype=torch.float64)
        for bit in (0, 1):  # both signs of the Levy area
            monkeypatch.setattr(torch, "randint", lambda high, shape, bit=bit, **_: torch.full(shape, bit))
            z = steppers.heun(process.at(0, y), process.at(h, y), y, h, normals)
            total = total + (z.T * weights @ z).numpy().ravel() / 2
        return np.abs(total - expm(generator * h) @ np.ones(4)).max()

    assert math.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.1)


def test_a_tenth_makes_exactly_ten_steps():
    assert even_grid(1.0, 0.0, 0.1, [0.3, 0.0]) == pytest.approx(np.linspace(1, 0, 11))
    assert len(even_grid(1.0, 0.0, float(np.float32(0.1)), [])) == 11


@given(st.lists(st.floats(0, 1), max_size=6), st.integers(8, 200), st.floats(0.003, 2))
def test_grids_fall_through_every_stop(stops, steps, dt):
    pilot = Pilot([1.0, 0.5, 0.2, 0.05, 0.0], np.array([1, 2.5, 1, 1.2]), False, False, np.zeros(4), True)
    for times in (pilot.grid(stops, steps), pilot.grid(stops), even_grid(1.0, 0.0, dt, stops)):
        assert {1.0, 0.0, *stops} <= set(times)
        assert (np.diff(times) < 0).all()
    assert len(pilot.grid([round(stop, 3) for stop in stops], steps)) == steps + 1


def test_stiff_problems_get_more_steps():
    def count(rate):
        process = hj.LinearSDE([[-rate]], 1.0)
        return len(run_pilot(lambda t: process.at(t, LIKE), torch.randn(1, 256, 1).double(), [0.0, 1.0]).times)

    assert count(0.1) < 20 < 100 < count(50.0)
