"""Simulation-based calibration: among right posterior draws, the true state has a uniform rank.

The method is that of Talts, Betancourt, Simpson, Vehtari and Gelman (2018).
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import binom, norm

from hjsampler.diagnostics.report import FALSE_ALARM, Check, Labels, worst_place
from hjsampler.diagnostics.trials import Cases

LEVELS = (0.5, 0.9, 0.95)
CURVE_POINTS = np.linspace(0, 1, 41)


def ranks(groups: Sequence[Cases], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The ranks of the truths, spread over (0, 1), and the same turned to face the observation.

    A sampler that returns the prior has uniform ranks. But the truth then tends to rank high when the
    observation is high, which shows in the rank of `sign(y_obs - median) * Y`.

    Returns:
        Two arrays `(case, time, dim)`.
    """
    plain, turned = [], []
    for cases in groups:
        below = (cases.draws < cases.truths[:, None]).sum(1)
        plain.append((below + rng.random(below.shape)) / (cases.draws.shape[1] + 1))
        high = cases.observed > np.median(cases.observed, axis=0)
        turned.append(np.where(high[:, None], plain[-1], 1 - plain[-1]))
    return np.concatenate(plain), np.concatenate(turned)


def unevenness(u: np.ndarray) -> np.ndarray:
    """Kolmogorov's distance from the uniform law, along the first axis of `(case, time, dim)`."""
    middles = (np.arange(len(u))[:, None, None] + 0.5) / len(u)
    return np.abs(np.sort(u, axis=0) - middles).max(0) + 0.5 / len(u)


def calibration_checks(labels: Labels, plain: np.ndarray, turned: np.ndarray, tolerance: float) -> list[Check]:
    return [
        _rank_check(labels, "ranks", "Ranks of the truth: distance from uniform", plain, tolerance),
        _rank_check(labels, "pull", "Ranks facing the observation: distance from uniform", turned, tolerance),
        *(_coverage_check(labels, plain, level, tolerance) for level in LEVELS),
    ]


def _rank_check(labels: Labels, name: str, title: str, u: np.ndarray, tolerance: float) -> Check:
    distances = unevenness(u)
    # The Dvoretzky-Kiefer-Wolfowitz band, shared among all times and coordinates by Bonferroni's rule.
    band = float(np.sqrt(np.log(2 * distances.size / FALSE_ALARM) / (2 * len(u))))
    # Errors of `tolerance` sd differ in sign between observations, so half of one shifts the ranks of all.
    allowance = float(2 * norm.cdf(tolerance / 4) - 1)
    worst, where = worst_place(distances, labels)
    curves = [
        np.searchsorted(np.sort(u[:, time, coordinate]), CURVE_POINTS) / len(u) - CURVE_POINTS
        for time, coordinate in enumerate(distances.argmax(1))
    ]
    details = {"times": labels.times, "cases": len(u), "band": band, "distances": distances.tolist()}
    details["worst_curves"] = np.array(curves).tolist()
    return Check(name, title, float(distances[worst]), 0.0, band + allowance, where, details)


def _coverage_check(labels: Labels, u: np.ndarray, level: float, tolerance: float) -> Check:
    covered = (np.abs(u - 0.5) < level / 2).mean(0)
    chance = FALSE_ALARM / (2 * covered.size)

    def limits(slack: float) -> list[float]:
        """Binomial limits on the coverage of a normal's intervals that are too narrow or wide by `slack`."""
        narrow, wide = 2 * norm.cdf(norm.ppf((1 + level) / 2) * np.array([1 - slack, 1 + slack])) - 1
        return [float(binom.ppf(chance, len(u), narrow)) / len(u), float(binom.isf(chance, len(u), wide)) / len(u)]

    low, high = limits(tolerance)
    excess = np.maximum((level - covered) / (level - low), (covered - level) / (high - level))
    worst, where = worst_place(excess, labels)
    details = {"times": labels.times, "level": level, "band": limits(0), "coverage": covered.tolist()}
    title = f"Coverage of the {level:.0%} intervals"
    return Check(f"coverage_{100 * level:.0f}", title, float(covered[worst]), low, high, where, details)
