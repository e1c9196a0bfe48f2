"""The paper's queries with its published errors (arXiv 2409.09614), and how each is measured here.

A query `(t, s, y)` asks for `Y_t` given `Y_s = y`. Errors are W1, sliced over 50 directions in two dimensions.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.stats import gmean

import hjsampler as hj
from hjsampler.io.problems import read_experiment
from hjsampler.numerics import seeded
from scripts.common.harness import (
    Row,
    Workspace,
    draws_at,
    error_and_floor,
    exact,
    moment_rows,
    relative_errors,
    training_time,
)

Query = tuple[float, float, Any]

# Each query with the published errors of the analytic and of the learned score.
PUBLISHED: dict[str, list[tuple[Query, float, float]]] = {
    "bm1d_gaussian": [
        ((0, 1, -2), 0.0024, 0.0054),
        ((0, 1, -1), 0.0023, 0.0069),
        ((0, 1, 0), 0.0037, 0.0103),
        ((0, 1, 1.5), 0.0018, 0.0175),
        ((0, 1, 3), 0.0018, 0.0208),
        ((0, 1, -3), 0.0008, 0.0040),  # the paper's finest grid
    ],
    "bm1d_mixture": [
        ((0.01, 0.8, -4), 0.0019, 0.0098),
        ((0.02, 0.5, -2), 0.0029, 0.0072),
        ((0.05, 0.6, 0.5), 0.0034, 0.0069),
        ((0.45, 0.95, 1), 0.0026, 0.0110),
        ((0.03, 0.4, 3), 0.0027, 0.0079),
    ],
    "bm2d_mixture": [
        ((0.1, 0.9, [-0.9, 0.9]), 0.0007, 0.0126),
        ((0.2, 0.7, [0.7, 0.3]), 0.0007, 0.0056),
        ((0, 0.3, [0.3, -0.4]), 0.0008, 0.0025),
        ((0.3, 0.8, [-0.5, 0.3]), 0.0007, 0.0031),
    ],
}
EULER = {0.5: (0.1141, 0.1140), 0.1: (0.0217, 0.0224), 0.01: (0.0022, 0.0053), 0.001: (0.0008, 0.0040)}
OU2D = [(0, 1, y) for y in ([0.5, -0.5], [-1, 0.5], [-0.7, -0.9], [0.5, 1])]
UNIFORM = [(0, 1, -0.3), (0, 0.3, -0.2), (0, 0.5, -0.1), (0, 0.8, 0), (0, 0.7, 0.2)]
OSCILLATOR_END = [-0.02583955, 0.01227541]
NONLINEAR_ENDS = [0.14964808, -0.19528107]
LEVELS = {"oscillator": [1e-3, 1e-4, 1e-5], "nonlinear_ode": [1e-3, 5e-3, 1e-2]}
SEEDS = 3  # errors near the floor vary threefold with the draws, so they are averaged
OBSERVATIONS = 100


def trained(work: Workspace, name: str, eps: float | None = None) -> tuple[hj.Score, list[Row]]:
    """The model of an experiment, at its own noise level or another, and how long it took."""
    problem, sections = hj.load_problem(name), read_experiment(name)
    if eps not in (None, problem.sde.eps):
        name, problem = f"{name}_eps{eps:g}", problem.with_eps(eps)
    score, seconds = work.model(name, problem, **{key: sections.get(key) for key in ("network", "loss", "trainer")})
    return score, training_time(name, seconds, 600 if name == "field100d" else 240)


def model_draws(problem: hj.Problem, n: int) -> np.ndarray:
    with seeded(0):
        return hj.simulate(problem, n, [problem.end])[:, 0].numpy()


def mean_error_and_floor(work: Workspace, score: hj.Score, query: Query, seeds: int = SEEDS) -> np.ndarray:
    return np.mean([error_and_floor(score, *query, work.draws, seed) for seed in range(seeds)], axis=0)


def untrained_row(work: Workspace, score: hj.Score, query: Query, paper: float | None, seeds: int = SEEDS) -> Row:
    error, floor = mean_error_and_floor(work, score, query, seeds)
    return Row(f"{score.method} {query}", error, max(paper or 0, 1.5 * floor), floor=floor, paper=paper)


def learned_rows(work: Workspace, score: hj.Score, queries: Sequence[Query], limit: float) -> Iterator[Row]:
    for query in queries:
        error, floor = error_and_floor(score, *query, work.draws)
        yield Row(f"{score.method} {query}", error, limit, floor=floor)


def published_rows(work: Workspace, name: str, score: hj.Score) -> Iterator[Row]:
    analytic, ratios = hj.solve(score.problem, "analytic"), []
    for query, paper, _ in PUBLISHED[name]:
        yield untrained_row(work, analytic, query, paper)
    for query, _, paper in PUBLISHED[name]:
        error, floor = mean_error_and_floor(work, score, query)
        ratios.append(error / paper)
        yield Row(f"learned {query}", error, paper, floor=floor, paper=paper)
    yield Row("learned over the paper's, geometric mean", gmean(ratios), 0.5 if "mixture" in name else None)


def averaged_row(work: Workspace, score: hj.Score, paper: float) -> Row:
    ends = model_draws(score.problem, OBSERVATIONS)
    error, floor = np.mean([error_and_floor(score, 0, 1, y, work.draws, k) for k, y in enumerate(ends)], axis=0)
    limit = paper if score.method == "learned" else max(paper, 1.5 * floor)
    return Row(f"{score.method}, mean over {OBSERVATIONS} y", error, limit, floor=floor, paper=paper)


def bm1d_gaussian(work: Workspace) -> Iterator[Row]:
    score, timing = trained(work, "bm1d_gaussian")
    analytic = hj.solve(score.problem, "analytic")
    yield from timing
    yield from published_rows(work, "bm1d_gaussian", score)
    yield averaged_row(work, analytic, 0.0024)
    yield averaged_row(work, score, 0.0104)
    for column, each in enumerate((analytic, score)):
        for dt, papers in EULER.items():
            error, paper = error_and_floor(each, 0, 1, -3, work.draws, solver="euler", dt=dt)[0], papers[column]
            bounds = (paper + 0.002, paper - 0.002) if dt >= 0.1 else (None, None)
            yield Row(f"{each.method} (0, 1, -3), Euler with dt = {dt}", error, *bounds, paper=paper)


def mixture(work: Workspace, name: str) -> Iterator[Row]:
    score, timing = trained(work, name)
    yield from timing
    yield from published_rows(work, name, score)


def bm1d_mixture_as_scripted(work: Workspace) -> Iterator[Row]:
    """The authors' scripts differ from their text: eps is 5, and the outer standard deviations are swapped."""
    prior = hj.GaussianMixture([1, 1, 1], [[0.0], [-2.0], [2.0]], [[[0.25]], [[0.36]], [[0.64]]])
    score, seconds = work.model("bm1d_mixture_as_scripted", hj.Problem(hj.Brownian(1, 5.0), prior, (0, 1)))
    yield from training_time("bm1d_mixture_as_scripted", seconds, 240)
    yield from published_rows(work, "bm1d_mixture", score)


