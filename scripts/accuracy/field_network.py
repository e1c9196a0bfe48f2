"""The amortized network of a field: its training, error and calibration, beside the ensemble, and how its cost grows.

python -m scripts.accuracy.field_network   # all parts, with four trainings
python -m scripts.accuracy.field_network shipped scaling

The truths come from NumPy, and share no code with training. An error is the rms of the mean of 100 paths against the
truth, over all sites and times.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.accuracy.amortized import timed
from scripts.common.harness import PRETRAINED, Part, Row, Workspace, command_line, report, training_time

PATHS, SUBSTEPS, SPREAD = 100, 25, 0.12


class System(NamedTuple):
    """A field with a Gaussian start, as a formula and again in NumPy."""

    formula: str
    drift: Callable[[np.ndarray], np.ndarray]
    eps: float
    start: tuple[float, float]
    times: np.ndarray

    def problem(self, shape: tuple[int, ...], data: hj.Observations) -> hj.Problem:
        process = {"dim": list(shape), "drift": self.formula, "eps": self.eps}
        prior, span = dict(zip(("mean", "std"), self.start, strict=True)), [0, float(self.times[-1])]
        return build_problem({"process": process, "prior": prior, "t_span": span}).with_data(data)

    def truth(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Shape `(time, *shape)`, by Heun's scheme."""
        h, path = self.times[1] / SUBSTEPS, [y := rng.normal(*self.start, shape)]
        for step in range(1, SUBSTEPS * (len(self.times) - 1) + 1):
            slope, noisy = self.drift(y), y + rng.normal(0, np.sqrt(self.eps * h), shape)
            y = noisy + h / 2 * (slope + self.drift(noisy + h * slope))
            path += [y] * (step % SUBSTEPS == 0)
        return np.array(path)


def _laplacian(y: np.ndarray) -> np.ndarray:
    return sum(np.roll(y, 1, axis) + np.roll(y, -1, axis) - 2 * y for axis in range(y.ndim))


def _kuramoto_sivashinsky(y: np.ndarray) -> np.ndarray:
    right, left = np.roll(y, -1), np.roll(y, 1)
    return -_laplacian(y + _laplacian(y)) - (right + y + left) * (right - left) / 6


LORENZ = System(
    "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8",
    lambda y: (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8,
    0.25,
    (2, 2),
    np.linspace(0, 2.4, 49),
)
ALLEN_CAHN = System(
    "y[i+1, j] + y[i-1, j] + y[i, j+1] + y[i, j-1] - 4*y[i, j] + 2*(y[i, j] - y[i, j]^3)",
    lambda y: _laplacian(y) + 2 * (y - y**3),
    0.1,
    (0, 0.5),
    np.linspace(0, 2, 17),
)
KURAMOTO = System(
    "-y[i+2] + 3*y[i+1] - 4*y[i] + 3*y[i-1] - y[i-2] - (y[i+1] + y[i] + y[i-1]) * (y[i+1] - y[i-1]) / 6",
    _kuramoto_sivashinsky,
    0.05,
    (0, 1),
    np.linspace(0, 8, 33),
)


def series(system: System, shape: tuple[int, ...], layout: str, seed: int) -> tuple[np.ndarray, hj.Observations]:
    """A true path and its readings."""
    rng = np.random.default_rng(seed)
    truth = system.truth(shape, rng)
    y, site = truth.reshape(len(truth), -1), np.arange(np.prod(shape))
    every, seen, noise = {
        "half": (1, site % 2 == 0, 1.0),
        "gaps": (6, site % 2 == 0, 1.0),
        "moving": (1, rng.random(y.shape) < 0.3, 1.0),
        "folded": (1, True, 1.0),
        "sparse": (2, rng.random(len(site)) < 0.05, 0.2),
        "thirds": (2, site % 3 == 0, 0.5),
    }[layout]
    values = np.where(seen, rng.normal(np.abs(y - 2) if layout == "folded" else y, noise), np.nan)
    law: dict[str, Any] = {"likelihood": "normal(abs(y[i] - 2), 1)"} if layout == "folded" else {"noise_std": noise}
    return truth, hj.Observations(system.times[every::every], values[every::every], **law)


QUANTITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # of paths (draw, time, *shape)
    "sites": lambda x: x,
    "neighbours' differences": lambda x: np.diff(x, axis=-1),
    "changes in time": lambda x: np.diff(x, axis=1),
    "last state's differences": lambda x: np.diff(x[:, -1], axis=-1),
}


def error_and_spread(draws: np.ndarray, truth: np.ndarray, quantity: str = "sites") -> tuple[float, float]:
    draws, truth = (QUANTITIES[quantity](x) for x in (draws.reshape(-1, *truth.shape), truth[None]))
    return float(np.sqrt(np.mean((draws.mean(0) - truth) ** 2))), float(np.sqrt(draws.var(0, ddof=1).mean()))


