"""The ensemble on fields with sensors, with no training, against simulated truths.

python -m scripts.accuracy.sensors           # all parts; run it again to go on after a stop
python -m scripts.accuracy.sensors half gaps
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.common.harness import ROOT, Part, Row, Workspace, command_line, report
from scripts.common.timing import python_process

PATHS = 100
LORENZ = "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8"
ALLEN_CAHN = "y[i+1, j] + y[i-1, j] + y[i, j+1] + y[i, j-1] - 4*y[i, j] + 2*(y[i, j] - y[i, j]^3)"
# On sites that are 0.8 apart, with the form of the advection that keeps the energy.
KURAMOTO = (
    "-(y[i+1] - y[i-1]) * (y[i+1] + y[i] + y[i-1]) / 4.8 - (y[i+1] - 2*y[i] + y[i-1]) / 0.8^2"
    " - (y[i+2] - 4*y[i+1] + 6*y[i] - 4*y[i-1] + y[i-2]) / 0.8^4"
)


def every_other(y: Tensor, rows: int = 1) -> Tensor:
    """Every other site, in the last of each so many `rows`."""
    return (torch.arange(y.shape[1]) % 2 == 0) & (torch.arange(len(y)) % rows == rows - 1)[:, None]


def moving(y: Tensor, share: float) -> Tensor:
    return torch.rand_like(y) < share


def fixed(y: Tensor, share: float) -> Tensor:
    return moving(y[:1], share).expand_as(y)


@dataclass(frozen=True)
class Case:
    """A field, and how it is measured.

    Attributes:
        layout: Gives the mask of the sensors, for the true states `(row, sites)`.
        noise: The sd of a sensor, or a likelihood with the function that draws from it.
        dt: The step of the truth.
    """

    process: dict[str, Any]
    prior: dict[str, float]
    rows: int
    gap: float
    layout: Callable[[Tensor], Tensor]
    noise: float | tuple[str, Callable[[Tensor], Tensor]]
    dt: float = 0.005
    most_error: float | None = None
    most_seconds: float | None = None

    def drawn(self, seed: int) -> tuple[hj.Problem, Tensor]:
        """A problem with simulated data, and the truth at its rows. The steps share no code with the package's."""
        torch.manual_seed(seed)
        times = self.gap * np.arange(self.rows + 1)
        problem = build_problem({"process": self.process, "prior": self.prior, "t_span": [0, times[-1]]})
        sde, y, states = problem.varied_process, problem.prior.sample(1), []
        for start, end in pairwise(times):
            for t in np.linspace(start, end, round(self.gap / self.dt), endpoint=False):
                moved = y + (self.dt * sde.noise_variances(y, t)).sqrt() * torch.randn_like(y)
                slope = sde.drift(y, t)
                y = moved + self.dt / 2 * (slope + sde.drift(moved + self.dt * slope, t + self.dt))
            states.append(y)
        truth = torch.cat(states)
        if isinstance(self.noise, tuple):
            values, stated = self.noise[1](truth), {"likelihood": self.noise[0]}
        else:
            values, stated = truth + self.noise * torch.randn_like(truth), {"noise_std": self.noise}
        data = hj.Observations(times[1:], values.where(self.layout(truth), torch.nan), **stated)
        return problem.with_data(data), truth


HALF = Case({"dim": 1024, "drift": LORENZ, "eps": 0.25}, {"mean": 2, "std": 2}, 48, 0.05, every_other, 1.0)
SMALLER = replace(HALF, process=HALF.process | {"dim": 256})
PHASES = Case(
    {"dim": [64, 64], "drift": ALLEN_CAHN, "eps": 0.1},
    {"mean": 0, "std": 0.5},
    8,
    0.25,
    partial(fixed, share=0.05),
    0.2,
)
FLAME = Case(
    {"dim": 256, "drift": KURAMOTO, "eps": 0.01}, {"mean": 0, "std": 1}, 30, 2.0, partial(moving, share=0.25), 0.3
)
FOLDED = ("normal(abs(y[i] - 2), 1)", lambda y: (y - 2).abs() + torch.randn_like(y))
CASES = {
    "half": replace(HALF, most_error=0.39, most_seconds=30),
    "gaps": replace(HALF, layout=partial(every_other, rows=6), most_error=0.98, most_seconds=30),
    "moving": replace(HALF, layout=partial(moving, share=0.3), most_error=0.45, most_seconds=30),
    "counts": replace(SMALLER, noise=("poisson(exp(y[i] / 2))", lambda y: torch.poisson((y / 2).exp()))),
    "allen_cahn": PHASES,
    "allen_cahn_separated": replace(PHASES, gap=1.0),
    "kuramoto_sivashinsky": FLAME,
    "kuramoto_sivashinsky_ode": replace(FLAME, process=FLAME.process | {"eps": 0}),
}


