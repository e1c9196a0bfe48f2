"""A log density on an uneven tensor grid. Arrays of points have the coordinate first: `(dim, ...)`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hjsampler.numerics import resample

Array = NDArray[np.float64]

# A node's depth is how far its log density lies below the peak.
DEPTH = 32.0  # the grid covers all that is shallower: 8 sd of a Gaussian, beyond which lies 1e-15 of it
FLOOR = 1e4  # stands for a density of zero
CLIFF = 12.0  # no smooth density that a mesh follows changes its depth by this much from one node to the next


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector`, shaped to broadcast along one of `ndim` axes."""
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def apply(matrix: Array, points: Array) -> Array:
    """`matrix` times each of the `points` `(dim, ...)`."""
    return (matrix @ points.reshape(len(points), -1)).reshape(points.shape)


def in_pieces(function: Callable[[Array], Array], points: Array) -> Array:
    """Map `(dim, n)` to `(..., n)` over points of any shape, in pieces that stay in the cache."""
    flat = points.reshape(len(points), -1)
    result = np.concatenate([function(flat[:, k : k + 8192]) for k in range(0, flat.shape[1], 8192)], -1)
    return result.reshape(*result.shape[:-1], *points.shape[1:])


def on_arrays(function: Callable[[Tensor], Tensor]) -> Callable[[Array], Array]:
    """A map from tensors `(batch, dim)` to `(batch,)`, as one from points `(dim, ...)` to `(...)`."""
    return lambda y: function(torch.from_numpy(y.reshape(len(y), -1).T)).numpy().reshape(y.shape[1:])


