"""The parts of the benchmark that smooth a time series or fit parameters."""

import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.accuracy import inference, systems
from scripts.accuracy.other_problems import switching_well
from scripts.common.harness import Row, Workspace, exact
from scripts.common.timing import TURNS, Curve, keep_curves, python_process, timed
from scripts.speed import peers_series as peers

PATHS, SEEDS = 1000, 5
SLACK = 1.2  # both sides must come within this factor of the error of exact paths
MOST_PARTICLES = 64_000


def local_level(work: Workspace) -> Iterator[Row]:
    """1,000 whole paths of a random walk with 20,000 measurements, from the raw numbers. Both sides are exact."""
    program = """
import sys, numpy as np, hjsampler as hj
times, rng = np.arange(20_000.0), np.random.default_rng(0)
values = rng.normal(size=len(times)).cumsum() + 3 * rng.normal(size=len(times))
def ours(count=len(times)):
    data = hj.Observations(times[:count], values[:count], 3.0)
    score = hj.solve(hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 3), (0, count - 1), data), "riccati")
    return hj.sample(score, times=times[:count], num_samples=1000, seed=0, device="cpu").samples[0, :, :, 0].numpy()
"""
    # The same text runs here for its time, and in a fresh process for its memory.
    exec(program, names := {})
    theirs = partial(peers.local_level_paths, names["values"], 1000, 3.0, 3.0)
    mine, other = names["ours"](), theirs()
    turns = np.array([(timed(names["ours"])[0], timed(theirs)[0]) for _ in range(2 * TURNS)])
    small, large = (python_process(work.folder, "-c", f"{program}ours({count})")[1] for count in (10, 20_000))
    gap = (mine.mean(0) - other.mean(0)) / other.std(0)
    yield Row("ours: seconds, both stages", float(np.median(turns[:, 0])))
    yield Row("statsmodels, cfa: seconds", float(np.median(turns[:, 1])))
    yield Row("times as long as ours", float(np.median(turns[:, 1] / turns[:, 0])), at_least=1.2)
    yield Row(
        "rms difference of the two means, in sds", float(np.sqrt(np.mean(gap**2))), 0.05, floor=math.sqrt(2 / 1000)
    )
    yield Row("our memory over that of the result", (large - small) / (mine.nbytes / 1e6), 3)


@contextmanager
def nothing_cached() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, XDG_CACHE_HOME=empty, CC="cc -DAFRESH"):
        yield


def race(
    work: Workspace,
    name: str,
    problem: hj.Problem,
    drift: peers.Drift,
    error: Callable[[np.ndarray], float],
    floor: float,
    substeps: tuple[int, ...],
) -> Iterator[Row]:
    """Each side's quickest setting whose error, averaged over seeds, is within `SLACK` of the `floor`."""
    times, limit = np.linspace(0, problem.end, 2 * len(problem.data.times) + 1), SLACK * floor

    def ours(method: str, effort: float, seed: int) -> np.ndarray:
        score = hj.solve(problem, method, effort=effort, seed=seed, device=work.device)
        return hj.sample(score, times=times, num_samples=PATHS, seed=seed, progress=False).samples[0].numpy()

    def point(run: Callable[[int], np.ndarray]) -> tuple[float, float]:
        runs = [timed(partial(run, seed)) for seed in range(SEEDS)]
        return float(np.median([seconds for seconds, _ in runs])), float(np.mean([error(x) for _, x in runs]))

    def doubled(run: Callable[[float], Callable[[int], np.ndarray]], most: float, patience: float) -> Curve:
        curve = [point(run(1))]
        while curve[-1][1] > limit and 2 ** len(curve) <= most and 1.5 * curve[-1][0] < patience:
            curve.append(point(run(2 ** len(curve))))
        return curve

    def theirs(steps: int, size: float) -> Callable[[int], np.ndarray]:
        return partial(peers.backward_sampling, problem, drift, int(size * PATHS), steps, n=PATHS)

    theirs(max(substeps), 1)(0)  # it compiles its resampling, as we do our kernel
    mine = doubled(lambda effort: partial(ours, "particles", effort), 16, math.inf)
    best: Curve = [(math.inf, math.inf)]
    for steps in sorted(substeps, reverse=True):
        curve = doubled(
            partial(theirs, steps), MOST_PARTICLES / PATHS, best[-1][0] if best[-1][1] <= limit else math.inf
        )
        if (max(curve[-1][1], limit), curve[-1][0]) < (max(best[-1][1], limit), best[-1][0]):
            best, setting = curve, f"{PATHS * 2 ** (len(curve) - 1):,} particles and {2 * steps} steps a gap"
    default = point(partial(ours, "auto", 1))
    keep_curves(work, name, name, "error in sds", {"ours, particles": mine, "ours, auto": [default], "particles": best})
    yield Row(f"ours, score=particles effort={2 ** (len(mine) - 1)}: seconds, both stages", mine[-1][0])
    yield Row("its error in sds", mine[-1][1], limit, floor=floor)
    yield Row(f"particles, with {setting}: seconds", best[-1][0])
    yield Row("its error in sds", best[-1][1])
    yield Row("times as long as ours", best[-1][0] / mine[-1][0], at_least=3)
    yield Row("ours, score=auto: seconds", default[0])
    yield Row("its error in sds", default[1])
    with nothing_cached():
        afresh = timed(partial(ours, "particles", 2 ** (len(mine) - 1), 0))[0]
    yield Row("ours, score=particles, with nothing cached: seconds", afresh)