def compared(
    score: Any, system: System, shape: tuple[int, ...], layout: str, error: float | None, share: float | None = None
) -> Iterator[Row]:
    """`error` is the most that the network may have, and `share` the most of the ensemble's."""
    truth, data = series(system, shape, layout, 1)
    options = {"times": system.times, "num_samples": PATHS, "seed": 0, "progress": False}
    posterior, cost = timed(lambda: hj.sample(score, data=data, dim=list(shape), **options))
    draws = posterior.samples[0].numpy()
    yield Row(f"{layout}: error", own := error_and_spread(draws, truth)[0], error)
    for quantity in QUANTITIES:
        missed, spread = error_and_spread(draws, truth, quantity)
        yield Row(f"{layout}: spread over error, {quantity}", spread / missed, 1 + SPREAD, 1 - SPREAD)
    yield Row(f"{layout}: warnings", len(posterior.doubts), 0)
    yield from cost.rows(layout)
    with warnings.catch_warnings(action="ignore"):
        other = hj.sample(hj.solve(system.problem(shape, data), "ensemble", seed=0), **options)
    missed, spread = error_and_spread(other.samples[0].numpy(), truth)
    yield Row(f"{layout}: the ensemble's error", missed)
    yield Row(f"{layout}: the ensemble's spread over its error", spread / missed)
    yield Row(f"{layout}: error over the ensemble's", own / missed, share)


def trained(work: Workspace, name: str, system: System, shape: tuple[int, ...], layout: str) -> tuple[Any, Any]:
    return work.model(name, system.problem(shape, series(system, shape, layout, 0)[1]), amortize=True)


def three_layouts(score: Any) -> Iterator[Row]:
    for layout, error in {"half": 0.39, "gaps": 0.98, "moving": 0.45}.items():
        yield from compared(score, LORENZ, (1024,), layout, error)


def shipped(work: Workspace) -> Iterator[Row]:
    yield from three_layouts(hj.load(PRETRAINED / "lorenz96.ckpt"))


def lorenz96(work: Workspace) -> Iterator[Row]:
    score, seconds = trained(work, "lorenz96", LORENZ, (40,), "half")
    yield from [*training_time("40 sites", seconds, 600), *three_layouts(score)]


def folded(work: Workspace) -> Iterator[Row]:
    score, seconds = trained(work, "folded", LORENZ, (40,), "folded")
    yield from [*training_time("40 sites", seconds, 600), *compared(score, LORENZ, (1024,), "folded", 0.32, 0.5)]


def allen_cahn(work: Workspace) -> Iterator[Row]:
    score, seconds = trained(work, "allen_cahn", ALLEN_CAHN, (64, 64), "sparse")
    yield from [*training_time("64 x 64", seconds, 900), *compared(score, ALLEN_CAHN, (64, 64), "sparse", None, 1.0)]


def kuramoto_sivashinsky(work: Workspace) -> Iterator[Row]:
    score, seconds = trained(work, "kuramoto_sivashinsky", KURAMOTO, (48,), "thirds")
    yield from [*training_time("48 sites", seconds, None), *compared(score, KURAMOTO, (1024,), "thirds", None)]


def _cost_of(sites: int, steps: int) -> tuple[float, float, float]:
    """The CPU seconds of 100 paths, the process's peak memory in MB, and their error."""
    system, score = LORENZ._replace(times=0.05 * np.arange(steps + 1)), hj.load(PRETRAINED / "lorenz96.ckpt")
    truth, data = series(system, (sites,), "half", 1)
    hj.sample(score, times=[0], num_samples=1, progress=False)  # which loads all the code
    clock = time.process_time()
    draws = hj.sample(score, data=data, dim=sites, times=system.times, num_samples=PATHS, progress=False).samples
    seconds, peak = time.process_time() - clock, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / 1024, error_and_spread(draws[0].numpy(), truth)[0]


def scaling(work: Workspace) -> Iterator[Row]:
    cases = {
        "1,024 sites, 48 times": (1024, 48),
        "ten times the sites": (10_240, 48),
        "ten times the times": (1024, 480),
    }
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        costs = {case: pool.submit(_cost_of, *size).result() for case, size in cases.items()}
    (case, first), *others = costs.items()
    yield from [Row(f"{case}: CPU seconds", first[0]), Row(f"{case}: MB", first[1])]
    for case, (seconds, memory, error) in others:
        yield Row(f"{case}: factor on the time", seconds / first[0], 11)
        yield Row(f"{case}: factor on the memory", memory / first[1], 11)
        yield Row(f"{case}: error", error)


PARTS: dict[str, Part] = {
    part.__name__: part for part in (shipped, scaling, lorenz96, folded, allen_cahn, kuramoto_sivashinsky)
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "field_network")
    sys.exit(bool(report(workspace, PARTS, chosen)))