def widened(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`mask` and its neighbours."""
    for axis in range(mask.ndim):
        before = mask.swapaxes(0, axis)
        after = before.copy()
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
        mask = after.swapaxes(0, axis)
    return mask


def derivatives(values: Array, nodes: Array, axis: int) -> tuple[Array, Array]:
    """The slope and half the curvature, at each node, of the parabola through it and its neighbours."""
    values = values.swapaxes(axis, -1)
    gaps = nodes[1:] - nodes[:-1]
    chords = (values[..., 1:] - values[..., :-1]) / gaps
    bends = (chords[..., 1:] - chords[..., :-1]) / (gaps[1:] + gaps[:-1])
    bends = np.concatenate([bends[..., :1], bends, bends[..., -1:]], -1)
    slopes = np.concatenate([chords - bends[..., :-1] * gaps, chords[..., -1:] + bends[..., -1:] * gaps[-1]], -1)
    return slopes.swapaxes(axis, -1), bends.swapaxes(axis, -1)


@dataclass(frozen=True)
class Mesh:
    """Nodes `y = centre + basis @ u`, where `u` runs over the product of the rising `axes`."""

    centre: Array
    basis: Array
    axes: tuple[Array, ...]

    @property
    def dim(self) -> int:
        return len(self.axes)

    @cached_property
    def inverse(self) -> Array:
        units = np.abs(self.basis).max(1)
        return np.linalg.inv(self.basis / units[:, None]) / units

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.basis)[1])

    def local_nodes(self) -> Array:
        return np.array(np.meshgrid(*self.axes, indexing="ij", copy=False))

    def nodes(self) -> Array:
        return self.to_state(self.local_nodes())

    def to_state(self, u: Array) -> Array:
        return along(self.centre, 0, u.ndim) + apply(self.basis, u)

    def to_local(self, y: Array) -> Array:
        return apply(self.inverse, y - along(self.centre, 0, y.ndim))

    def refined(self, parts: int) -> "Mesh":
        """With each cell cut into `parts` along each axis."""
        axes = (np.interp(np.arange((len(x) - 1) * parts + 1) / parts, np.arange(len(x)), x) for x in self.axes)
        return Mesh(self.centre, self.basis, tuple(axes))

    def subdivided(self, parts: int) -> tuple[Array, Array]:
        """Local midpoints and widths, `(dim, count)` each, of the cells cut into `parts` along each axis."""
        edges = self.refined(parts).axes
        middles = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in edges], indexing="ij")
        widths = np.meshgrid(*[np.diff(x) for x in edges], indexing="ij")
        return np.reshape(middles, (self.dim, -1)), np.reshape(widths, (self.dim, -1))


class Density:
    """The normalised log density of the local coordinates `u`, from that of `y` at the nodes of `mesh`.

    Attributes:
        log_mass: The logarithm of the integral that was divided out.
        mass: Each node's share of the probability.
        slopes, bends: The gradient in `u` and half the second derivatives along the axes, `(dim, ...)`.
    """

    def __init__(self, mesh: Mesh, log_density: Array) -> None:
        self.mesh = mesh
        log_density = np.where(np.isfinite(log_density), log_density, -1e300)
        peak = log_density.max()
        self.depth = np.minimum(peak - log_density, FLOOR)
        pairs = [derivatives(-self.depth, x, axis) for axis, x in enumerate(mesh.axes)]
        self.slopes, self.bends = np.array(pairs).swapaxes(0, 1)
        mass = np.exp(-np.minimum(self.depth, 300))
        for axis, x in enumerate(mesh.axes):
            # The trapezoid rule with Hermite's correction, which is of fourth order on any nodes.
            gaps = np.concatenate([[0], x[1:] - x[:-1], [0]])
            tilt = self.slopes[axis] * along(gaps[1:] - gaps[:-1], axis, mesh.dim) / 6
            mass = mass * along(gaps[1:] + gaps[:-1], axis, mesh.dim) / 2 * (1 + tilt.clip(-0.5, 0.5))
        total = mass.sum()
        self.mass, self.values = mass / total, -self.depth - np.log(total)
        self.log_mass = float(peak + np.log(total) + mesh.log_volume)

    @cached_property
    def sharpness(self) -> Array:
        """One over the local width along each axis, `(dim, ...)`. For a Gaussian both estimates give `1 / sd`."""
        return np.sqrt(np.maximum(2 * np.abs(self.bends), np.square(self.slopes) / (2 * self.depth + 2)))

    def edge_depth(self) -> float:
        """The least depth at which the density falls off a cliff between two neighbours."""
        tops = []
        for axis in range(self.mesh.dim):
            depth = self.depth.swapaxes(0, axis)
            tops.append(np.minimum(depth[1:], depth[:-1])[np.abs(depth[1:] - depth[:-1]) > CLIFF].min(initial=FLOOR))
        return float(min(tops))

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Each cell's `4^dim` cubic coefficients, and a ceiling for the interpolant."""
        cells, ceiling = self.values, self.values
        for k, x in enumerate(self.mesh.axes):
            axis = k - self.mesh.dim
            cells = _cubics(cells.swapaxes(axis, -1), x).swapaxes(axis, -1)
            ceiling = ceiling.swapaxes(axis, -1)
            ceiling = np.maximum(ceiling[..., 1:], ceiling[..., :-1]).swapaxes(axis, -1)
        return cells.reshape(4**self.mesh.dim, -1), ceiling.ravel() + 0.5

    def _inside(self, u: Array) -> Array:
        index, fractions = np.zeros(u.shape[1], dtype=np.intp), []
        for x, position in zip(self.mesh.axes, u, strict=True):
            place = np.interp(position, x, np.arange(len(x), dtype=float))
            cell = np.minimum(place.astype(np.intp), len(x) - 2)
            index = index * (len(x) - 1) + cell
            fractions.append(place - cell)
        cells, ceiling = self._cells
        value = cells.take(index, axis=1)
        for s in reversed(fractions):
            left, right, bend_left, bend_right = value.reshape(4, len(value) // 4, -1)
            value = left + s * (right - left + (s - 1) * (bend_left + s * (bend_right - bend_left)))
        return np.minimum(value[0], ceiling[index])

    def local(self, u: Array) -> Array:
        """The log density at local points. Beyond the grid it falls on like that of a standard Gaussian."""
        flat = u.reshape(len(u), -1)
        known = np.isfinite(flat).all(0)
        flat = np.where(known, flat, 0.0)
        near = np.array([position.clip(x[0], x[-1]) for x, position in zip(self.mesh.axes, flat, strict=True)])
        value = in_pieces(self._inside, near)
        outside = np.flatnonzero((near != flat).any(0))
        if len(outside):
            edge = near[:, outside]
            beyond = flat[:, outside] - edge
            slope = (value[outside] - self._inside(edge - 1e-3 * beyond)) / 1e-3
            value[outside] += np.minimum(slope, 0) - np.square(beyond).sum(0) / 2
        return np.where(known, value, -np.inf).reshape(u.shape[1:])

    def __call__(self, y: Array) -> Array:
        """The log density of the state."""
        return self.local(self.mesh.to_local(y)) - self.mesh.log_volume

    def draw(self, n: int) -> Tensor:
        """Draws `(n, dim)` from torch's global generator."""
        middles, widths = self.mesh.subdivided(8 if self.mesh.dim == 1 else 3)
        picked = resample(torch.from_numpy(self.local(middles) + np.log(widths).sum(0)), n).numpy()
        within = torch.rand(self.mesh.dim, n, dtype=torch.float64).numpy() - 0.5
        return torch.from_numpy(self.mesh.to_state(middles[:, picked] + within * widths[:, picked]).T.copy())


def _cubics(values: Array, x: Array) -> Array:
    """For each cell of the last axis, the cubic through the four nearest nodes, as `(4, ..., cells)`.

    At the fraction `s` of a cell it is `left + s (right - left) + s (s - 1) bend`, with `bend` linear in `s`.
    Beside a cliff, the gentler of the two curvatures bounds the other, so that nothing overshoots.
    """
    squares = np.square(x[1:] - x[:-1])
    bends = derivatives(values, x, -1)[1]
    before, after = bends[..., :-1] * squares, bends[..., 1:] * squares
    bound = 3 * np.minimum(np.abs(before), np.abs(after)) + 0.1
    before, after = before.clip(-bound, bound), after.clip(-bound, bound)
    padded = np.concatenate([x[:1], x, x[-1:]])
    change = (after - before) / (padded[3:] - padded[:-3])
    ends = [before + change * (end - padded[:-3]) for end in (x[:-1], x[1:])]
    return np.array([values[..., :-1], values[..., 1:], *ends])
