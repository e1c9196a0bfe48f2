"""Unknown functions, against the drifts that made the data.

python -m scripts.accuracy.functions   # all parts
python -m scripts.accuracy.functions spring

The data come from fine Euler steps in NumPy. An error is the rms error over the true states at the rows, relative to
the rms of the true function there. Seconds are those of the processor.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import hjsampler as hj
from scripts.common.harness import Part, Row, Workspace, command_line, report

FINE_STEPS, DATA_SETS = 8000, 10


class Case(NamedTuple):
    """A problem, the true `states` `(n, dim)` at its rows, and each function's true arguments and values there."""

    problem: hj.Problem
    states: np.ndarray
    truths: dict[str, tuple[np.ndarray, np.ndarray]]


def simulated(
    drift: Callable[..., Any], sigma: Any, starts: np.ndarray, times: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The states `(series, row, dim)` at `times` `(series, row)`, by Heun's steps, from the time 0."""
    y, now, states = starts.T, np.zeros(len(starts)), []
    for later in times.T:
        count = int(FINE_STEPS * (later - now).max() / times.max()) + 1
        h = (later - now) / count
        for _ in range(count):
            kick = np.sqrt(h) * np.array(sigma)[:, None] * random.standard_normal(y.shape)
            slope = np.array(drift(now, *y))
            y, now = y + kick + h / 2 * (slope + np.array(drift(now + h, *(y + h * slope + kick)))), now + h
        now = later
        states.append(y.T)
    return np.stack(states, 1)


def measured(states: np.ndarray, times: np.ndarray, std: float, columns: int, random: np.random.Generator) -> Any:
    values = states[..., :columns].reshape(-1, columns)
    labels = np.arange(len(times)).repeat(times.shape[1]) if len(times) > 1 else None
    noisy = values + std * random.standard_normal(values.shape)
    return hj.Observations(times.ravel(), noisy, std, np.eye(states.shape[2])[:columns], series=labels)


def spring_case(seed: int, series: int = 20, rows: int = 40) -> Case:
    """A double well's force, from positions alone at irregular times."""
    random = np.random.default_rng(seed)
    times = random.uniform(0.1, 0.4, (series, rows)).cumsum(1)
    starts = random.standard_normal((series, 2))
    states = simulated(lambda t, x, v: [v, x - x**3 - 0.3 * v], [0, 0.5], starts, times, random)
    process = {"drift": {"x": "v", "v": "force - 0.3 * v"}, "sigma": {"v": 0.5}}
    data, x = measured(states, times, 0.1, 1, random), states[..., 0].ravel()
    prior, define = hj.Gaussian([0, 0], 1), {"force": "network(x)"}
    problem = hj.Problem(process, prior, (0, times.max()), data, ["x", "v"], define=define)
    return Case(problem, states.reshape(-1, 2), {"force": (x, x - x**3)})


def van_der_pol_case(seed: int) -> Case:
    def drift(t: Any, x: Any, v: Any) -> list[Any]:
        return [v, (1 - x**2) * v - x]

    random, times = np.random.default_rng(seed), np.tile(0.25 * np.arange(1, 41), (30, 1))
    states = simulated(drift, [0.3, 0.3], 1.5 * random.standard_normal((30, 2)), times, random)
    data, states = measured(states, times, 0.3, 2, random), states.reshape(-1, 2)
    process, define = {"drift": ["f", "g"], "eps": 0.09}, dict.fromkeys("fg", "network(x, v)")
    problem = hj.Problem(process, hj.Gaussian([0, 0], 1.5), (0, 10), data, ["x", "v"], define=define)
    return Case(
        problem, states, {name: (states, values) for name, values in zip("fg", drift(0, *states.T), strict=True)}
    )


def paper_case(seed: int, eps: float = 0.0) -> Case:
    """The paper's case (b), from its own prior. The data have no process noise, whatever `eps` the model has."""
    random, times = np.random.default_rng(seed), np.tile(0.05 * np.arange(1, 21), (20, 1))
    starts = 0.1 * random.standard_normal((20, 1))
    states = simulated(lambda t, y: [np.sin(4 * np.pi * t) + 1.5 * y * (1 - y)], [0], starts, times, random)
    process, y = {"drift": ["sin(4*pi*t) + g"], "eps": eps}, states.ravel()
    data = measured(states, times, 0.02, 1, random)
    problem = hj.Problem(process, hj.Gaussian([0], 0.1), (0, 1), data, define={"g": "network(y)"})
    return Case(problem, y[:, None], {"g": (y, 1.5 * y * (1 - y))})


def judged(case: Case, seed: int) -> tuple[float, float, float, Any]:
    """The error, the share of the visited states at which the 90% band holds the truth, the seconds, and the fit."""
    clock = time.process_time()
    fit = hj.train(case.problem, seed, progress=False)
    seconds = time.process_time() - clock
    bands = [fit.band(points, name) for name, (points, _) in case.truths.items()]
    mean, low, high = (np.concatenate(part) for part in zip(*bands, strict=True))
    truth = np.concatenate([values for _, values in case.truths.values()])
    error = np.linalg.norm(mean - truth) / np.linalg.norm(truth)
    return float(error), float(((low <= truth) & (truth <= high)).mean()), seconds, fit


def one_fit(work: Workspace, make: Callable[[int], Case], target: float | None) -> Iterator[Row]:
    error, held, seconds, fit = judged(make(work.seed), work.seed)
    yield from (Row("error", error, target), Row("seconds of training", seconds, 90))
    yield from (Row("share inside the 90% band", held), Row("warnings", len(fit.doubts), 0))
    yield Row("held-out log evidence", fit.held_out["with"], at_least=fit.held_out["without"])


def band(work: Workspace, make: Callable[[int], Case]) -> Iterator[Row]:
    found = np.array([judged(make(work.seed + k), work.seed)[:3] for k in range(1, DATA_SETS + 1)])
    yield Row(f"share inside the 90% band, over {DATA_SETS} data sets", found[:, 1].mean(), 0.97, 0.8)
    yield from (Row("mean error", found[:, 0].mean()), Row("worst error", found[:, 0].max()))
    yield Row("most seconds of training", found[:, 2].max(), 90)


class Perceptron(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2))

    def forward(self, y: torch.Tensor, t: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        return super().forward(y)


def module(work: Workspace) -> Iterator[Row]:
    """Van der Pol's whole drift again, as a module of the user's own."""
    case, clock = van_der_pol_case(work.seed), time.process_time()
    torch.manual_seed(work.seed)
    problem = hj.Problem(hj.SDE(Perceptron(), 2, 0.09), case.problem.prior, (0, 10), case.problem.data)
    fit = hj.train(problem, work.seed, learn_drift=True, progress=False)
    truth = np.stack([values for _, values in case.truths.values()], 1)
    miss = fit.problem.sde.drift(torch.from_numpy(case.states), 0.0).numpy() - truth
    yield Row("error", float(np.linalg.norm(miss) / np.linalg.norm(truth)), 0.14)
    yield Row("seconds of training", time.process_time() - clock, 90)


PARTS: dict[str, Part] = {
    "spring": partial(one_fit, make=spring_case, target=0.12),
    "one_long_series": partial(one_fit, make=partial(spring_case, series=1, rows=800), target=None),
    "van_der_pol": partial(one_fit, make=van_der_pol_case, target=0.14),
    "paper": partial(one_fit, make=paper_case, target=0.1),
    "paper_with_noise": partial(one_fit, make=partial(paper_case, eps=1e-3), target=0.1),
    "module": module,
    "band_of_spring": partial(band, make=spring_case),
    "band_of_van_der_pol": partial(band, make=van_der_pol_case),
    "band_of_paper": partial(band, make=paper_case),
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "functions")
    sys.exit(report(workspace, PARTS, chosen) > 0)
