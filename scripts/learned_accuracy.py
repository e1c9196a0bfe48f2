"""Train with the defaults on Lorenz 63 and FitzHugh-Nagumo, and measure the posteriors.

    python scripts/learned_accuracy.py [lorenz63 fitzhugh_nagumo lorenz63_series fitzhugh_nagumo_series] [--steps N]

Seen once, the figures are over 600 simulated truths. A series is compared with the genealogies of a bootstrap filter
that is written out here, and shares no code with the package.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import hjsampler as hj


def lorenz(y: Tensor, t: Tensor | None = None) -> Tensor:
    a, b, c = y.T
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 * c / 3]).T


def neuron(y: Tensor, t: Tensor | None = None) -> Tensor:
    a, b = y.T
    return torch.stack([(a - b - a**3) / 0.1, 1.5 * a - b + 0.8]).T


class System(NamedTuple):
    drift: Callable[..., Tensor]
    noise: list[float]
    mean: list[float]
    sd: float
    end: float
    columns: int  # a series measures this many of the first coordinates,
    every: float  # this often,
    count: int  # this many times,
    noise_std: float  # with this noise

    def problem(self, end: float, data: hj.Observations | None = None) -> hj.Problem:
        process = hj.SDE(self.drift, len(self.mean), 1.0, np.diag(self.noise))
        return hj.Problem(process, hj.Gaussian(self.mean, self.sd), (0, end), data)

    def advance(self, y: Tensor, span: float) -> Tensor:
        steps = round(span / 0.01)
        h, noise = span / steps, torch.tensor(self.noise)
        for _ in range(steps):
            slope, jolt = self.drift(y), h**0.5 * noise * torch.randn(y.T.shape).T
            y = y + jolt + h / 2 * (slope + self.drift(y + jolt + h * slope))
        return y

    def starts(self, n: int) -> Tensor:
        return torch.tensor(self.mean) + self.sd * torch.randn(len(self.mean), n).T


SYSTEMS = {
    "lorenz63": System(lorenz, [1.0, 1.0, 1.0], [1.509, -1.531, 25.46], 2**0.5, 1.0, 3, 0.25, 20, 2**0.5),
    "fitzhugh_nagumo": System(neuron, [0.0, 0.3], [-0.5, -0.6], 0.3, 2.0, 1, 0.2, 30, 0.2),
}


def trained(problem: hj.Problem, steps: int | None) -> hj.Score:
    began = time.process_time()
    score = hj.train(problem, max_steps=steps, progress=False)
    print(f"  trained in {time.process_time() - began:.0f} CPU seconds")
    return score


def seen_once(system: System, steps: int | None) -> None:
    problem = system.problem(system.end)
    score, times = trained(problem, steps), [0.0, system.end / 2]
    truths = hj.simulate(problem, 600, [*times, system.end])
    draws = hj.sample(score, truths[:, 2], times=times, num_samples=500, seed=0).samples.double()
    low, high = draws.quantile(torch.tensor([0.05, 0.95], dtype=torch.float64), dim=1)
    for k, t in enumerate(times):
        covered = ((low < truths[:, :2]) & (truths[:, :2] < high))[:, k].double().mean()
        error = (draws[:, :, k].mean(1) - truths[:, k]).square().mean().sqrt()
        spread = draws[:, :, k].var(1).mean().sqrt()
        print(f"  t = {t:g}: 90% intervals hold {covered:.1%}, rms error {error:.3f}, spread {spread:.3f}")
    print(f"  farthest start: {((draws[:, :, 0] - torch.tensor(system.mean)) / system.sd).abs().max():.1f} prior sds")


def series(system: System, steps: int | None, particles: int = 500_000) -> None:
    truth, y, values = system.starts(1), system.starts(particles), []
    states, parents = [y], []
    for _ in range(system.count):
        middle = system.advance(y, system.every / 2)
        truth, y = system.advance(truth, system.every), system.advance(middle, system.every / 2)
        values.append(truth[0, : system.columns] + system.noise_std * torch.randn(system.columns))
        log_weights = -((y[:, : system.columns] - values[-1]) / system.noise_std).square().sum(1) / 2
        positions = (torch.arange(particles) + torch.rand(())).double() / particles
        parents.append(
            torch.searchsorted(log_weights.double().softmax(0).cumsum(0), positions).clamp(max=particles - 1)
        )
        states += [middle, y]
        y = y.T[:, parents[-1]].T
    line, moments = torch.arange(particles), []
    for k in reversed(range(len(states))):
        line = parents[k // 2 - 1][line] if k and k % 2 == 0 else line
        moments.insert(0, torch.stack(torch.std_mean(states[k][line], 0)))
    sd, mean = torch.stack(moments, 1)

    times = system.every / 2 * np.arange(len(states))
    data = hj.Observations(times[2::2], torch.stack(values), system.noise_std, np.eye(system.columns, len(system.mean)))
    draws = hj.sample(trained(system.problem(times[-1], data), steps), times=times, seed=0).samples[0]
    print(f"  means are off by {((draws.mean(0) - mean) / sd).abs().mean():.3f} sd on average,", end=" ")
    print(f"and sds by {(draws.std(0) / sd - 1).abs().mean():.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*SYSTEMS, *(f"{name}_series" for name in SYSTEMS)])
    parser.add_argument("--steps", type=int)
    arguments = parser.parse_args()
    for name in arguments.names:
        print(name)
        torch.manual_seed(0)
        (series if name.endswith("_series") else seen_once)(SYSTEMS[name.removesuffix("_series")], arguments.steps)
