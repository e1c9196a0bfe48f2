"""How far the ensemble's covariances are trusted.

A correlation `rho` that is estimated from `N` members has an error of about `1 / sqrt(N)`. The factor on it that has
the least squared error is `rho^2 / (rho^2 + 1 / N)`. So the mean of `rho^2` is measured at each distance, and a
Gaussian taper is chosen whose length is the distance at which that sinks into the noise.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from hjsampler.methods.ensemble.local.tiles import Layout, Tiles, gathered, tiles_of

ANCHORS = 192  # sites from which correlations are measured; they give the mean of rho^2 to a tenth of 1 / N
FAINT = 0.5  # times 1 / N: a mean of rho^2 below this counts as none
HALO = 1.5  # lengths of the taper, which a tile's window reaches past its core
REGION = 0.4  # lengths of the taper, which a region reaches to each side
SHORTENING = 0.85  # of a taper whose windows hold too many sensors, at each try
MAX_DISTANCE = {1: 256, 2: 32}  # to which correlations are followed on a line, and on a plane
MIN_CORE = {1: 16, 2: 4}  # smaller tiles would be too many


@dataclass(frozen=True)
class Taper:
    """The factor `exp(-(distance / length)^2 / 2)` on a covariance, with one length for each axis.

    Attributes:
        lengths: Infinite along an axis whose correlations never fade.
        cut: The largest rms correlation that was left where the search ended, along an axis that is longer than that.
    """

    layout: Layout
    lengths: tuple[float, ...]
    cut: float = 0.0

    def tiles(self, device: torch.device) -> Tiles:
        shape = self.layout.shape
        halos = tuple(math.ceil(min(HALO * length, side)) for length, side in zip(self.lengths, shape, strict=True))
        return tiles_of(self.layout, tuple(max(halo, MIN_CORE[len(shape)]) for halo in halos), halos, device)

    def within(self, sensors: Tensor, most: int) -> "Taper":
        """This taper, shortened until no tile's window holds more than `most` of the sites `sensors`."""
        if len(sensors) <= most:
            return self
        taper, is_sensor = self, sensors.new_zeros(self.layout.sites).index_fill_(0, sensors, 1)
        while is_sensor.take(taper.tiles(sensors.device).windows).sum(1).max() > most:
            lengths = (min(length, side) for length, side in zip(taper.lengths, self.layout.shape, strict=True))
            taper = Taper(self.layout, tuple(SHORTENING * length for length in lengths))
        return taper

    def regions(self, device: torch.device) -> Tiles:
        """Smaller tiles, each about as wide as a patch in which the filter can lose the truth."""
        shape = self.layout.shape
        halos = tuple(math.ceil(min(REGION * length, side)) for length, side in zip(self.lengths, shape, strict=True))
        return tiles_of(self.layout, tuple(-(-halo // 2) for halo in halos), halos, device)

    def applied(self, covariances: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The tapered `covariances` `(tile, a, b)` between the sites `rows` `(tile, a)` and `columns` `(tile, b)`."""
        if all(map(math.isinf, self.lengths)):
            return covariances
        layout = self.layout
        axes = zip(layout.shape, self.lengths, layout.coordinates(rows), layout.coordinates(columns), strict=True)
        for side, length, of_rows, of_columns in axes:
            factors = _factors(side, layout.periodic, length, covariances.dtype, covariances.device)
            covariances = covariances * factors.take((of_rows[:, :, None] - of_columns[:, None, :]).abs_())
        return covariances


@lru_cache(maxsize=32)
def _factors(side: int, periodic: bool, length: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """By the difference of two indices. On a ring the distance is the chord, which keeps covariances positive."""
    distances = torch.arange(side, dtype=torch.float64)
    if periodic:
        distances = side / math.pi * (math.pi * distances / side).sin()
    return (-0.5 * (distances / length).square()).exp().to(dtype).to(device)


def taper_for(layout: Layout, y: Tensor, reach: int) -> Taper:
    """The taper for the members `y` `(member, sites)`, and for sensors that read `reach` sites to each side."""
    if not layout.is_field:
        return Taper(layout, (math.inf,))
    units = torch.nn.functional.normalize((y - y.mean(0)).T, dim=1, eps=torch.finfo(y.dtype).tiny)
    lengths, cut = [], 0.0
    for axis, side in enumerate(layout.shape):
        farthest = side // 2 if layout.periodic else side - 1
        most = min(farthest, MAX_DISTANCE[len(layout.shape)])
        squares = _mean_squared_correlations(layout, units, axis, most)
        # One faint distance may be the node of a wave, so the next ones must be faint too.
        faint = [square < FAINT / len(y) for square in squares]
        first = next((k for k in range(most) if all(faint[k : k + 3 + k // 4])), None)
        if first is None and most < farthest:
            first, cut = most, max(cut, math.sqrt(max(squares[-1], 0)))
        lengths.append(math.inf if first is None else first + 1 + 2 * reach)
    return Taper(layout, tuple(lengths), cut)


def _mean_squared_correlations(layout: Layout, units: Tensor, axis: int, most: int) -> list[float]:
    """At the distances 1 to `most` along `axis`, less what chance alone gives. `units` is `(sites, member)`."""
    if most == 0:
        return []
    side, stride, members = layout.shape[axis], math.prod(layout.shape[axis + 1 :]), units.shape[1]
    anchors = torch.randperm(layout.sites)[:ANCHORS, None]
    own = layout.coordinates(anchors)[axis]
    others = own + torch.arange(1, most + 1)
    if not layout.periodic:  # look toward the farther edge
        others = others.where(own < side / 2, 2 * own - others)
    inside = ((others >= 0) & (others < side)) | layout.periodic
    partners = (anchors + stride * (others % side - own)).to(units.device)
    squares = (gathered(units, partners) @ gathered(units, anchors.to(units.device)).mT)[..., 0].square().cpu()
    counted = inside & (squares > 0)  # a site that is known has no correlations
    excess = (squares - (1 - squares).square() / (members - 1)) * counted
    return (excess.sum(0) / counted.sum(0).clamp(min=1)).tolist()
