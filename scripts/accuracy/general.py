"""Measures accuracy beyond the paper's tables: other problems, losses, series, ranges of eps, and the checks.

python -m scripts.accuracy.general          # all of it; run it again to go on after a stop
python -m scripts.accuracy.general losses   # one part
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import hjsampler as hj
from scripts.accuracy import other_problems as problems
from scripts.accuracy import self_checks
from scripts.common.harness import (
    PRETRAINED,
    ROOT,
    Part,
    Row,
    Workspace,
    command_line,
    draws_at,
    error_and_floor,
    exact,
    moment_rows,
    relative_errors,
    report,
    training_time,
)
from scripts.common.timing import timed
from scripts.paper import cells


def paths(score: hj.Score, y: object, times: object, n: int) -> np.ndarray:
    observed = None if y is None else [y]
    return hj.sample(score, observed, times=times, num_samples=n, seed=0, progress=False).samples[0].numpy()


def command(work: Workspace, devices: int) -> Iterator[Row]:
    """`train.py experiment=ou2d` as a user runs it."""
    out, clock = work.folder.resolve() / f"ou2d_on_{devices}.ckpt", time.perf_counter()
    arguments = ["experiment=ou2d", f"out={out}", f"seed={work.seed}", f"trainer.devices={devices}"]
    subprocess.run([sys.executable, ROOT / "train.py", *arguments], cwd=work.folder, check=True)
    yield Row("seconds for the whole command", time.perf_counter() - clock, 90 if devices == 1 else None)
    yield from cells.learned_rows(work, hj.load(out), cells.OU2D, 0.005)


def losses(work: Workspace) -> Iterator[Row]:
    problem = hj.load_problem("bm2d_mixture")
    for loss in ("implicit", "sliced", "denoising", "transition", "target"):
        score, seconds = work.model(f"bm2d_mixture_{loss}", problem, loss=loss)
        errors = [error_and_floor(score, *query, work.draws // 4) for query, *_ in cells.PUBLISHED["bm2d_mixture"]]
        yield from training_time(loss, seconds, 240)
        yield Row(f"{loss}: worst of the four queries", max(errors)[0], 0.01, floor=max(errors)[1])


def geometric(work: Workspace) -> Iterator[Row]:
    problem, times = problems.geometric(), [0, 0.5]
    learned, seconds = work.model("geometric", problem)
    yield from training_time("learned", seconds, 240)
    for score in (learned, hj.solve(problem, "grid")):
        for y in (0.5, 1.5, 3.0):
            errors = relative_errors(
                paths(score, y, times, work.draws), problems.geometric_posterior(y, times, work.draws)
            )
            yield Row(f"{score.method}, y = {y}: W1 in sds", errors.max(), 0.02)


def double_well(work: Workspace) -> Iterator[Row]:
    score, seconds = work.model("double_well", problems.double_well())
    yield from training_time("learned", seconds, 240)
    for y in (0.0, 0.8, -1.5):  # the first has two peaks at the start
        truth = exact(score.problem).draw(y, 1, [0, 0.5], work.draws)
        yield Row(f"y = {y}: W1 in sds", relative_errors(paths(score, y, [0, 0.5], work.draws), truth).max(), 0.02)


def cyclic(work: Workspace) -> Iterator[Row]:
    (score, seconds), n = work.model("cyclic", problems.cyclic()), work.draws // 5
    yield from training_time("learned", seconds, 240)
    for y in ([1.0, -0.5, 0.5], [-2.0, -1.0, -1.5], [0.0, 2.0, 0.5]):
        errors = relative_errors(paths(score, y, [0, 0.5], n), problems.cyclic_posterior(y, n))
        yield Row(f"y = {y}: W1 in sds, worst coordinate", errors.max(), 0.05)


def noisy(work: Workspace) -> Iterator[Row]:
    score = hj.load(PRETRAINED / "ou2d.ckpt")
    for y, noise in (([0.5, -0.5], 0.1), ([0.5, None], 0), ([0.5, None], 0.1)):
        error, floor = error_and_floor(score, 0, 1, y, work.draws // 10, obs_noise=noise)
        yield Row(f"y_obs {y}, obs_noise {noise}", error, 0.015, floor=floor)


def nile(work: Workspace) -> Iterator[Row]:
    problem, n = hj.load_problem("nile"), work.draws // 10
    model = UnobservedComponents(problem.data.values.numpy(), "local level", loglikelihood_burn=0)
    model.initialize_known([1000.0], [[500.0**2]])
    fit = model.smooth([15099.0, 1469.1])
    mean, sd = fit.smoothed_state[0], np.sqrt(fit.smoothed_state_cov[0, 0])
    learned, seconds = work.model("nile", problem)
    yield from training_time("learned", seconds, None)
    for score, tolerance in ((hj.solve(problem, "riccati"), 4 / n**0.5), (learned, 0.1)):
        draws = paths(score, None, np.arange(1871, 1971), n)[:, :, 0]
        yield from moment_rows(f"{score.method}, worst year", draws, mean, sd, tolerance)
        yield Row(f"{score.method}: error of the log evidence", abs(score.log_evidence(1970) - fit.llf_obs.sum()))


def switching_well(work: Workspace) -> Iterator[Row]:
    problem, times, n = problems.switching_well(), np.linspace(0, 10, 41), work.draws // 5
    (learned, seconds), truth = work.model("switching_well", problem), exact(problem).draw(None, None, times, n)
    yield from training_time("learned", seconds, 300)
    for score in (learned, hj.solve(problem, "grid")):
        error = relative_errors(paths(score, None, times, n), truth).mean()
        yield Row(f"{score.method}: W1 in sds, mean over 41 times", error, 0.03)


def measured_oscillator(work: Workspace) -> Iterator[Row]:
    problem, times, n = problems.measured_oscillator(), np.linspace(0, 5, 26), work.draws // 10
    score, seconds = work.model("measured_oscillator", problem)
    draws, truth = paths(score, None, times, n), exact(problem).draw(None, None, times, n)
    yield from training_time("learned", seconds, None)
    for k, name in enumerate(("position", "velocity")):
        yield from moment_rows(
            f"{name}, worst time", draws[:, :, k], truth[:, :, k].mean(0), truth[:, :, k].std(0), 0.1
        )


def eps_range(work: Workspace, name: str) -> Iterator[Row]:
    levels = cells.LEVELS[name]
    score, seconds = work.model(f"{name}_range", hj.load_problem(name).with_eps([min(levels), max(levels)]))
    yield from training_time("one network", seconds, 480)
    for eps in sorted([*levels, 0.3 * max(levels)]):
        yield from cells.ROWS_AT_LEVEL[name](work, score, eps, slack=2)


def grid(work: Workspace) -> Iterator[Row]:
    """`geometric` and `switching_well` measure the grid score too."""
    cases = [
        ("nonlinear_ode", hj.load_problem("nonlinear_ode"), 1, [0.1496]),
        ("bm1d_uniform", hj.load_problem("bm1d_uniform"), 0.5, [-0.1]),
        ("ou2d", hj.load_problem("ou2d"), 1, [0.5, -0.5]),
        ("double well", problems.double_well(), 1, [0.0]),
        ("oscillator", hj.load_problem("oscillator"), 5, cells.OSCILLATOR_END),
    ]
    for name, problem, s, y in cases:
        seconds, score = timed(partial(hj.solve, problem, "grid"))
        truth, other = (exact(problem).draw(y, s, [0], work.draws, seed) for seed in (0, 1))
        error, floor = (relative_errors(x, truth).max() for x in (draws_at(score, 0, s, y, work.draws)[:, None], other))
        yield Row(f"{name}: seconds to solve", seconds)
        yield Row(f"{name}: W1 in sds, worst coordinate", error, 0.02, floor=floor)


PARTS: dict[str, Part] = {
    "command": partial(command, devices=1),
    "two_processes": partial(command, devices=2),
    "losses": losses,
    "geometric": geometric,
    "double_well": double_well,
    "cyclic": cyclic,
    "noisy": noisy,
    "nile": nile,
    "switching_well": switching_well,
    "measured_oscillator": measured_oscillator,
    "oscillator_range": partial(eps_range, name="oscillator"),
    "nonlinear_ode_range": partial(eps_range, name="nonlinear_ode"),
    "grid": grid,
    "evaluation": self_checks.evaluation,
    "path_weights": self_checks.path_weights,
    "false_alarms": self_checks.false_alarms,
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "accuracy")
    sys.exit(report(workspace, PARTS, chosen) > 0)
