"""A few simulated states around a filter's mean, which show its network how the drift correlates the sites.

A network that must work the covariance out from the drift by itself learns slowly. These *scouts* are too few to
filter with, and their correlations are off by 0.1 or more, but the network learns how far to trust them. Their mean and
their sd are always the network's, so they neither collapse nor lose the truth. No gradient passes through them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import MIN_SD
from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.nn.lattice import Lattice, Offsets

# By the number of axes. A site of a plane has over four times the neighbours, and each correlation adds its own noise.
# Scouts take a third to a half of a training step. In sampling, more lower the error by 1 or 2%.
TRAINING_SCOUTS, SAMPLING_SCOUTS = {1: 48, 2: 128}, {1: 128, 2: 512}
MAX_SCOUTS = 1024  # Each gives a path its last state, and further paths share those.
SCOUT_COPIES = 10  # of all scouts, that are held at once while they cross an interval
HOST_VALUES = 2**17  # that are worked on at once, so that they stay in a core's cache
RIDGE = 0.03  # on the correlations in a regression, which so few scouts would else overfit


class Report(NamedTuple):
    """What the scouts found at the end of an interval.

    Attributes:
        mean, sd: Shape `(series, site)`. The noise adds nothing to that mean, not even by chance.
        white: Shape `(series, scout, site)`: each scout, in sds from the mean.
        around: By the offset, `white` at each site's neighbour, as `(series, scout, *shape)`.
        correlations: Shape `(series, offset, site)`.
    """

    mean: Tensor
    sd: Tensor
    white: Tensor
    around: dict[tuple[int, ...], Tensor]
    correlations: Tensor


def _whitened(x: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the sd over the scouts of `x` `(series, scout, site)`, and `x` in those units."""
    mean = x.mean(1, keepdim=True)
    centred = x - mean
    sd = centred.square().mean(1, keepdim=True).sqrt().clamp(min=least)
    return mean[:, 0], sd[:, 0], centred / sd


@torch.no_grad()
def first_scouts(model: FieldModel, like: Tensor, count: int) -> Tensor:
    """`count` whitened draws of the prior, for each series of `like` `(series, site)`."""
    draws = model.problem.prior.sample_on(len(like) * count, like).unflatten(0, (-1, count))
    return _whitened(draws, MIN_SD * model.design.unit)[2]


@torch.no_grad()
def sent_out(model: FieldModel, y: Tensor, first: float, last: float, added: Tensor, offsets: Offsets) -> Report:
    """Carries the scouts `y` `(series, scout, site)` over an interval in which noise adds the variance `added`."""
    at_once = max(HOST_VALUES // y.shape[2], 1) if y.is_cpu else y.shape[:2].numel()
    moved = torch.cat([model.carried(some, first, last) for some in y.flatten(0, 1).split(at_once)]).view_as(y)
    noise = added.sqrt()[:, None] * torch.randn_like(y)
    _, sd, white = _whitened(moved + noise, MIN_SD * model.design.unit)
    around = model.lattice.shifted(white, offsets)
    correlations = _products(white, around) / y.shape[1]
    return Report(moved.mean(1), sd, white, dict(zip(offsets, around, strict=True)), correlations)


@torch.no_grad()
def updated(report: Report, weights: Tensor, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened scouts after the update of a square-root filter, and the factor `(series, site)` on their sd.

    Args:
        weights: Shape `(series, offset, site)`: how a site follows its neighbours.
        cuts: Like `weights`: the share of its sd that each of those neighbours loses by its own measurement.
    """
    shape = next(iter(report.around.values())).shape[2:]
    moved, gains = report.white.unflatten(2, shape).clone(), (weights * cuts)[:, :, None].unflatten(3, shape)
    for gain, other in zip(gains.unbind(1), report.around.values(), strict=True):
        moved.addcmul_(gain, other, value=-1)
    _, shrinkage, white = _whitened(moved.flatten(2), MIN_SD)
    return white, shrinkage


def _products(x: Tensor, others: Sequence[Tensor]) -> Tensor:
    """Shape `(series, other, site)`: sums over the scouts of `x` `(series, scout, site)` times each of `others`."""
    at_once = max(HOST_VALUES // x[:, 0].numel(), 1) if x.is_cpu else x.shape[1]
    blocks = zip(*(each.split(at_once, 1) for each in (x.view(others[0].shape), *others)), strict=True)
    sums = [torch.stack([(other * own).sum(1) for other in some], 1) for own, *some in blocks]
    return sum(sums[1:], sums[0]).flatten(2)


@torch.no_grad()
def regression(lattice: Lattice, report: Report, before: Tensor, offsets: Offsets) -> Tensor:
    """The weights `(series, offset, site)` that give each site before an interval from its neighbours after it.

    Args:
        before: The whitened scouts at the start of the interval.
    """
    # Two neighbours of a site are correlated as one of them is with the site at their lag, so few sums are needed.
    lags = [[tuple(b - a for a, b in zip(one, other, strict=True)) for other in offsets] for one in offsets]
    further = tuple(sorted({lag for row in lags for lag in row} - report.around.keys()))
    by_lag = dict(zip(report.around, report.correlations.unbind(1), strict=True))
    if further:
        found = _products(report.white, lattice.shifted(report.white, further)) / before.shape[1]
        by_lag |= dict(zip(further, found.unbind(1), strict=True))
    rows = [
        lattice.shifted(torch.stack([by_lag[lag] for lag in row], 1), (one,))[0].flatten(2)
        for one, row in zip(offsets, lags, strict=True)
    ]
    ridge = RIDGE * torch.eye(len(offsets), dtype=before.dtype, device=before.device)
    products = _products(before, [report.around[offset] for offset in offsets]) / before.shape[1]
    matrices = torch.stack(rows, 1).permute(0, 3, 1, 2) + ridge
    return torch.linalg.solve_ex(matrices, products.mT[..., None]).result[..., 0].mT.contiguous()
