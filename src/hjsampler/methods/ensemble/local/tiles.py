"""Cuts a ring, a line or a plane into tiles, so that linear algebra costs time in proportion to the sites."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from hjsampler.model.problem import Problem

WHOLE_SHARE = 0.8  # of an axis; one tile for all of it costs less than several windows that are wider than this


@dataclass(frozen=True)
class Layout:
    """Where the sites are. Coordinates that form no field lie on a line, of which only the whole is ever used."""

    shape: tuple[int, ...]
    periodic: bool
    is_field: bool

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        process = problem.stated_process
        return cls(process.shape or (problem.dim,), process.periodic, process.shape is not None)

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    def coordinates(self, sites: Tensor) -> list[Tensor]:
        """The row and the column of each of `sites`, or on a line the sites themselves."""
        return [sites] if len(self.shape) == 1 else [sites // self.shape[1], sites % self.shape[1]]


@dataclass(frozen=True)
class Tiles:
    """Each tile answers for its *core*, and reads a *window* that reaches further on all sides.

    Attributes:
        cores, windows: The sites of each tile, `(tile, any)`.
        places: Shape `(sites,)`: where each site stands among all cores.
    """

    cores: Tensor
    windows: Tensor
    places: Tensor

    def __len__(self) -> int:
        return len(self.cores)

    def joined(self, of_cores: Tensor) -> Tensor:
        """Values `(tile, core, ...)` as `(sites, ...)`."""
        return of_cores[0] if len(self) == 1 else of_cores.flatten(0, 1).index_select(0, self.places)


def gathered(rows: Tensor, sites: Tensor) -> Tensor:
    """Those of `rows` `(sites, any)` that `sites` `(tile, k)` lists, as `(tile, k, any)`."""
    return rows.index_select(0, sites.flatten()).unflatten(0, sites.shape)


@lru_cache(maxsize=32)
def tiles_of(layout: Layout, cores: tuple[int, ...], halos: tuple[int, ...], device: torch.device) -> Tiles:
    """Tiles whose cores have the sides `cores`, and whose windows reach `halos` sites further along each axis."""
    with torch.inference_mode(False):
        axes = [_along(side, layout.periodic, *sizes) for side, *sizes in zip(layout.shape, cores, halos, strict=True)]
        parts = axes[0]
        if len(axes) == 2:
            rows, columns = axes
            parts = [
                (layout.shape[1] * down[:, None, :, None] + across[None, :, None, :]).flatten(2).flatten(0, 1)
                for down, across in zip(rows, columns, strict=True)
            ]
        numbers = torch.arange(parts[0].numel())
        places = torch.zeros(layout.sites, dtype=torch.long).scatter_reduce(0, parts[0].flatten(), numbers, "amax")
        return Tiles(parts[0].to(device), parts[1].to(device), places.to(device))


def _along(side: int, periodic: bool, core: int, halo: int) -> list[Tensor]:
    """The cores and the windows along one axis. The last core overlaps its neighbour, and no window passes an edge."""
    width = core + 2 * halo
    if width >= WHOLE_SHARE * side:
        return [torch.arange(side)[None]] * 2
    starts = torch.arange(0, side, core).clamp(max=side - core)[:, None]
    window_starts = starts - halo if periodic else (starts - halo).clamp(0, side - width)
    return [starts + torch.arange(core), (window_starts + torch.arange(width)) % side]
