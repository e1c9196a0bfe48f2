"""The sites of a line, a ring or a grid, and the values at each site's neighbours."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

Offsets = tuple[tuple[int, ...], ...]


class Lattice(NamedTuple):
    """Where a field lives. Its sites are numbered row by row."""

    shape: tuple[int, ...]
    periodic: bool

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    def around(self, x: Tensor, offsets: Offsets) -> Tensor:
        """The values `(batch, site, offset * channel)` of `x` `(batch, site, channel)`. Beyond an edge they are 0."""
        table = _table(self, offsets, x.device)
        return _Gather.apply(x, table) if x.requires_grad else _gathered(x, table)

    def near(self, x: Tensor, offsets: Offsets) -> Tensor:
        """The values `(batch, offset, site)` of `x` `(batch, site)`. Beyond an edge they are 0."""
        table = _table(self, offsets, x.device)
        values = x.gather(1, table.by_offset.expand(len(x), -1)).view(len(x), len(offsets), -1)
        return values if table.inside is None else values * table.inside.T

    def weighted(self, weights: Tensor, x: Tensor, offsets: Offsets) -> Tensor:
        """`sum_j weights[j, i] x[i + offsets[j]]`, for `weights` `(batch, offset, site)` and `x` `(batch, site)`."""
        return (weights * self.near(x, offsets)).sum(1)

    def shifted(self, x: Tensor, offsets: Offsets) -> list[Tensor]:
        """Many fields `(batch, field, site)` as seen at each offset: views `(batch, field, *shape)` of one copy."""
        reach, padded = max(max(map(abs, offset)) for offset in offsets), x.unflatten(2, self.shape)
        for axis, side in enumerate(self.shape, 2):
            ring = padded if side >= reach else torch.cat([padded] * reach, axis)
            ends = [ring.narrow(axis, -reach, reach), ring.narrow(axis, 0, reach)]
            before, after = ends if self.periodic else map(torch.zeros_like, ends)
            padded = torch.cat([before, padded, after], axis)
        windows = (
            [slice(reach + move, reach + move + side) for move, side in zip(offset, self.shape, strict=True)]
            for offset in offsets
        )
        return [padded[:, :, *window] for window in windows]


def diamond(axes: int, radius: int, stride: int = 1, centre: bool = True) -> Offsets:
    """The offsets that are at most `radius` moves of `stride` sites away."""
    box = itertools.product(range(-radius, radius + 1), repeat=axes)
    near = (moves for moves in box if sum(map(abs, moves)) <= radius and (centre or any(moves)))
    return tuple(tuple(stride * move for move in moves) for moves in near)


class _Table(NamedTuple):
    """Which site stands at each offset from each site, with the edges joined.

    Attributes:
        by_site, by_offset: Those sites, flat, in the orders `(site, offset)` and `(offset, site)`.
        readers: Flat, in the order `(offset, site)`: the places in `by_site` that hold each site.
        inside: Shape `(site, offset)`: False where an edge is crossed. None if there are no edges.
    """

    by_site: Tensor
    by_offset: Tensor
    readers: Tensor
    inside: Tensor | None


@lru_cache(maxsize=32)
def _table(lattice: Lattice, offsets: Offsets, device: torch.device) -> _Table:
    with torch.inference_mode(False):  # Later calls may need gradients.
        sides = torch.tensor(lattice.shape)
        own = torch.cartesian_prod(*map(torch.arange, lattice.shape)).view(-1, 1, len(sides))
        reached = own + torch.tensor(offsets)
        strides = torch.tensor([*lattice.shape[1:], 1])
        sources = (reached % sides * strides).sum(-1)
        readers = sources.flatten().argsort(stable=True).view_as(sources).T
        inside = None if lattice.periodic else ((reached >= 0) & (reached < sides)).all(-1).to(device)
        by_site, by_offset, readers = (index.flatten().to(device) for index in (sources, sources.T, readers))
        return _Table(by_site, by_offset, readers, inside)


def _without_outside(values: Tensor, table: _Table) -> Tensor:
    """`values` `(batch, site * offset, channel)`, with 0 beyond the edges."""
    return values if table.inside is None else values * table.inside.view(-1, 1)


def _gathered(x: Tensor, table: _Table) -> Tensor:
    return _without_outside(x.index_select(1, table.by_site), table).view(*x.shape[:2], -1)


class _Gather(torch.autograd.Function):
    """Each site is read once at each offset, so the gradient is a gather too, which is quicker than a scatter."""

    @staticmethod
    def forward(context: Any, x: Tensor, table: _Table) -> Tensor:
        context.table = table
        return _gathered(x, table)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        table, (gradient,) = context.table, gradients
        values = _without_outside(gradient.reshape(len(gradient), len(table.by_site), -1), table)
        first, *others = values.index_select(1, table.readers).split(gradient.shape[1], 1)
        return sum(others, first), None
