"""Other likelihoods than the Gaussian, and bounds, with each score that takes them.

    python -m scripts.accuracy.likelihoods   # all parts
    python -m scripts.accuracy.likelihoods poisson_ensemble

The exact answers use SciPy's densities on an even grid, and no code of the package.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import hjsampler as hj
from hjsampler.io.problems import problem_from_sections, read_experiment
from hjsampler.model.spec import build_problem
from scripts.common.harness import Part, Row, Workspace, command_line, report

DRAWS = 100_000
LIMITS = {"auto": 0.03, "ensemble": 0.05, "learned": 0.05}  # of W1, in sds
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


def solved(spec: dict[str, Any], method: str) -> tuple[Any, Row]:
    problem, began = build_problem(spec), time.process_time()
    score = hj.train(problem, progress=False) if method == "learned" else hj.solve(problem, method)
    return score, Row(f"CPU seconds of stage 1, by {score.method}", time.process_time() - began)


def series(formula: str, method: str, work: Workspace) -> Iterator[Row]:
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
    score, seconds = solved({"process": process, "prior": prior, "t_span": [0, 5], "data": data}, method)
    draws = hj.sample(score, times=[0, *TIMES], num_samples=DRAWS, seed=0).samples[0, :, :, 0].numpy()
    errors = [w1(x, y, f * b) for x, f, b in zip(draws.T, forward, backward, strict=True)]
    evidence = score.log_evidence(5) - math.log(forward[-1].sum())
    yield seconds
    yield Row("W1 in sds, mean over times", float(np.mean(errors)), LIMITS[method])
    yield Row("error of the log evidence", abs(evidence), 0.05 if method == "auto" else None)


def square_root(method: str, work: Workspace) -> Iterator[Row]:
    """`dY = (0.04 - Y) dt + 0.3 sqrt(Y) dW` touches zero. Its transitions are noncentral chi-square."""

    def transition(start: np.ndarray, t: float) -> Any:
        scale = 0.09 * -math.expm1(-t) / 4
        return stats.ncx2(0.16 / 0.09, start * math.exp(-t) / scale, scale=scale)

    process = {"drift": ["0.04 - y"], "sigma": [["0.3 * sqrt(y)"]], "eps": 1}
    prior = {"kind": "lognormal", "mean": [math.log(0.04)], "std": 0.3}
    score, seconds = solved({"process": process, "prior": prior, "t_span": [0, 1], "bounds": {"y0": [0, None]}}, method)
    times, edges = [0, 0.25, 0.5, 0.75], np.linspace(0, 0.7, 1001) ** 2
    draws = hj.sample(score, [0.02], times=times, num_samples=DRAWS, seed=0).samples[0, :, :, 0].numpy()
    y, start = (edges[1:] + edges[:-1]) / 2, np.diff(stats.lognorm(0.3, scale=0.04).cdf(edges))
    forward = [start @ np.diff(transition(y[:, None], t).cdf(edges)) if t else start for t in times]
    errors = [w1(x, y, f * transition(y, 1 - t).pdf(0.02)) for x, f, t in zip(draws.T, forward, times, strict=True)]
    yield seconds
    yield Row("lowest value", float(draws.min()), at_least=0)
    yield Row("W1 in sds, mean over times", float(np.mean(errors)), LIMITS[method])


def influenza(kind: str, work: Workspace) -> Iterator[Row]:
    """With fixed rates and demographic noise, against the genealogies of a bootstrap filter in NumPy."""
    sections, rng, n = read_experiment("influenza"), np.random.default_rng(0), 300_000
    sections["parameters"] = {"N": 763, "beta": 1.735, "gamma": 0.542, "spread": 0.137}
    if kind == "jumps":
        sections["process"] = {"jumps": [[-1, 1], [0, -1]], "rates": ["beta*S*I/N", "gamma*I"]}
        sections["prior"] = {"kind": "points", "points": [[762, 1]]}
    else:
        sections["process"] |= {"eps": 1, "sigma": [["-sqrt(beta*S*I/N)", 0], ["sqrt(beta*S*I/N)", "-sqrt(gamma*I)"]]}
    problem, began = problem_from_sections(sections), time.process_time()
    score = hj.solve(problem)
    posterior = hj.sample(score, times=problem.data.times, seed=0, progress=False)
    yield Row(f"CPU seconds of both stages, by {score.method}", time.process_time() - began)

    def a_day_later(s: np.ndarray, i: np.ndarray) -> None:
        for _ in range(400 * (kind != "jumps")):
            caught, cured = (
                x + np.sqrt(x) * rng.standard_normal(n) for x in (1.735 * s * i / 763 / 400, 0.542 * i / 400)
            )
            s[:], i[:] = abs(s - caught), abs(i + caught - cured)
        rows, left = np.arange(n * (kind == "jumps")), np.ones(n)
        while len(rows := rows[i[rows] > 0]):
            catching = 1.735 * s[rows] / 763
            left[rows] -= rng.exponential(1 / (i[rows] * (catching + 0.542)))
            caught = rng.random(len(rows)) * (catching + 0.542) < catching
            rows, caught = rows[left[rows] > 0], caught[left[rows] > 0]
            s[rows], i[rows] = s[rows] - caught, i[rows] + 2 * caught - 1

    s, i, lines, evidence = np.full(n, 762.0), np.ones(n), np.empty((0, n)), 0.0
    for count in problem.data.values[:, 0].tolist():
        a_day_later(s, i)
        weights = stats.nbinom.pmf(count, 1 / 0.137, 1 / (1 + 0.137 * i))
        evidence, picked = evidence + math.log(weights.mean()), rng.choice(n, n, p=weights / weights.sum())
        s, i, lines = s[picked], i[picked], np.vstack([lines, i])[:, picked]
    pairs = zip(posterior.samples[0, :, :, 1].T, lines, strict=True)
    errors = [stats.wasserstein_distance(ours, line) / line.std() for ours, line in pairs]
    yield Row("W1 of the infected in sds, mean over days", float(np.mean(errors)), 0.05)
    yield Row("error of the log evidence", abs(float(posterior.log_evidence) - evidence), 0.1)


NAMES = ("poisson", "binomial", "student_t", "volatility", "two_modes", "uniform")
CASES = {name: partial(series, formula) for name, formula in zip(NAMES, LIKELIHOODS, strict=True)}
CASES["square_root"] = partial(square_root)
PARTS: dict[str, Part] = {
    f"{name}_{method}": partial(case, method) for method in LIMITS for name, case in CASES.items()
}
PARTS |= {f"influenza_{kind}": partial(influenza, kind) for kind in ("diffusion", "jumps")}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "likelihoods")
    sys.exit(bool(report(workspace, PARTS, chosen)))
