"""Times hjsampler and its peers side by side at a stated accuracy. Run it on a quiet machine.

python -m scripts.speed.bench [device=cuda]   # all of it
python -m scripts.speed.bench ou2d_draws      # one part
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import fmean, median

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.plots.style import INK, OBSERVED, POSTERIOR, PRIOR, save_figure, styled_figure
from hjsampler.solvers.kernel.perceptron import evaluating
from scripts.common.harness import PRETRAINED, Part, Row, Workspace, command_line, draws_at, exact, report
from scripts.common.timing import TURNS, Curve, keep_curves, timed
from scripts.paper.cells import OU2D, model_draws
from scripts.speed import alone, latent_sde, long_series, lorenz96, peers, series, stiff

PEER_PATHS = 100_000
JUDGED_PATHS = 500_000  # errors are averaged over seeds up to this many paths, or noise would choose the peer's grid
NPE_PATIENCE = 15  # a peer that has trained this many times as long as we did is stopped


def until(limit: float, points: Iterable[tuple[float, float]]) -> Curve:
    """The points up to the first whose error is within `limit`."""
    curve = []
    for point in points:
        curve.append(point)
        if point[1] <= limit:
            break
    return curve


def against_torchsde(
    work: Workspace, score: hj.Score, y: list[float], n: int, limit: float | None, factors: dict[str, float]
) -> tuple[list[Row], dict[str, Curve]]:
    """Ours with defaults, and torchsde on the coarsest even grid within `limit`; by default, 1.2 times our error.

    The error of an even grid comes from our own code for the same scheme, which is quicker. torchsde is then
    timed with that grid on `PEER_PATHS` paths, and the time is scaled. A shared machine's speed drifts, so it
    takes turns with us, and a ratio is the median of the turns' ratios.
    """
    truth = exact(score.problem).draw(y, 1, [0], 1_000_000)[:, 0]
    draw = partial(draws_at, score, 0, 1, y, n, device=work.device)

    def point(repeats: int = 1, **options: object) -> tuple[float, float]:
        runs = [timed(partial(draw, seed, **options), repeats) for seed in range(math.ceil(JUDGED_PATHS / n))]
        return median(seconds for seconds, _ in runs), fmean(wasserstein(draws, truth, 20) for _, draws in runs)

    def refined(method: str, order: int) -> Iterator[tuple[float, float]]:
        """Even grids, each finer by what the scheme's order says is at least still needed, from 15% to twice."""
        steps = 50 // order**2
        while steps < 5000:
            yield steps, (error := point(solver=method, dt=1 / steps)[1])
            steps = round(steps * min(max((error / limit) ** (1 / order), 1.15), 2))

    def in_turns(method: str, steps: int) -> tuple[float, float, Tensor]:
        """torchsde's seconds, their ratio to ours, and its draws."""
        peer = partial(peers.with_torchsde, score, y, PEER_PATHS, method, steps, work.device)
        turns = [(timed(partial(draw, 0), 3)[0], *timed(peer)) for _ in range(TURNS)]
        ours, theirs, draws = zip(*turns, strict=True)
        scaled = np.multiply(theirs, n / PEER_PATHS)
        return float(np.median(scaled)), float(np.median(scaled / ours)), draws[0]

    seconds, error = point(3)
    rows = [Row("ours: sliced W1", error, limit), Row("ours: seconds", seconds)]
    curves = {"ours, default": [(seconds, error)], "ours, steps=6 to 48": [point(steps=k) for k in (6, 12, 24, 48)]}
    relative, scaled = limit is None, f", scaled from {PEER_PATHS:,} paths" * (n > PEER_PATHS)
    limit = limit or 1.2 * error
    for method, order in (("euler", 1), ("heun", 2)):
        errors = until(limit, refined(method, order))
        steps = int(errors[-1][0])
        theirs, ratio, draws = in_turns(method, steps)
        curves[f"torchsde, {method}"] = [(theirs * k / steps, each) for k, each in errors]
        floor = wasserstein(truth[-PEER_PATHS:], truth[:-PEER_PATHS], 20)
        rows += [
            Row(f"torchsde, {steps} {method} steps: seconds{scaled}", theirs),
            Row("sliced W1 of those paths", wasserstein(draws, truth, 20), floor=floor),
            Row("times as long as ours", ratio, at_least=factors.get(method)),
        ]
        if relative and method == "heun":
            with evaluating(n * steps):
                rows.append(Row("the same, if it borrows our C loop for the network", in_turns(method, steps)[1]))
        if relative and method == "euler":
            finer = steps * 3 // 2
            rows.append(Row(f"{finer} euler steps: sliced W1", point(solver=method, dt=1 / finer)[1]))
            rows.append(Row("times as long as ours", in_turns(method, finer)[1]))
    return rows, curves


