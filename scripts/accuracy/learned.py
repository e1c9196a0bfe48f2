"""The learned score, trained with its defaults, on the systems of systems.py and on large fields.

    python -m scripts.accuracy.learned   # all parts; run it again to go on after a stop
    python -m scripts.accuracy.learned lorenz63_once lorenz96_field

The targets for training are CPU seconds, so they hold on one core.
"""

import json
import math
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

import hjsampler as hj
from scripts.accuracy.systems import SYSTEMS, System, once, series, true_paths
from scripts.common.harness import Part, Row, Workspace, command_line, report, write_text

SITES = 24_000  # of all the truths of a field together
DRAWS = 19  # whose range is then a 90% interval
LORENZ96 = replace(SYSTEMS["lorenz96"], lowest=(1.29, 0.559))
SMALL = {name: system for name, system in SYSTEMS.items() if name != "lorenz96"}
REACTION_DIFFUSION = replace(
    SYSTEMS["allen_cahn"],
    process={"drift": "4 * (y[i+1] - 2*y[i] + y[i-1]) + y[i] - y[i]^3", "dim": 32, "eps": 0.25},
    seen_at=1,
    dt=0.005,
)


def trained(work: Workspace, name: str, problem: hj.Problem, limit: float | None) -> tuple[hj.Score, list[Row]]:
    """The model, which `work` keeps, and the cost and the verdict of its training."""
    path, record = work.folder / f"{name}.ckpt", work.folder / f"{name}.training"
    if not record.exists():
        clock, wall = time.process_time(), time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hj.HJWarning)
            hj.train(problem, seed=work.seed, out=path, device=work.device, progress=False)
        doubts = [str(warning.message) for warning in caught if warning.category is hj.HJWarning]
        print(*doubts, sep="\n", end="\n" * bool(doubts), file=sys.stderr)
        write_text(record, json.dumps([time.process_time() - clock, time.perf_counter() - wall, len(doubts)]))
    cpu, wall, doubts = json.loads(record.read_text())
    rows = [Row("CPU seconds of training", cpu, limit), Row("its wall seconds", wall), Row("its warnings", doubts, 0)]
    return hj.load(path, problem), rows


def small(name: str, part: Any, limit: float, work: Workspace) -> Iterator[Row]:
    rows: list[Row] = []

    def draw(problem: hj.Problem, y_obs: Any, **options: Any) -> tuple[hj.Posterior, Row]:
        score, rows[:] = trained(work, f"{name}_{part.__name__}", problem, limit)
        clock = time.process_time()
        posterior = hj.sample(score, y_obs, seed=0, device=work.device, progress=False, **options)
        return posterior, Row("CPU seconds of sampling", time.process_time() - clock)

    measured = list(part(SMALL[name], work, draw))
    yield from rows + measured


def field(name: str, system: System, limit: float | None, slack: float, work: Workspace) -> Iterator[Row]:
    """Each site is a case, so that a few truths and draws do. The error is that of the mean of infinitely many."""
    problem, times = system.problem(system.seen_at), [0, system.seen_at / 2, system.seen_at]
    score, rows = trained(work, name, problem, limit)
    yield from rows
    torch.manual_seed(work.seed + 1)
    truths, clock = true_paths(system, problem, times, SITES // problem.dim), time.process_time()
    options = {"times": times[:2], "num_samples": DRAWS, "seed": 0, "device": work.device, "progress": False}
    draws = hj.sample(score, truths[:, 2], **options).samples.double()
    yield Row("CPU seconds of sampling", time.process_time() - clock)
    for k, when in enumerate(("at 0", "halfway")):
        (low, high), variance = draws[:, :, k].aminmax(dim=1), float(draws[:, :, k].var(1).mean())
        error = math.sqrt((draws[:, :, k].mean(1) - truths[:, k]).square().mean() - variance / DRAWS)
        covered = float(((low < truths[:, k]) & (truths[:, k] < high)).double().mean())
        yield Row(f"{when}: coverage of 90% intervals", covered, 0.94, 0.86)
        yield Row(f"{when}: rms error", error, system.lowest and slack * system.lowest[k])
        yield Row(f"{when}: spread over error", math.sqrt(variance) / error, 1.1, 0.9)
    farthest = (draws[:, :, 0] - system.prior["mean"]).abs().max() / system.prior["std"]
    yield Row("farthest start, in prior sds", float(farthest), 6)
    yield Row("peak GB of this process", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 4)


def large_ring(work: Workspace) -> Iterator[Row]:
    errors = [row.measured for row in work.rows("lorenz96_field", PARTS["lorenz96_field"]) if "rms" in row.case]
    system = replace(LORENZ96, process=LORENZ96.process | {"dim": 1024}, lowest=tuple(errors))
    yield from field("lorenz96_1024", system, 1200, 1.1, work)


def double_well(work: Workspace) -> Iterator[Row]:
    """Ten thousand paths from each of a thousand simulated observations."""
    problem = hj.Problem(hj.SDE(lambda y, t: y - y**3, 1, 0.5), hj.Gaussian([0.0], 1), (0, 1))
    score, rows = trained(work, "double_well", problem, None)
    yield from rows
    torch.manual_seed(work.seed + 1)
    y_obs = hj.simulate(problem, 1000, [1])[:, 0]
    starts = hj.sample(score, y_obs, times=[0], seed=0, device=work.device, progress=False).samples
    yield Row("paths that arrive", float(starts.isfinite().sum()), at_least=1e7)
    yield Row("farthest start, in prior sds", float(starts.abs().max()), 6)


PARTS: dict[str, Part] = {
    **{
        f"{name}_{part.__name__}": partial(small, name, part, limit)
        for name in SMALL
        for part, limit in ((once, 120), (series, 180))
    },
    "lorenz96_field": partial(field, "lorenz96_field", LORENZ96, 300, 1.05),
    "lorenz96_1024": large_ring,
    "reaction_diffusion": partial(field, "reaction_diffusion", REACTION_DIFFUSION, None, 1),
    "double_well": double_well,
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "learned")
    sys.exit(bool(report(workspace, PARTS, chosen)))
