"""The reversed SDE at breaks and at bounds."""

import math

import pytest
import torch
from helpers import floor, normal_error

import hjsampler as hj

N = 40_000


class Flat(hj.Score):
    """Reflected Brownian motion keeps an even density inside a box."""

    method = "flat"

    def __init__(self, problem):
        self.problem = problem

    def at(self, t, like):
        return torch.zeros_like

    def draw_marginal(self, n, t):
        return self.problem.prior.sample(n)


@pytest.mark.parametrize("options", [{}, {"steps": 20}, {"solver": "euler"}])
def test_a_short_pulse_is_not_stepped_over(options):
    process = hj.SDE(
        lambda y, t: torch.zeros_like(y) + 2e4 * ((t >= 0.5) & (t <= 0.5001)), 1, 1.0, breaks=[0.5, 0.5001]
    )

    class Shifted(Flat):
        def at(self, t, like):
            return lambda y: (2e4 * min(max(t - 0.5, 0), 1e-4) - y) / (1 + t)

    score = Shifted(hj.Problem(process, hj.Gaussian([0.0], 1), (0, 1)))
    draws = hj.sample(score, 2.0, times=[0], num_samples=N, seed=0, **options).samples.flatten()
    assert normal_error(draws, 0, math.sqrt(0.5)) < floor(N)


def test_paths_are_reflected():
    problem = hj.Problem(hj.Brownian(1, 1.0), hj.Uniform([0.0], [1.0]), (0, 0.1), names=["x"], bounds={"x": [0, 1]})
    draws = hj.sample(Flat(problem), 0.1, times=[0], num_samples=N, seed=0).samples.flatten()
    assert draws.min() >= 0 and draws.max() <= 1
    for order in (1, 2):  # cosines are the eigenfunctions of the reflected process
        k = order * math.pi
        expected = math.cos(0.1 * k) * math.exp(-0.05 * k**2)
        assert float((k * draws).cos().mean()) == pytest.approx(expected, abs=3 / math.sqrt(N))
    with pytest.raises(hj.InputError, match="bounds"):
        hj.sample(Flat(problem), 0.1, reweight=True)


def test_correlated_noise_turns_the_push_of_a_wall():
    """The walls push along x alone, so z is a Brownian motion, and backward it has no mean drift but theirs."""
    rho, span, start = 0.8, 0.1, 0.1
    process = hj.Brownian(2, 1.0, [[1, 0], [rho, math.sqrt(1 - rho**2)]])
    prior = hj.Uniform([0.0, -50.0], [1.0, 50.0])
    problem = hj.Problem(process, prior, (0, span), names=["x", "z"], bounds={"x": [0, 1]})
    ours = hj.sample(Flat(problem), [start, 0.0], times=[0], num_samples=N, seed=0, steps=100).samples[0, :, 0, 1]

    x, z = torch.rand(10 * N), torch.zeros(10 * N)
    for _ in range(100):
        noise = math.sqrt(span / 100) * torch.randn(10 * N)
        x, z = 1 - (1 - (x + noise).abs()).abs(), z + rho * noise
    expected = -z[(x - start).abs() < 0.03].mean()
    assert expected > 0.2 and float(ours.mean()) == pytest.approx(float(expected), abs=0.015)