def ou2d_draws(work: Workspace) -> Iterator[Row]:
    y = OU2D[0][2]
    rows, curves = against_torchsde(work, hj.load(PRETRAINED / "ou2d.ckpt"), y, 1_000_000, 0.005, {"euler": 30})
    keep_curves(work, "ou2d_draws", "1e6 draws of Y(0), ou2d", "sliced W1", curves)
    seconds = 100 * timed(partial(peers.paper_recipe, y, 1_000_000, 10, work.device))[0]
    yield from rows
    yield Row("the paper's recipe: seconds, scaled from 10 of its 1000 steps", seconds)
    yield Row("times as long as ours", seconds / rows[1].measured, at_least=150)


def mixture_draws(work: Workspace) -> Iterator[Row]:
    score = work.model("mixture5d", alone.mixture(5))[0]
    rows, curves = against_torchsde(
        work, score, model_draws(score.problem, 1)[0].tolist(), 100_000, None, {"euler": 10, "heun": 6}
    )
    keep_curves(work, "mixture_draws", "1e5 draws of Y(0), 5-D mixture", "sliced W1", curves)
    yield from rows


def training(work: Workspace) -> Iterator[Row]:
    """Until all four observations of ou2d are within a sliced W1 of 0.006, judged on 1e5 draws."""
    problem, train = hj.load_problem("ou2d"), hj.train
    truths = [(y, exact(problem).draw(y, 1, [0], 400_000)[:, 0]) for _, _, y in OU2D]

    def error(sampler: Callable[..., object]) -> float:
        return max(wasserstein(sampler(y, 100_000), truth, 12) for y, truth in truths)

    def ours() -> Iterator[tuple[float, float]]:
        for steps in (100, 150, 200, 300, 450, 700, 1000, 1500, 2500):
            options = {"validations": 0, "accelerator": work.device.type}
            seconds, score = timed(partial(train, problem, 0, steps, trainer=options, progress=False))
            yield seconds, error(partial(draws_at, score, 0, 1, device=work.device))

    def theirs(kind: str) -> Iterator[tuple[float, float]]:
        for seconds, sampler in peers.npe(problem, kind, work.device):
            samplers[kind] = sampler
            yield seconds, error(sampler)
            if seconds > NPE_PATIENCE * curves["ours"][-1][0]:
                return

    samplers: dict[str, peers.Sampler] = {}
    curves = {"ours": until(0.006, ours())}
    seconds = curves["ours"][-1][0]
    yield Row("ours: seconds of training", seconds)
    yield Row("its worst sliced W1", curves["ours"][-1][1], 0.006)
    for kind, name in (("nsf", "NPE, spline flow"), ("mdn", "NPE, mixture density")):
        with warnings.catch_warnings(action="ignore"):
            curves[name] = curve = until(0.006, theirs(kind))
        yield Row(f"{name}: seconds of training{', stopped short of 0.006' * (curve[-1][1] > 0.006)}", curve[-1][0])
        yield Row("its worst sliced W1, at the best epoch", min(each for _, each in curve))
        yield Row("times as long as ours", curve[-1][0] / seconds, at_least=8 if kind == "nsf" else None)
        yield Row("its seconds for 1e6 draws of Y(0)", timed(partial(samplers[kind], OU2D[0][2], 1_000_000))[0])
    keep_curves(work, "training", "Training on ou2d", "worst sliced W1 of four", curves)


def error_against_time(work: Workspace) -> Figure:
    panels = [json.loads(path.read_text()) for path in sorted(work.folder.glob("*.curves"))]
    with styled_figure(3.4 * len(panels), 3.6) as figure:
        for ax, (title, error, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            colours = {True: iter([POSTERIOR, INK]), False: iter([OBSERVED, PRIOR])}
            for name, curve in curves.items():
                ax.loglog(*np.transpose(curve), "o-", ms=4, color=next(colours[name.startswith("ours")]), label=name)
            ax.set(title=title, xlabel="seconds", ylabel=error)
            for axis in (ax.xaxis, ax.yaxis):
                axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
            ax.legend(fontsize=8)
    return figure


PARTS: dict[str, Part] = {
    part.__name__: part
    for part in (
        *(ou2d_draws, mixture_draws, training, series.local_level, series.well_paths, series.lorenz_paths),
        *(series.theophylline, long_series.dhaka_likelihood, long_series.volatility),
        *(series.lynx_hare, series.well_parameters, stiff.stiff_solves),
        *(alone.simulation, alone.matrix_rate, alone.many_observations),
        latent_sde.learned_lorenz,
        *(lorenz96.dapper_often, lorenz96.dapper_seldom),
        *(alone.whole_command, alone.more_draws, alone.dimensions, alone.long_series, alone.shortcuts),
    )
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, time.strftime("bench/%Y-%m-%d_%H-%M-%S"))
    missed = report(workspace, PARTS, chosen)
    if any(workspace.folder.glob("*.curves")):
        save_figure(error_against_time(workspace), workspace.folder / "bench.png")
    sys.exit(missed > 0)
