"""Compares drawn paths of a field with their truths: at single sites, between neighbours, and between times.

If the draws are right, then for any quantity their variance is the mean square by which their mean misses the truth.
Sites that are close are not independent, so standard errors come from blocks of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.diagnostics.report import Check

DRAWS = 39  # Without the lowest and the highest they span a 90% interval. Their chance adds 1% to an error.
LEVEL = (DRAWS - 3) / (DRAWS + 1)
BLOCK_SIDE = {1: 20, 2: 8}  # by the number of axes; wider than errors are correlated in most fields
STANDARD_ERRORS = 3.5  # which an exact sampler exceeds in about one report of fifty, over all its figures
# A spread that is off by a share `x` changes the coverage of a 90% interval by about this many times `x`.
COVERAGE_SLOPE = 0.4
# A network's error may exceed the ensemble's by this share. Over long gaps the ensemble iterates, and gains up to 30%.
MAX_EXCESS = 0.4

# Of paths `(..., time, *shape)`, given the number of axes of the shape.
Quantity = Callable[[Tensor, int], Tensor]


def _last(paths: Tensor, axes: int) -> Tensor:
    return paths.narrow(-axes - 1, -1, 1)


def _across(paths: Tensor, axes: int, gap: int = 1) -> Tensor:
    """The differences along each axis, side by side with the times."""
    return torch.cat([paths - paths.roll(gap, -1 - axis) for axis in range(axes)], -axes - 1)


QUANTITIES: dict[str, Quantity] = {
    "sites": lambda paths, axes: paths,
    "neighbours' differences": _across,
    "changes in time": lambda paths, axes: paths.diff(dim=-axes - 1),
    "last state": _last,
    "its neighbours' differences": lambda paths, axes: _across(_last(paths, axes), axes),
    "its second neighbours'": lambda paths, axes: _across(_last(paths, axes), axes, 2),
}


class Blocks(NamedTuple):
    """Means over each block of sites in each series, `(block,)` each.

    Attributes:
        squared_error: Of the posterior mean.
        covered: The share of truths inside the draws' interval.
    """

    variance: np.ndarray
    squared_error: np.ndarray
    covered: np.ndarray

    @property
    def spread(self) -> float:
        return math.sqrt(self.variance.mean())

    @property
    def error(self) -> float:
        return math.sqrt(self.squared_error.mean())


def blocks_of(draws: Tensor, truths: Tensor, shape: tuple[int, ...], quantity: str = "sites") -> Blocks:
    """For `draws` `(series, draw, time, site)` and `truths` `(series, time, site)`."""
    draws, truths = (QUANTITIES[quantity](x.unflatten(-1, shape), len(shape)) for x in (draws, truths))
    variance, mean = torch.var_mean(draws, 1)
    is_covered = ((draws <= truths[:, None]).sum(1) > 1) & ((draws >= truths[:, None]).sum(1) > 1)
    cells = variance, (mean - truths).square(), is_covered.double()
    counts = [max(side // BLOCK_SIDE[len(shape)], 1) for side in shape]
    pool = torch.nn.functional.adaptive_avg_pool1d if len(shape) == 1 else torch.nn.functional.adaptive_avg_pool2d
    return Blocks(*(pool(each.mean(1), counts).flatten().numpy() for each in cells))  # type: ignore[arg-type]


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _root_of_ratio(above: np.ndarray, below: np.ndarray, tolerance: float) -> tuple[float, float]:
    """The root of the ratio of two means over the same blocks, and the largest that `tolerance` and chance allow."""
    if min(above.mean(), below.mean()) <= 0:
        return (0.0 if above.mean() <= 0 else math.inf), 1 + tolerance
    error = _standard_error(above / above.mean() - below / below.mean()) / 2
    return math.sqrt(above.mean() / below.mean()), (1 + tolerance) * math.exp(STANDARD_ERRORS * error)


def spread_check(name: str, title: str, blocks: dict[str, Blocks], tolerance: float) -> Check:
    """The spread over the error, for the quantity that comes nearest to its limits."""
    found = {key: _root_of_ratio(each.variance, each.squared_error, tolerance) for key, each in blocks.items()}
    worst = max(found, key=lambda key: abs(math.log(max(found[key][0], 1e-9))) / math.log(found[key][1]))
    ratios, limits = map(list, zip(*found.values(), strict=True))
    details = {"quantities": list(found), "values": ratios, "limits": limits}
    ratio, limit = found[worst]
    return Check(f"field_spread_{name}", f"{title}: spread over error", ratio, 1 / limit, limit, worst, details)


def coverage_check(name: str, title: str, sites: Blocks, tolerance: float) -> Check:
    """The share of the truths that the draws' intervals hold."""
    slack = COVERAGE_SLOPE * tolerance + STANDARD_ERRORS * _standard_error(sites.covered)
    text, covered = f"{title}: coverage of {LEVEL:.0%} intervals", float(sites.covered.mean())
    return Check(f"field_coverage_{name}", text, covered, LEVEL - slack, min(LEVEL + slack, 1.0), "all sites", {})


def error_check(name: str, title: str, network: Blocks, ensemble: Blocks) -> Check:
    """Paths that ignore the data are calibrated too. So a network must also come nearly as close as the ensemble."""
    ratio, limit = _root_of_ratio(network.squared_error, ensemble.squared_error, MAX_EXCESS)
    details = {
        method: {"error": each.error, "spread": each.spread}
        for method, each in (("network", network), ("ensemble", ensemble))
    }
    where = f"{network.error:.3g} against {ensemble.error:.3g}, whose spread is {ensemble.spread:.3g}"
    return Check(f"field_error_{name}", f"{title}: error over the ensemble's", ratio, 0.0, limit, where, details)
