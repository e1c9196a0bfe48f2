"""Simulation-based calibration: among right posterior draws, the true state has a uniform rank."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import binom, norm

from hjsampler.diagnostics.report import FALSE_ALARM, Check
from hjsampler.diagnostics.trials import Candidate, Window, window_labels
from hjsampler.model.problem import Problem

LEVELS = (0.5, 0.9, 0.95)
CURVE_POINTS = np.linspace(0, 1, 41)


def ranks(
    candidate: Candidate, windows: Sequence[Window], cases: int, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The ranks of the truths, spread over (0, 1), and the same turned to face the observation.

    A sampler that returns the prior has uniform ranks. But the truth then tends to rank high when the
    observation is high, which shows in the rank of `sign(y_obs - median) * Y`.

    Returns:
        Two arrays `(case, time, dim)`.
    """
    plain, turned = [], []
    for window in windows:
        count = cases // len(windows)
        truths, y_obs = window.truths[:count, None], window.y_obs[:count]
        drawn = candidate.draw(y_obs, window.t_obs, window.times, draws, rng)
        # The same blur on truths and draws keeps them exchangeable. It breaks ties, as on a lattice or at a
        # known start, also where draws miss the tied value by a hair.
        error = np.sqrt(np.square(drawn[:, :1] - truths).mean((0, 1)))
        tied = (np.diff(np.sort(truths[:, 0], axis=0), axis=0) == 0).mean(0) > 0.5
        blur = np.where(tied, 0.2 * np.where(error.max(0) > 0, error.max(0), 1.0), 0.02 * error)
        drawn += blur * rng.standard_normal(drawn.shape, dtype=np.float32)
        below = (drawn < truths + blur * rng.standard_normal(truths.shape)).sum(1)
        plain.append((below + rng.random(below.shape)) / (draws + 1))
        high = y_obs > np.median(window.y_obs, axis=0)
        turned.append(np.where(high[:, None], plain[-1], 1 - plain[-1]))
    return np.concatenate(plain), np.concatenate(turned)


def unevenness(u: np.ndarray) -> np.ndarray:
    """Kolmogorov's distance from the uniform law, along the first axis of `(case, time, dim)`."""
    middles = (np.arange(len(u))[:, None, None] + 0.5) / len(u)
    return np.abs(np.sort(u, axis=0) - middles).max(0) + 0.5 / len(u)


def calibration_checks(problem: Problem, plain: np.ndarray, turned: np.ndarray, tolerance: float) -> list[Check]:
    return [
        _rank_check(problem, "ranks", "Ranks of the truth: distance from uniform", plain, tolerance),
        _rank_check(problem, "pull", "Ranks facing the observation: distance from uniform", turned, tolerance),
        *(_coverage_check(problem, plain, level, tolerance) for level in LEVELS),
    ]


def _worst(problem: Problem, values: np.ndarray) -> tuple[tuple[int, int], str]:
    time, coordinate = divmod(int(values.argmax()), problem.dim)
    return (time, coordinate), f"{problem.names[coordinate]}, {window_labels(problem)[time]}"


def _rank_check(problem: Problem, name: str, title: str, u: np.ndarray, tolerance: float) -> Check:
    distances = unevenness(u)
    # The Dvoretzky-Kiefer-Wolfowitz band, shared among all times and coordinates by Bonferroni's rule.
    band = float(np.sqrt(np.log(2 * distances.size / FALSE_ALARM) / (2 * len(u))))
    # Errors of `tolerance` sd differ in sign between observations, so half of one shifts the ranks of all.
    allowance = float(2 * norm.cdf(tolerance / 4) - 1)
    worst, where = _worst(problem, distances)
    curves = [
        np.searchsorted(np.sort(u[:, time, coordinate]), CURVE_POINTS) / len(u) - CURVE_POINTS
        for time, coordinate in enumerate(distances.argmax(1))
    ]
    details = {"times": window_labels(problem), "cases": len(u), "band": band, "distances": distances.tolist()}
    details["worst_curves"] = np.array(curves).tolist()
    return Check(name, title, float(distances[worst]), 0.0, band + allowance, where, details)


def _coverage_check(problem: Problem, u: np.ndarray, level: float, tolerance: float) -> Check:
    covered = (np.abs(u - 0.5) < level / 2).mean(0)
    chance = FALSE_ALARM / (2 * covered.size)

    def limits(slack: float) -> list[float]:
        """Binomial limits on the coverage of a normal's intervals that are too narrow or wide by `slack`."""
        narrow, wide = 2 * norm.cdf(norm.ppf((1 + level) / 2) * np.array([1 - slack, 1 + slack])) - 1
        return [float(binom.ppf(chance, len(u), narrow)) / len(u), float(binom.isf(chance, len(u), wide)) / len(u)]

    low, high = limits(tolerance)
    worst, where = _worst(problem, np.maximum((level - covered) / (level - low), (covered - level) / (high - level)))
    details = {"times": window_labels(problem), "level": level, "band": limits(0), "coverage": covered.tolist()}
    title = f"Coverage of the {level:.0%} intervals"
    return Check(f"coverage_{100 * level:.0f}", title, float(covered[worst]), low, high, where, details)