def well_paths(work: Workspace) -> Iterator[Row]:
    """The error is W1 against a forward-backward grid, averaged over 41 times."""
    stated = switching_well()
    process = {"drift": ["y - y^3"], "eps": stated.sde.eps}
    problem = build_problem(
        {"process": process, "prior": {"mean": [0], "std": 1}, "t_span": [0, 10], "data": stated.data}
    )
    truth = exact(problem).draw(None, None, np.linspace(0, 10, 41), 100_000)

    quantiles, sd = np.quantile(truth, (np.arange(PATHS) + 0.5) / PATHS, axis=0), truth.std(0)

    def error(draws: np.ndarray) -> float:
        return float((abs(np.sort(draws, 0) - quantiles) / sd).mean())

    floor = float(np.mean([error(part) for part in np.split(truth[: 10 * PATHS], 10)]))
    return race(work, "Double well, 20 measurements", problem, lambda y: y - y * y * y, error, floor, (8, 16))


def lorenz_paths(work: Workspace) -> Iterator[Row]:
    """The error is the rms of those of the means and the sds, against the genealogies of a million particles."""
    system = systems.SYSTEMS["lorenz63"]
    problem = systems.measured_series(system, 2)[0]
    mean, sd = (x.numpy() for x in systems.genealogies(system, problem)[:2])

    def drift(state: np.ndarray) -> np.ndarray:
        x, y, z = state.T
        return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)

    def error(draws: np.ndarray) -> float:
        return float(np.mean(((draws[:, ::2].mean(0) - mean) / sd) ** 2 + (draws[:, ::2].std(0) / sd - 1) ** 2) ** 0.5)

    return race(work, "Lorenz 63, 20 measurements", problem, drift, error, math.sqrt(1.5 / PATHS), (6, 12, 25))


def effective_draws(chain: np.ndarray) -> float:
    with warnings.catch_warnings(action="ignore"):
        import arviz

    return float(arviz.ess(chain[None], method="mean"))


