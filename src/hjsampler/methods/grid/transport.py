"""One time step of the Fokker-Planck equation, as an average over the flows that the noise may pick.

Given its normal increment `xi`, a step is an invertible map: half a step of the Stratonovich drift, the flow along
`sigma xi`, and the other half (Strang's splitting, as in the scheme of Ninomiya and Victoir).
With `G` its inverse,

    p(t + h, y) = E[ p(t, G(y, xi)) det dG/dy ].

The mean is a Gauss-Hermite sum and the determinant comes from neighbouring nodes. No boundary condition is
needed, a singular `D` is no special case, and the density stays positive.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from hjsampler.methods.grid.density import DEPTH, Array, Density, Mesh, along, apply, derivatives, in_pieces, on_arrays
from hjsampler.methods.grid.meshing import advanced, fit
from hjsampler.methods.grid.scheme import MIN_STEPS, REJECTED, OtherSchemeError, Scheme, misfit, shape_change
from hjsampler.model.problem import Problem

# A path whose error exceeds this share of its distance from the centre is dropped. That shows as lost mass.
UNRELIABLE = 0.05
# What one step may do. Each keeps its error in the score near 0.1%.
NOISE_SHARE = 0.1  # the variance that it adds, over the squared width of the finest feature
DRIFT_ERROR = 5e-4  # the rms error of a second-order step along the drift, in standard deviations
# The scheme knows no bounds, so this is the probability that may meet one.
MAX_OUTSIDE = 1e-4
# By dimension, the depth above which an edge of the density is refused. In one, another scheme then takes over.
EDGE_DEPTH = {1: 20.0, 2: 3.0}


class TransportScheme(Scheme):
    """A semi-Lagrangian scheme in a frame that follows the density. Arrays of states are `(dim, ...)`."""

    moving = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.process = problem.sde

    def start(self, prior: Density) -> Density:
        return prior

    def fit(self, log_density: Callable[[Array], Array], mesh: Mesh) -> Density:
        return fit(log_density, mesh)

    def step(self, density: Density, first: float, last: float) -> Density:
        moved = self.drifted(density.mesh.nodes(), first, last, density.mesh)[0]
        return self._carried(density, moved, first, last)

    def trial(self, density: Density, first: float, last: float) -> tuple[Density | None, float]:
        moved, error = self.drifted(density.mesh.nodes(), first, last, density.mesh)
        excess = (math.sqrt((density.mass * np.fmin(error, 0.3) ** 2).sum()) / DRIFT_ERROR) ** (1 / 3)
        if excess > REJECTED:
            return None, excess
        new = self._carried(density, moved, first, last)
        if not abs(new.log_mass) < 1:
            return None, math.inf
        longest = self.longest_step(new, math.nextafter(last, first))
        return new, max(excess, shape_change(density, new), (last - first) / longest)

    def longest_step(self, density: Density, t: float) -> float:
        """From `eps D` over the squared width of the finest feature that holds any probability to speak of."""
        noise = apply(density.mesh.inverse, self.noise(density.mesh.nodes(), t))
        # For a Gaussian, the squared slope is twice the depth over the variance.
        rates = np.square((noise * density.slopes[:, None]).sum(0)).sum(0) / (2 * density.depth + 2)
        counted = (density.depth < DEPTH / 2) & np.isfinite(rates)
        rates, mass = rates[counted], density.mass[counted]
        order = np.argsort(-rates)
        rate = float(rates[order[np.argmax(mass[order].cumsum() > 1e-4)]]) if len(rates) else 0.0
        return NOISE_SHARE / max(rate, 1e-300)

    def check(self, density: Density, t: float) -> None:
        problem, mesh = self.problem, density.mesh
        if problem.bounds:
            # Where the noise vanishes at a bound nothing crosses it, so those within reach of one step count too.
            h = min(self.longest_step(density, t), (problem.end - problem.start) / MIN_STEPS)
            y, contains = mesh.nodes(), on_arrays(problem.bounds.contains)
            reach = 3 * np.sqrt(h * np.square(self.noise(y, t)).sum(1))
            if np.sum(density.mass * (1 - contains(y - reach) * contains(y + reach))) > MAX_OUTSIDE:
                raise misfit(
                    t, "paths reach a bound, which the grid reflects only in one dimension and with enough noise"
                )
        if t in problem.measurements and density.edge_depth() < EDGE_DEPTH[mesh.dim]:
            raise misfit(t, "the likelihood cuts the density off at a sharp edge", OtherSchemeError)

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
        # The ends are moved inward, because a drift may jump at a break.
        times = math.nextafter(first, last), first + h / 2, math.nextafter(last, first)

        def flow(start: Array) -> Array:
            return np.array(_kutta(lambda x, stage: self._velocity(x, times[stage], h), start, h))

        moved, error = in_pieces(flow, y)
        error = np.abs(apply(frame.inverse, error)).sum(0) / (1 + np.abs(frame.to_local(y)).sum(0))
        return np.where(error < UNRELIABLE, moved, np.nan), error

    def _displaced(self, y: Array, t: float, h: float) -> tuple[Array, Array]:
        """States `(dim, node, ...)` after each increment of the quadrature rule, and the rule's weights."""
        y = y[:, None]
        noise = self.noise(y, t)
        normals, weights = _quadrature(noise.shape[1], len(y))
        increments = math.sqrt(h) * normals.reshape(*normals.shape, *[1] * len(y))
        if not self.process.state_dependent:
            return y + (noise * increments).sum(1), weights
        return _kutta(lambda x, stage: ((self.noise(x, t) if stage else noise) * increments).sum(1), y, 1.0)[0], weights

    def _carried(self, density: Density, moved: Array, first: float, last: float) -> Density:
        """The density after a step whose drift takes the nodes of `density` to `moved`."""
        middle, old = (first + last) / 2, density.mesh
        mesh = advanced(density, moved, math.sqrt(last - first) * self.noise(moved, middle))
        displaced, weights = self._displaced(self.drifted(mesh.nodes(), last, middle, mesh)[0], middle, last - first)
        feet = old.to_local(self.drifted(displaced, middle, first, old)[0])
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
