"""Carries a change of the members back in time, by the smoother of Rauch, Tung and Striebel (1965):

    change of x = Cov(x, y) Cov(y)^-1 change of y

Given `y`, the state at the end of a short leg, an earlier state `x` depends on its neighbours alone. So each tile
regresses its core on its window. The size of the windows and a ridge are chosen by cross-validation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler.methods.ensemble.local.tiles import Layout, Tiles, gathered, tiles_of

CORE = {1: 4, 2: 2}  # its side on a line and on a plane; every site of a window adds error, so cores are small
HALOS = (0, 1, 2, 3, 4, 6, 8, 12, 18, 27, 40)
# Against the unit variance of each predictor. Under a smaller ridge, the errors of a chaotic ODE grow on the way back.
RIDGES = (0.02, 0.1, 0.3, 1.0)
MAX_SHARE = 0.5  # the most predictors for each member
BLOCK_VALUES = 2**18  # in the windows that are regressed at once, so that they stay in a core's cache
DEVICE_BLOCKS = 256  # of those, that an accelerator takes at once
TRIAL_SITES = 96  # in the cores on which the candidates are tried


@dataclass(frozen=True)
class Stencil:
    """The windows of a regression, and its ridge."""

    tiles: Tiles
    ridge: float


def _anomalies(y: Tensor) -> Tensor:
    """Shape `(sites, member)`. They are exactly 0 at a site that is known."""
    shifted = (y - y[0]).T.contiguous()
    return shifted.sub_(shifted.mean(1, keepdim=True))


def _standardised(y: Tensor) -> tuple[Tensor, Tensor]:
    """The anomalies `(sites, member)` with length 1, and the factors `(sites, 1)` that made them so; 0 if known."""
    anomalies = _anomalies(y)
    units = anomalies.norm(dim=1, keepdim=True).reciprocal().nan_to_num(posinf=0.0)
    return anomalies * units, units


def _left_by_own_site(x: Tensor, predictors: Tensor) -> tuple[Tensor, Tensor]:
    """What the same site of `predictors` leaves of `x`, `(sites, member)`, and its slope. The ridge shrinks to that."""
    anomalies = _anomalies(x)
    slopes = (anomalies * predictors).sum(1, keepdim=True)
    return torch.addcmul(anomalies, slopes, predictors, value=-1), slopes


class Regression:
    """What the change `(path, sites)` of the first members of `y` `(member, sites)` implies for other quantities."""

    def __init__(self, y: Tensor, change: Tensor, stencil: Stencil) -> None:
        self.tiles, self.ridge = stencil.tiles, stencil.ridge
        self.predictors, units = _standardised(y)
        self.change = (change.T * units).contiguous()

    def changes_of(self, fields: Sequence[Tensor]) -> list[Tensor]:
        """Each `(path, sites)`, for `fields` `(member, sites)` of the same members."""
        lefts, own_slopes = zip(*(_left_by_own_site(x, self.predictors) for x in fields), strict=True)
        cores, windows = self.tiles.cores, self.tiles.windows
        at_once = max(BLOCK_VALUES // (windows.shape[1] * self.predictors.shape[1]), 1)
        at_once = at_once if self.predictors.is_cpu else DEVICE_BLOCKS * at_once
        parts = [
            self._by_neighbours(lefts, *some) for some in zip(cores.split(at_once), windows.split(at_once), strict=True)
        ]
        return [
            self.tiles.joined(torch.cat(of_tiles)).addcmul_(slopes, self.change).T
            for slopes, of_tiles in zip(own_slopes, zip(*parts, strict=True), strict=True)
        ]

    def _by_neighbours(self, lefts: Sequence[Tensor], cores: Tensor, windows: Tensor) -> Sequence[Tensor]:
        """For each of `lefts`, its change `(tile, core, path)` in these tiles."""
        predictors, targets = gathered(self.predictors, windows), torch.cat([gathered(x, cores) for x in lefts], 1)
        gram = predictors @ predictors.mT
        gram.diagonal(dim1=1, dim2=2).add_(self.ridge)
        slopes = torch.cholesky_solve(predictors @ targets.mT, torch.linalg.cholesky_ex(gram).L)
        return (slopes.mT @ gathered(self.change, windows)).split(cores.shape[1], 1)


def stencil_for(layout: Layout, x: Tensor, y: Tensor) -> Stencil:
    """The one under which `y` best predicts `x` for a new member, by generalised cross-validation."""
    members, axes = len(y), len(layout.shape)
    predictors = _standardised(y)[0]
    left = _standardised(_left_by_own_site(x, predictors)[0].T)[0]
    ridges = torch.tensor(RIDGES, dtype=torch.float64)[:, None]
    sites = torch.randperm(layout.sites)[:TRIAL_SITES].to(y.device)
    found: list[tuple[float, Stencil]] = []
    for halo in HALOS if layout.is_field else [layout.sites]:
        tiles = tiles_of(layout, (CORE[axes],) * axes, (halo,) * axes, y.device)
        if found and tiles.windows.shape[1] > MAX_SHARE * members:
            break
        tried, own = (tiles.places.take(sites) // tiles.cores.shape[1]).unique(return_inverse=True)
        windows, targets = gathered(predictors, tiles.windows[tried]), left[sites, None]
        values, vectors = (part[own.cpu()] for part in torch.linalg.eigh((windows @ windows.mT).cpu().double()))
        values, products = (
            values.clamp(min=0)[:, None, None],
            targets @ (windows[own] if len(tried) > 1 else windows).mT,
        )
        squares = (products.cpu().double() @ vectors).square()[:, :, None]
        explained = (squares * (values + 2 * ridges) / (values + ridges).square()).sum(3)
        freedom = 2 + (values / (values + ridges)).sum(3)
        errors = (targets.double().square().sum(2).cpu()[..., None] - explained) / (1 - freedom / members).square()
        error, best = errors.clamp(min=1e-300).log().mean((0, 1)).min(0)
        found.append((float(error), Stencil(tiles, RIDGES[int(best)])))
        if len(tiles) == 1 or (len(found) > 2 and min(found[-1][0], found[-2][0]) > found[-3][0]):
            break
    return min(found, key=lambda each: each[0])[1]


def held(y: Tensor, members: Tensor, margin: float = 0.0) -> Tensor:
    """`y`, kept in the range of `members` at each site plus the share `margin` of it. A regression ends about there."""
    low, high = members.amin(0), members.amax(0)
    return y.clamp(low - margin * (high - low), high + margin * (high - low))
