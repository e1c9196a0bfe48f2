"""Lorenz 96 with no noise, beside DAPPER's smoothers, on the rows that DAPPER itself simulates.

`make bench` installs DAPPER under the project's environment. `DAPPER_PYTHON` names any other interpreter that has it.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np

import hjsampler as hj
from scripts.common.harness import ROOT, Row, Workspace
from scripts.common.timing import timed

SEEDS, BURN_IN = (1, 2, 3), 20


def dapper_run(work: Workspace, steps: int, seed: int) -> dict[str, np.ndarray]:
    python = os.environ.get("DAPPER_PYTHON", Path(sys.prefix, "dapper", "bin", "python"))
    out = (work.folder / f"dapper-{steps}-{seed}.npz").absolute()
    command = [str(python), "-m", "scripts.speed.dapper_run", str(steps), str(seed), str(out)]
    quiet = {"stdin": subprocess.DEVNULL, "capture_output": True, "env": os.environ | {"MPLBACKEND": "agg"}}
    subprocess.run(command, cwd=ROOT, check=True, **quiet)
    return dict(np.load(out))


def our_paths(run: dict[str, np.ndarray], work: Workspace) -> np.ndarray:
    """With default settings, from building the problem to paths `(draw, time, site)` at all rows."""
    process = {"dim": 40, "drift": "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8", "eps": 0}
    data = hj.Observations(run["times"], run["values"], 1.0)
    problem = hj.Problem(process, hj.Gaussian(np.eye(40)[0], 0.001**0.5), (0, run["times"][-1]), data)
    score = hj.solve(problem, device=work.device)
    return hj.sample(score, times=run["times"], seed=0, device=work.device, progress=False).samples[0].numpy()


def beside_dapper(work: Workspace, steps: int) -> Iterator[Row]:
    """Errors are DAPPER's: the rms over the sites, averaged over the times after the burn-in."""
    figures, cpu_ratios = [], []
    for seed in SEEDS:
        run = dapper_run(work, steps, seed)
        clock = time.process_time()
        seconds, paths = timed(partial(our_paths, run, work))
        cpu_ratios.append((time.process_time() - clock) / float(run["cpu"]))
        late = run["times"] > BURN_IN
        squares = np.square(paths.mean(0) - run["truth"])[late]
        spread = np.sqrt(paths.var(0, ddof=1)[late].mean() / squares.mean())
        figures.append((np.sqrt(squares.mean(1)).mean(), run["errors"][late].mean(), spread, seconds, run["wall"]))
    ours, theirs, spreads, our_seconds, their_seconds = np.array(figures).T
    yield Row("DAPPER: error", fmean(theirs))
    yield Row("ours: error", fmean(ours))
    yield Row("ours over DAPPER's, the worst of three series", float((ours / theirs).max()), 1.03)
    yield Row("ours: spread over error", fmean(spreads), 1.12, 0.88)
    yield Row("DAPPER: seconds, with its own statistics", median(their_seconds.tolist()))
    yield Row("ours: seconds", median(our_seconds.tolist()))
    yield Row("ours over DAPPER's", median((our_seconds / their_seconds).tolist()), 0.5)
    yield Row("the same, in CPU seconds", median(cpu_ratios))


def dapper_often(work: Workspace) -> Iterator[Row]:
    """Measured every 0.05 at 1,001 times, beside the EnKS with 40 members and a lag of 20."""
    return beside_dapper(work, 1)


def dapper_seldom(work: Workspace) -> Iterator[Row]:
    """Measured every 0.2 at 501 times, beside the iEnKS with 20 members and a lag of 4."""
    return beside_dapper(work, 4)
