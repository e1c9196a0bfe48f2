"""Errors of the grid score with other likelihoods than the Gaussian, and at a bound, as a Markdown table.

The exact answers use SciPy's densities on an even grid, and no code of the package.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import hjsampler as hj
from hjsampler.model.spec import build_problem

DRAWS = 200_000
TIMES = np.arange(1, 21) / 4
# The formula of a problem file, and the same law in SciPy.
LIKELIHOODS: dict[str, Callable[[np.ndarray], Any]] = {
    "poisson(exp(y + 2))": lambda y: stats.poisson(np.exp(y + 2)),
    "binomial(50, 1 / (1 + exp(-y)))": lambda y: stats.binom(50, 1 / (1 + np.exp(-y))),
    "student_t(3, y, 0.1)": lambda y: stats.t(3, y, 0.1),
    "normal(0, exp(y / 2))": lambda y: stats.norm(0, np.exp(y / 2)),
    "normal(y**2, 0.1)": lambda y: stats.norm(y**2, 0.1),
    "uniform(y - 0.3, y + 0.3)": lambda y: stats.uniform(y - 0.3, 0.6),
}


def w1(draws: np.ndarray, nodes: np.ndarray, masses: np.ndarray) -> float:
    """The distance from the law with `masses` at `nodes`, over its sd."""
    levels = (np.cumsum(masses) - masses / 2) / masses.sum()
    exact = np.interp((np.arange(len(draws)) + 0.5) / len(draws), levels, nodes)
    return np.abs(np.sort(draws) - exact).mean() / exact.std()


def solved(spec: dict[str, Any]) -> tuple[Any, float]:
    problem, began = build_problem(spec), time.process_time()
    return hj.solve(problem, "grid"), time.process_time() - began


def series(formula: str) -> None:
    """An Ornstein-Uhlenbeck process, measured 20 times."""
    law = LIKELIHOODS[formula]
    values = law(np.sin(TIMES)).rvs(random_state=0) + 50 * (TIMES == 2) * formula.startswith("student")
    y, step = np.linspace(-7, 7, 5001, retstep=True)
    kernel = step * stats.norm.pdf(y, y[:, None] * math.exp(-0.125), math.sqrt(0.5 * -math.expm1(-0.25)))
    likelihoods = (law(y).pdf if hasattr(law(y).dist, "pdf") else law(y).pmf)(values[:, None])
    forward, backward = [step * stats.norm.pdf(y, 0.2)], [np.ones_like(y)]
    for first, last in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(forward[-1] @ kernel * first)
        backward.insert(0, kernel @ (last * backward[0]))

    data = {"times": TIMES, "values": values, "likelihood": formula}
    process, prior = {"drift": ["-y / 2"], "eps": 0.5}, {"mean": [0.2], "std": 1}
    score, seconds = solved({"process": process, "prior": prior, "t_span": [0, 5], "data": data})
    draws = hj.sample(score, times=[0, *TIMES], num_samples=DRAWS, seed=0).samples[0, :, :, 0].numpy()
    errors = [w1(x, y, f * b) for x, f, b in zip(draws.T, forward, backward, strict=True)]
    evidence = score.log_evidence(5) - math.log(forward[-1].sum())
    print(
        f"| `{formula}` | {np.mean(errors):.1%} | {max(errors):.1%} | {abs(evidence):.0e} | {seconds:.1f} |", flush=True
    )


def square_root() -> None:
    """`dY = (0.04 - Y) dt + 0.3 sqrt(Y) dW` touches zero. Its transitions are noncentral chi-square."""

    def transition(start: np.ndarray, t: float) -> Any:
        scale = 0.09 * -math.expm1(-t) / 4
        return stats.ncx2(0.16 / 0.09, start * math.exp(-t) / scale, scale=scale)

    process = {"drift": ["0.04 - y"], "sigma": [["0.3 * sqrt(y)"]], "eps": 1}
    prior = {"kind": "lognormal", "mean": [math.log(0.04)], "std": 0.3}
    score, seconds = solved({"process": process, "prior": prior, "t_span": [0, 1], "bounds": {"y0": [0, None]}})
    times, edges = [0, 0.25, 0.5, 0.75], np.linspace(0, 0.7, 1001) ** 2
    draws = hj.sample(score, [0.02], times=times, num_samples=DRAWS, seed=0).samples[0, :, :, 0].numpy()
    assert draws.min() >= 0
    y, start = (edges[1:] + edges[:-1]) / 2, np.diff(stats.lognorm(0.3, scale=0.04).cdf(edges))
    forward = [start @ np.diff(transition(y[:, None], t).cdf(edges)) if t else start for t in times]
    errors = [w1(x, y, f * transition(y, 1 - t).pdf(0.02)) for x, f, t in zip(draws.T, forward, times, strict=True)]
    print(f"| a square-root process that touches zero | {np.mean(errors):.1%} | {max(errors):.1%} | | {seconds:.1f} |")


if __name__ == "__main__":
    print(
        "| problem | mean W1 / sd | largest | error of the log evidence | CPU seconds to solve |\n|---|---|---|---|---|"
    )
    for each in LIKELIHOODS:
        series(each)
    square_root()
