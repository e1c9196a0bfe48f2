"""Problems beyond the paper's, each with a way to an answer that uses no reversed process."""

import math

import numpy as np
import torch
from torch import Tensor

import hjsampler as hj
from hjsampler.numerics import seeded


def double_well() -> hj.Problem:
    return hj.Problem(hj.SDE(lambda y, t: y - y**3, 1, 0.5), hj.Gaussian([0.0], 1), (0, 1))


def geometric() -> hj.Problem:
    """dY = 0.1 Y dt + 0.5 Y dW."""
    process = hj.SDE(lambda y, t: 0.1 * y, 1, 0.25, lambda y, t: y[:, :, None])
    return hj.Problem(process, hj.LogNormal([0.0], [0.3]), (0, 1))


def geometric_posterior(y: float, times: list[float], n: int) -> np.ndarray:
    """Marginals `(n, time, 1)` given `Y_1 = y`. The logarithm is Brownian motion with a drift of -0.025."""
    t = np.array(times)
    early, late = 0.09 + 0.25 * t, 0.34
    mean, sd = -0.025 * t + early / late * (math.log(y) + 0.025), np.sqrt(early - early**2 / late)
    return np.exp(mean + sd * np.random.default_rng(0).standard_normal((n, len(t))))[:, :, None]


def _cyclic_drift(y: Tensor, t: Tensor | None = None) -> Tensor:
    return 2 * y.roll(-1, 1).sin() - y / 2


def cyclic() -> hj.Problem:
    """Thomas's cyclically symmetric system in three dimensions, with noise."""
    return hj.Problem(hj.SDE(_cyclic_drift, 3, 0.5), hj.Gaussian([0.0] * 3, 1), (0, 1))


def cyclic_posterior(y: list[float], n: int, steps: int = 100) -> np.ndarray:
    """Draws `(n, 2, 3)` at t = 0 and 0.5 given `Y_1 = y`: weighted Brownian bridges from `4 n` prior draws."""
    generator, end, h, eps = torch.Generator().manual_seed(0), torch.tensor(y), 1 / steps, 0.5
    kept, logs = [], []
    for _ in range(math.ceil(4 * n / 20_000)):
        path, log_weights = [torch.randn(20_000, 3, generator=generator)], torch.zeros(20_000)
        here = _cyclic_drift(path[0])
        for left in range(steps, 0, -1):
            normal = torch.randn(20_000, 3, generator=generator) * (left > 1)
            move = (end - path[-1]) / left + math.sqrt(eps * h * (left - 1) / left) * normal
            path.append(path[-1] + move)
            there = _cyclic_drift(path[-1])
            # The trapezoid rule's Jacobian is constant, because the drift's divergence is.
            log_weights += (normal.square() - (move - h * (here + there) / 2).square() / (eps * h)).sum(1) / 2
            here = there
        kept.append(torch.stack([path[0], path[steps // 2]], 1))
        logs.append(log_weights)
    return torch.cat(kept)[torch.multinomial(torch.cat(logs).softmax(0), n, True, generator=generator)].numpy()


def switching_well() -> hj.Problem:
    """A double well measured 20 times, along the first simulated path that changes wells about halfway."""
    problem, times = hj.Problem(double_well().process, hj.Gaussian([0.0], 1), (0, 10)), np.linspace(0.5, 10, 20)
    with seeded(0):
        paths = hj.simulate(problem, 2000, times.tolist())[:, :, 0].numpy()
    path = paths[(paths[:, :8] < 0).all(1) & (paths[:, 12:] > 0).all(1)][0]
    values = path + 0.3 * np.random.default_rng(0).standard_normal(20)
    return hj.Problem(problem.process, problem.prior, problem.t_span, hj.Observations(times, values, 0.3))


def measured_oscillator() -> hj.Problem:
    """The paper's oscillator with its position, and only that, measured 25 times."""
    problem, times = hj.load_problem("oscillator"), np.linspace(0.2, 5, 25)
    with seeded(0):
        position = hj.simulate(problem, 1, times.tolist())[0, :, 0].numpy()
    data = hj.Observations(times, position + 0.02 * np.random.default_rng(0).standard_normal(25), 0.02, [[1, 0]])
    return hj.Problem(problem.process, problem.prior, problem.t_span, data)
