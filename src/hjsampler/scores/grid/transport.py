"""One time step of the Fokker-Planck equation, as an average over the flows that the noise may pick.

Given its normal increment `xi`, a step is an invertible map: half a step of the Stratonovich drift, a kick along
`sigma xi`, and the other half. With `G` its inverse,

    p(t + h, y) = E[ p(t, G(y, xi)) det dG/dy ].

The mean is a Gauss-Hermite sum and the determinant comes from neighbouring nodes. No boundary condition is
needed, a singular `D` is no special case, and the density stays positive.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from hjsampler.model.sde import SDE
from hjsampler.scores.grid.density import Array, Density, Mesh, along, apply, derivatives, in_pieces
from hjsampler.scores.grid.meshing import advanced

# A path whose error exceeds this share of its distance from the centre is dropped. That shows as lost mass.
UNRELIABLE = 0.05


class Transport:
    """The maps of `process`, on arrays of states `(dim, ...)`."""

    def __init__(self, process: SDE) -> None:
        self.process = process

    def noise(self, y: Array, t: float) -> Array:
        """A root `(dim, m, ...)` of `eps D`, with `m <= dim`. It only broadcasts against `y` if it is additive."""
        process, dim = self.process, len(y)
        if process.state_dependent:
            sigma = process.sigma(torch.from_numpy(y.reshape(dim, -1).T), t).numpy()
            root = np.ascontiguousarray(sigma.transpose(1, 2, 0)).reshape(dim, -1, *y.shape[1:])
        else:
            root = process.additive_sigma(t).numpy().reshape(dim, -1, *[1] * (y.ndim - 1))
        return math.sqrt(process.eps) * (root if root.shape[1] <= dim else _cholesky(root))

    def _velocity(self, y: Array, t: float, h: float) -> Array:
        """The Stratonovich drift `b - eps/2 sum_k (sigma_k . grad) sigma_k`."""
        drift = self.process.drift(torch.from_numpy(y.reshape(len(y), -1).T), t).numpy().T.reshape(y.shape)
        if self.process.state_dependent:
            noise, small = self.noise(y, t), 0.05 * math.sqrt(abs(h))
            for k in range(noise.shape[1]):
                above, below = (self.noise(y + shift * noise[:, k], t)[:, k] for shift in (small, -small))
                drift = drift - (above - below) / (4 * small)
        return drift

    def drifted(self, y: Array, first: float, last: float, frame: Mesh) -> tuple[Array, Array]:
        """Where the drift takes `y`, and the error of that, relative to `1 + |u|` in `frame`."""
        h = last - first
        # The ends are moved inward, because a drift may jump at a measurement or at the end of the span.
        times = math.nextafter(first, last), first + h / 2, math.nextafter(last, first)

        def flow(start: Array) -> Array:
            return np.array(_kutta(lambda x, stage: self._velocity(x, times[stage], h), start, h))

        moved, error = in_pieces(flow, y)
        error = np.abs(apply(frame.inverse, error)).sum(0) / (1 + np.abs(frame.to_local(y)).sum(0))
        return np.where(error < UNRELIABLE, moved, np.nan), error

    def _kicked(self, y: Array, t: float, h: float) -> tuple[Array, Array]:
        """States `(dim, node, ...)` after each kick of the quadrature rule, and the rule's weights."""
        y = y[:, None]
        noise = self.noise(y, t)
        normals, weights = _quadrature(noise.shape[1], len(y))
        kicks = math.sqrt(h) * normals.reshape(*normals.shape, *[1] * len(y))
        if not self.process.state_dependent:
            return y + (noise * kicks).sum(1), weights
        return _kutta(lambda x, stage: ((self.noise(x, t) if stage else noise) * kicks).sum(1), y, 1.0)[0], weights

    def mesh_after(self, density: Density, moved: Array, first: float, last: float) -> Mesh:
        """The mesh for a step whose drift takes the nodes of `density` to `moved`."""
        return advanced(density, moved, math.sqrt(last - first) * self.noise(moved, (first + last) / 2))

    def step(self, density: Density, mesh: Mesh, first: float, last: float) -> Density:
        """The density at `last`, on `mesh`, from that at `first`."""
        middle, old = (first + last) / 2, density.mesh
        kicked, weights = self._kicked(self.drifted(mesh.nodes(), last, middle, mesh)[0], middle, last - first)
        feet = old.to_local(self.drifted(kicked, middle, first, old)[0])
        columns = [derivatives(feet, x, axis + 2)[0] for axis, x in enumerate(mesh.axes)]
        volume = columns[0][0] if mesh.dim == 1 else columns[0][0] * columns[1][1] - columns[0][1] * columns[1][0]
        terms = density.local(feet) + np.log(volume * along(weights, 0, volume.ndim))
        terms = np.where(np.isfinite(terms), terms, -1e300)
        top = terms.max(0)
        return Density(mesh, top + np.log(np.exp((terms - top).clip(min=-50)).sum(0)) - mesh.log_volume)


def _kutta(field: Callable[[Array, int], Array], y: Array, h: float) -> tuple[Array, Array]:
    """Kutta's third-order step, and its difference from the midpoint rule."""
    start = field(y, 0)
    middle = field(y + h / 2 * start, 1)
    end = field(y + h * (2 * middle - start), 2)
    correction = h / 6 * (start - 2 * middle + end)
    return y + h * middle + correction, correction


def _cholesky(root: Array) -> Array:
    """The square lower triangular root of `root root^T`, which may be singular."""
    first = np.sqrt(np.square(root[0]).sum(0))
    if len(root) == 1:
        return first[None, None]
    direction = root[0] / np.where(first > 0, first, 1.0)
    shared = (root[1] * direction).sum(0)
    rest = np.sqrt(np.square(root[1] - shared * direction).sum(0))
    return np.array([[first, np.zeros_like(first)], [shared, rest]])


@cache
def _quadrature(noises: int, dim: int) -> tuple[Array, Array]:
    """Nodes `(noises, count)` and weights for a standard normal, exact to degree 5 at least."""
    if noises == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(9 if dim == 1 else 5)
        return nodes[None], weights / weights.sum()
    angles = np.pi * (np.arange(6) / 3 + 1 / 12)
    hexagon = 2 * np.array([np.cos(angles), np.sin(angles)])
    return np.concatenate([np.zeros((2, 1)), hexagon], 1), np.array([1 / 2] + [1 / 12] * 6)