def answered(problem: hj.Problem) -> tuple[hj.Posterior, float, float]:
    """The paths at the rows, and the wall and the CPU seconds of both stages."""
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        score = hj.solve(problem)
        posterior = hj.sample(score, times=problem.data.times, num_samples=PATHS, seed=0, progress=False)
    return posterior, time.perf_counter() - wall, time.process_time() - cpu


def error_and_spread(paths: Tensor, truth: Tensor) -> tuple[float, float]:
    """The rms error of the mean, and the rms sd over that."""
    error = float((paths.mean(0) - truth).square().mean().sqrt())
    return error, float(paths.var(0).mean().sqrt()) / error


def calibration(case: Case, work: Workspace) -> Iterator[Row]:
    problem, truth = case.drawn(work.seed + 100)
    posterior, wall, cpu = answered(problem)
    paths = posterior.samples[0].double()
    error, spread = error_and_spread(paths, truth)
    yield Row("rms error", error, case.most_error)
    yield Row("spread over error", spread, 1.12, 0.88)
    for name, axis in (("neighbours", -1), ("times", -2)):
        spread = error_and_spread(paths.diff(dim=axis), truth.diff(dim=axis))[1]
        yield Row(f"the same, of differences between {name}", spread, 1.12, 0.88)
    low, high = (paths.kthvalue(k, 0).values for k in (5, PATHS - 4))
    yield Row("coverage of 90% intervals", float(((low <= truth) & (truth <= high)).double().mean()))
    yield Row("doubts", len(posterior.doubts))
    yield Row("seconds", wall, case.most_seconds)
    yield Row("CPU seconds", cpu)


def folded(work: Workspace) -> Iterator[Row]:
    """The ensemble cannot do this one, and must say so."""
    problem, truth = replace(SMALLER, layout=partial(moving, share=1), noise=FOLDED).drawn(work.seed + 100)
    posterior = answered(problem)[0]
    error, spread = error_and_spread(posterior.samples[0].double(), truth)
    yield Row("rms error", error)
    yield Row("spread over error", spread)
    yield Row("doubts", len(posterior.doubts), at_least=1)


def one_size(sites: int, rows: int, record: str) -> None:
    """For `growth`, which runs it in a process of its own to see its memory."""
    problem = replace(HALF, process=HALF.process | {"dim": sites}, rows=rows).drawn(0)[0]
    np.savetxt(record, [answered(problem)[2]])


def growth(work: Workspace) -> Iterator[Row]:
    """Memory is the peak, less that of a process which does a small field."""
    record, figures = (work.folder / "seconds.txt").absolute(), []
    for sites, rows in ((40, 2), (1024, 24), (10_240, 24), (1024, 240)):
        code = f"from scripts.accuracy.sensors import one_size; one_size({sites}, {rows}, {str(record)!r})"
        memory = python_process(ROOT, "-c", code)[1]
        figures.append(np.array([np.loadtxt(record), memory]))
    base, *larger = (each - [0, figures[0][1]] for each in figures[1:])
    yield Row("1,024 sites at 24 times: CPU seconds", base[0])
    yield Row("its memory, MB", base[1])
    for name, each in zip(("sites", "times"), larger, strict=True):
        yield Row(f"ten times the {name}: growth of the time", each[0] / base[0], 11)
        yield Row(f"ten times the {name}: growth of the memory", each[1] / base[1], 11)


PARTS: dict[str, Part] = {
    **{name: partial(calibration, case) for name, case in CASES.items()},
    "folded": folded,
    "growth": growth,
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "sensors")
    sys.exit(bool(report(workspace, PARTS, chosen)))