def bm1d_uniform(work: Workspace) -> Iterator[Row]:
    score, timing = trained(work, "bm1d_uniform")
    yield from timing
    # The error is mostly chance in the share of one mode, a single number, so more seeds are averaged.
    yield from (untrained_row(work, hj.solve(score.problem, "analytic"), query, None, 10) for query in UNIFORM)
    yield from learned_rows(work, score, UNIFORM, 0.005)


def ou1d(work: Workspace) -> Iterator[Row]:
    score, timing = trained(work, "ou1d")
    yield from timing
    yield averaged_row(work, hj.solve(score.problem, "analytic"), 0.0085)
    yield averaged_row(work, hj.solve(score.problem, "riccati"), 0.0086)
    yield averaged_row(work, score, 0.0103)


def ou2d(work: Workspace) -> Iterator[Row]:
    score, timing = trained(work, "ou2d")
    yield from timing
    yield from learned_rows(work, hj.solve(score.problem, "riccati"), OU2D, 0.003)
    yield from learned_rows(work, score, [*OU2D, (0, 1, [3, -3]), (0.2, 0.6, [-2, 1]), (0, 0.1, [0, 0.5])], 0.005)


def oscillator_rows(work: Workspace, score: hj.Score, eps: float, slack: float = 1) -> list[Row]:
    score = score.at_eps(eps)
    truth = exact(score.problem).draw(OSCILLATOR_END, 5, [0], work.draws)[:, 0]
    draws = draws_at(score, 0, 5, OSCILLATOR_END, work.draws)
    return moment_rows(f"eps {eps:g}, t = 0", draws, truth.mean(0), truth.std(0), 0.05 * slack)


def nonlinear_rows(work: Workspace, score: hj.Score, eps: float, slack: float = 1) -> Iterator[Row]:
    score, times = score.at_eps(eps), [0, 0.5]
    for y in NONLINEAR_ENDS:
        draws = hj.sample(score, y, times=times, num_samples=work.draws, seed=0, progress=False).samples[0].numpy()
        error = relative_errors(draws, exact(score.problem).draw(y, 1, times, work.draws)).max()
        yield Row(f"eps {eps:g}, y = {y:.4f}: W1 in sds, worse of t = 0 and 0.5", error, 0.03 * slack)


ROWS_AT_LEVEL = {"oscillator": oscillator_rows, "nonlinear_ode": nonlinear_rows}


def at_each_level(work: Workspace, name: str) -> Iterator[Row]:
    for eps in LEVELS[name]:
        score, timing = trained(work, name, eps)
        yield from timing
        yield from ROWS_AT_LEVEL[name](work, score, eps)


def field100d(work: Workspace) -> Iterator[Row]:
    score, timing = trained(work, "field100d")
    means, sds, n = [], [], work.draws // 250
    for k, y in enumerate(model_draws(score.problem, 20)):
        draws, truth = draws_at(score, 0, 1, y, n, k), exact(score.problem).draw(y, 1, [0], 10 * n, k)[:, 0]
        means.append(np.sqrt(np.square(draws.mean(0) - truth.mean(0)).mean()))
        sds.append(abs(np.sqrt(draws.var(0).mean() / truth.var(0).mean()) - 1))
    yield from timing
    yield Row("t = 0, mean over 20 y: rms error of the mean", float(np.mean(means)), 0.003)
    yield Row("t = 0, mean over 20 y: relative error of the rms sd", float(np.mean(sds)), 0.05)
