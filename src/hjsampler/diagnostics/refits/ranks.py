"""Where the truths rank among a sampler's draws, and the checks that those ranks are uniform.

The method is simulation-based calibration (Talts and others, 2018), with the log likelihood as one more test quantity
(Modrak and others, 2023): ranks of parameters alone are uniform also for a sampler that ignores the data.

A rank `u` is read as `z = Phi^-1(u)`, which is standard normal for a right sampler. Draws that are shifted by `m` sds
give `z` the mean `-m`, and draws whose sd is `r` times the right one give it the sd `1 / r`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2, norm

from hjsampler.diagnostics.calibration import CURVE_POINTS
from hjsampler.diagnostics.report import FALSE_ALARM, Check

# Truths with unequal weights vary more than their effective number says, if the heavy ones lie to one side.
UNEVEN_WEIGHTS = 1.5
BLUR = 0.02  # of the posterior sd; the same noise on truths and draws breaks ties, and keeps the ranks uniform


@dataclass(frozen=True)
class Ranked:
    """The ranks of the truths of one posterior.

    Attributes:
        mean, mean_square: Of `z`, `(quantity,)`.
        curve: Shape `(point, quantity)`: the share of ranks below each of `CURVE_POINTS`.
        variance: That of an average over these ranks, as a share of the variance of one.
        weight: What this posterior counts for among others. It must not depend on the truths.
    """

    mean: np.ndarray
    mean_square: np.ndarray
    curve: np.ndarray
    variance: float
    weight: float


def variance_of_average(truths: float, draws: float, tolerance: float) -> float:
    """Of `z`, over these effective numbers of truths and draws. A tolerable error of one fit counts as more noise."""
    return min(UNEVEN_WEIGHTS / truths, 1.0) + 1 / draws + tolerance**2


def normal_scores(truths: np.ndarray, draws: np.ndarray, rounding: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`z` for `truths` `(truth, quantity)` among `draws` `(draw, quantity)`.

    Args:
        rounding: Shape `(quantity,)`: a difference that means nothing, as between two solvers of one ODE.
    """
    low, high = np.quantile(draws, norm.cdf([-1, 1]), axis=0)
    blur = BLUR * (high - low) / 2 + rounding
    truths = truths + blur * rng.standard_normal(truths.shape)
    draws = np.sort(draws + blur * rng.standard_normal(draws.shape), axis=0)
    below, not_above = (
        np.stack([np.searchsorted(among, each, side) for among, each in zip(draws.T, truths.T, strict=True)], axis=1)
        for side in ("left", "right")
    )
    return norm.ppf((below + (not_above - below + 1) * rng.random(truths.shape)) / (len(draws) + 1))


def summarise(z: np.ndarray, variance: float, expected_variance: float) -> Ranked:
    """From `z` `(truth, quantity)`."""
    curve = np.stack([(z < point).mean(0) for point in norm.ppf(CURVE_POINTS)])
    return Ranked(z.mean(0), np.square(z).mean(0), curve, variance, 1 / expected_variance)


@dataclass(frozen=True)
class Group:
    """The posteriors of data sets of one kind.

    Attributes:
        name, title: How the names of its checks end, and how their titles start.
        quantities: What a report calls each test quantity.
    """

    name: str
    title: str
    quantities: Sequence[str]
    ranked: Sequence[Ranked]

    @property
    def weights(self) -> np.ndarray:
        weights = np.array([each.weight for each in self.ranked])
        return weights / weights.sum()

    @property
    def trials(self) -> float:
        """The number of independent ranks that would tell as much."""
        return float(1 / (self.weights**2 @ [each.variance for each in self.ranked]))

    @property
    def chance(self) -> float:
        """Of a false alarm in one quantity, by Bonferroni's rule."""
        return FALSE_ALARM / len(self.quantities)

    def check(self, kind: str, title: str, values: np.ndarray, worst: int, limits: tuple[float, float]) -> Check:
        """The check of `values` `(quantity,)`, which the one at `worst` decides."""
        details = {"quantities": list(self.quantities), "values": values.tolist(), "trials": self.trials}
        name, title = f"{kind}_{self.name}", f"{self.title}: {title}"
        return Check(name, title, float(values[worst]), *limits, self.quantities[worst], details)


def rank_check(group: Group, tolerance: float) -> Check:
    """Kolmogorov's distance of all ranks from the uniform law, within the Dvoretzky-Kiefer-Wolfowitz band."""
    curves = np.tensordot(group.weights, [each.curve for each in group.ranked], 1) - CURVE_POINTS[:, None]
    distances = np.abs(curves).max(0)
    band = float(np.sqrt(np.log(2 / group.chance) / (2 * group.trials)))
    allowance = float(2 * norm.cdf(tolerance / 4) - 1)  # what a shift of half the tolerance in all fits causes
    title, worst = "distance of the ranks from uniform", int(distances.argmax())
    check = group.check("ranks", title, distances, worst, (0.0, band + allowance))
    check.details.update(band=band, curves=curves.T.tolist())
    return check


def shift_check(group: Group) -> Check:
    """The rms over the posteriors of the mean of `z` in standard errors. It sees shifts that differ in sign."""
    count = len(group.ranked)
    sizes = np.sqrt(np.mean([np.square(each.mean) / each.variance for each in group.ranked], axis=0))
    limit = float(np.sqrt(chi2.isf(group.chance, count) / count))
    return group.check("shift", "shift of the draws, in standard errors", sizes, int(sizes.argmax()), (0.0, limit))


def spread_check(group: Group, tolerance: float) -> Check:
    """One over the rms of `z`. The sum of `z^2` over `n` independent ranks is chi-squared with `n` degrees."""
    ratios = 1 / np.sqrt(group.weights @ np.array([each.mean_square for each in group.ranked]))
    trials = group.trials
    low = float(np.sqrt(trials / chi2.isf(group.chance / 2, trials))) * (1 - tolerance)
    high = float(np.sqrt(trials / chi2.ppf(group.chance / 2, trials))) * (1 + tolerance)
    worst = int(np.maximum(np.log(ratios) / np.log(low), np.log(ratios) / np.log(high)).argmax())
    return group.check("spread", "spread of the draws over that of the truths", ratios, worst, (low, high))


def visible_shift(group: Group, tolerance: float) -> float:
    """The shift of all posteriors, in their sds, that takes the ranks or the shift to the limit."""
    by_ranks = 2 * norm.ppf((1 + min(rank_check(group, tolerance).high, 1.0)) / 2)
    by_shift = np.sqrt((shift_check(group).high ** 2 - 1) / np.mean([1 / each.variance for each in group.ranked]))
    return float(min(by_ranks, by_shift))