def lynx_hare(work: Workspace) -> Iterator[Row]:
    """Each side runs once, with its compilation. The peer gets as many draws as 1,000 effective ones take."""
    import numpyro  # noqa: F401  Imports are not timed.

    problem, truth = hj.load_problem("lynx_hare"), inference.PUBLISHED["lynx_hare"][0]
    mean, sd = np.transpose(list(truth.values()))
    score = partial(hj.solve, problem, device=work.device)
    with nothing_cached():
        seconds, posterior = timed(lambda: hj.sample(score(), times=[1900], seed=0, progress=False))
    draws = np.column_stack([*(x[0] for x in posterior.parameters.values()), posterior.samples[0, :, 0]])
    yield Row("ours: seconds", seconds)
    yield Row("its effective draws", float(posterior.ess[0]) * len(draws), at_least=1000)
    yield Row("its worst error of a mean, in sds", float(abs((draws.mean(0) - mean) / sd).max()), 0.1)
    nuts = partial(peers.lynx_hare_nuts, problem.data.times.numpy() - 1900, problem.data.values.numpy())
    theirs, draws = timed(partial(nuts, 1500))
    yield Row("NumPyro: seconds", theirs)
    yield Row("its effective draws", min(map(effective_draws, draws.T)))
    yield Row("its worst error of a mean, in sds", float(abs((draws.mean(0) - mean) / sd).max()))
    yield Row("times as long as ours", theirs / seconds, at_least=2)


def theophylline(work: Workspace) -> Iterator[Row]:
    """CPU seconds for each effective draw of the worst parameter. Each side runs once, with its compilation."""
    import numpyro  # noqa: F401  Imports are not timed.

    problem, began = hj.load_problem("theophylline"), time.process_time()
    with nothing_cached():
        posterior = hj.sample(hj.solve(problem, device=work.device), times=[0], seed=0, progress=False)
    seconds, size = time.process_time() - began, float(posterior.ess[0]) * posterior.samples.shape[1]
    yield Row("ours: CPU seconds", seconds)
    yield Row("its effective draws", size, at_least=800)
    data, began = problem.data, time.process_time()
    is_dose, count = data.doses.amounts > 0, len(data.subjects)
    rows = (x[~is_dose].reshape(count, -1).numpy() for x in (data.times, data.values))
    draws = peers.theophylline_nuts(data.doses.amounts[is_dose].numpy(), *rows, 1000)
    theirs, their_size = time.process_time() - began, min(map(effective_draws, draws.T))
    ours = np.column_stack([x[0] for name, x in posterior.parameters.items() if name not in problem.per_subject])
    yield Row("NumPyro: CPU seconds", theirs)
    yield Row("its effective draws", their_size)
    yield Row(
        "the largest difference of a mean, in sds",
        float((abs(ours.mean(0) - draws.mean(0)) / draws.std(0)).max()),
        0.15,
    )
    yield Row("times as long as ours, for each effective draw", theirs / their_size / (seconds / size), at_least=10)


def well_parameters(work: Workspace) -> Iterator[Row]:
    """The barrier and the noise of a double well from 50 counts: the seconds for 1,000 effective draws."""
    problem, truth = inference.counted_well(0)
    counts = problem.data.values[:, 0].numpy()

    def error(draws: dict[str, np.ndarray]) -> float:
        return max(abs(float(draws[name].mean()) - mean) / sd for name, (mean, sd) in truth[0].items())

    def ours(seed: int) -> hj.Posterior:
        score = hj.solve(problem, seed=seed, device=work.device)
        return hj.sample(score, times=problem.edges, num_samples=PATHS, seed=seed, progress=False)

    runs = [timed(partial(ours, seed)) for seed in range(3)]
    seconds = float(np.median([each for each, _ in runs]))
    yield Row("ours, with a path for each draw: seconds", seconds)
    yield Row("its worst error of a mean, in sds", max(error(each.parameters) for _, each in runs), 0.1)
    times = []
    for size in (100, 300):
        taken, chain = peers.pmmh(counts, 0.4, 8, size, 3000)
        times.append(taken * PATHS / min(map(effective_draws, chain.values())))
        yield Row(f"PMMH, {size} particles: seconds, scaled from 3,000 iterations", times[-1])
        yield Row("its worst error of a mean, in sds", error(chain))
    taken, size = peers.smc2(counts, 0.4, 8, 200, 200)
    times.append(taken * PATHS / size)
    yield Row(f"SMC^2: seconds, scaled from {size:.0f} effective draws", times[-1])
    yield Row("the fastest takes, times as long as ours", min(times) / seconds, at_least=10)
