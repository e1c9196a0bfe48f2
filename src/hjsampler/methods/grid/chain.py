"""The Fokker-Planck equation in one dimension as a birth-death chain, for reflecting bounds and densities with jumps.

A node with the gaps `l` and `r` to its neighbours moves to them at the rates

    up = (V + b r) / (r (l + r)),    down = (V - b l) / (l (l + r)),    V = eps D,

which are central finite volumes, and also the Markov chain approximation of Kushner and Dupuis. An end node moves only
inward, which is reflection. No probability is lost, even where the noise vanishes and the density is unbounded.
Time is stepped by the implicit Euler method with Richardson's extrapolation of the logarithm, which stays positive.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from hjsampler.methods.grid.density import DEPTH, Array, Density, Mesh, widened
from hjsampler.methods.grid.meshing import covering, graded_nodes, settled
from hjsampler.methods.grid.scheme import OtherSchemeError, Scheme, misfit, shape_change
from hjsampler.model.problem import Problem

# The gap between nodes over the local width of the density. The scheme's error is about its square.
SPACING = 0.03
GRADING = 0.1  # how fast the gap may grow; the error is about its square again
MAX_NODES = 12_000  # bounds the cost of a step where the drift asks for ever finer cells
# A jump of the density is placed to this share of the width of the highest peak.
FINEST = 1e-3
# Beside a bound the density may be a power of the distance, which no cubic interpolates. So the nodes there never
# change: this many even cells, each this share of the scale of the problem.
BOUND_CELLS = 16
BOUND_GAP = 1e-7  # the finest cell beside a bound, in the grid's units; rounding would swamp finer ones
# The probability that those cells may hold. More means that paths stick to the bound, and no score can release them.
MAX_AT_BOUND = 0.05
# Rates must not be negative, so a drift that is too strong for the gaps adds noise. This share of the real one may be.
MAX_ADDED_NOISE = 0.02
SUBSTEPS = 4  # implicit steps in the coarser of the two runs that are extrapolated
MAX_TIME_ERROR = 3e-3  # the rms difference of their log densities; the extrapolation is far closer


class BirthDeathScheme(Scheme):
    """Nodes are laid out anew for each step, in a frame that stays where it is."""

    moving = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        bounds = problem.bounds
        self._bounds = np.array([float(bounds.low), float(bounds.high)] if bounds else [-np.inf, np.inf])

    def start(self, prior: Density) -> Density:
        problem, nodes = self.problem, prior.mesh.nodes()[0]
        variance = self._coefficients(nodes, math.nextafter(problem.start, problem.end))[1]
        spread = np.nansum(prior.mass * variance) * (problem.edges[1] - problem.start)
        scale = min(math.sqrt(prior.mesh.basis.item() ** 2 + spread), np.ptp(self._bounds))
        finite = self._bounds[np.isfinite(self._bounds)]
        # With the origin on a bound, the distance to it keeps its digits.
        self._frame = Mesh(finite[:1] if len(finite) else prior.mesh.centre, np.array([[scale]]), ())
        self._ends = self._frame.to_local(self._bounds[None])[0]
        self._gap = max(BOUND_GAP, 1e3 * math.ulp(np.abs(finite).max(initial=0)) / scale)

        def folded(y: Array) -> Array:
            return np.logaddexp.reduce([prior(y), *(prior(2 * bound - y) for bound in finite)])

        inside = np.unique(self._frame.to_local(nodes[None])[0].clip(*self._ends))
        return self.fit(folded, self._mesh(inside))

    def fit(self, log_density: Callable[[Array], Array], mesh: Mesh) -> Density:
        def wider(density: Density) -> Mesh | None:
            extended = covering(density)
            nodes = np.unique((extended or density.mesh).axes[0].clip(*self._ends))
            return self._mesh(nodes) if len(nodes) > len(density.mass) else None

        return settled(log_density, mesh, wider, self._laid_out)

    def step(self, density: Density, first: float, last: float) -> Density:
        return self._step(density, first, last)[0]

    def trial(self, density: Density, first: float, last: float) -> tuple[Density, float]:
        new, error = self._step(density, first, last)
        return new, max(shape_change(density, new), math.sqrt(error / MAX_TIME_ERROR))

    def check(self, density: Density, t: float) -> None:
        distance = np.abs(density.mesh.axes[0] - self._ends[:, None]).min(0)
        if density.mass[distance < BOUND_CELLS * self._gap].sum() > MAX_AT_BOUND:
            raise misfit(t, "paths stick to a bound, where they have no density")

    def _mesh(self, nodes: Array) -> Mesh:
        return Mesh(self._frame.centre, self._frame.basis, (nodes,))

    def _coefficients(self, y: Array, t: float) -> tuple[Array, Array]:
        """The drift and `eps D` at states `(n,)`."""
        process, states = self.problem.sde, torch.from_numpy(y.clip(*self._bounds)[:, None])
        return process.drift(states, t).numpy()[:, 0], process.eps * process.sigma(states, t).square().sum(
            (1, 2)
        ).numpy()

    def _local_coefficients(self, mesh: Mesh, t: float) -> tuple[Array, Array]:
        (drift, variance), scale = self._coefficients(mesh.nodes()[0], t), mesh.basis.item()
        return drift / scale, variance / scale**2

    def _laid_out(self, density: Density, h: float = 0.0, t: float = 0.0) -> Mesh:
        """A mesh for `density`, and for where a step of length `h` around the time `t` takes it."""
        (x,), alive = density.mesh.axes, density.depth < DEPTH
        kept = widened(alive)
        floor = FINEST * math.exp(-density.values.max())
        gaps = SPACING / (np.minimum(density.sharpness[0], 0.1 / np.gradient(x)) * alive)
        gaps = np.maximum(gaps, floor)
        low, high = x[kept][[0, -1]]
        if h:
            drift, variance = self._local_coefficients(density.mesh, t)
            reach = math.sqrt(2 * DEPTH * h) * np.sqrt(variance)
            low = min(low, np.nanmin((x + h * drift - reach)[kept], initial=np.inf))
            high = max(high, np.nanmax((x + h * drift + reach)[kept], initial=-np.inf))
            # Up to this gap both rates are positive. Far tails are not worth many nodes.
            positive = np.where(density.depth < DEPTH / 2, 0.8 * variance / np.abs(drift), np.inf)
            gaps = np.fmin(gaps, np.maximum(positive, np.ptp(x[kept]) / MAX_NODES))
        layer = self._gap * np.arange(BOUND_CELLS + 1)
        first, last = self._ends + np.array([1, -1]) * layer[-1]
        low, high = max(low, first), min(high, last)
        if not low < high:
            raise misfit(t, "paths stick to a bound, where they have no density")
        # Points that crowd toward both ends, so that the grading has something to follow there.
        offsets = (high - low) * np.geomspace(1e-9, 0.5, 100)
        places = np.unique(np.concatenate([[low, high], x, low + offsets, high - offsets]).clip(low, high))
        wanted = 1 / np.maximum(np.interp(places, x, 1 / gaps, left=0, right=0), 100 / (high - low))
        wanted[(places == first) | (places == last)] = self._gap
        beside = np.minimum(places - first, last - places) < 100 * self._gap
        nodes = graded_nodes(places, wanted.clip(min=self._gap * beside), GRADING, MAX_NODES)
        below, above = self._ends[0] + layer[:-1], self._ends[1] - layer[-2::-1]
        return self._mesh(np.concatenate([below if low == first else [], nodes, above if high == last else []]))

    def _step(self, density: Density, first: float, last: float) -> tuple[Density, float]:
        """The density at `last`, and the rms error of the logarithm before extrapolation."""
        from scipy.linalg.lapack import dgtsv

        h, middle = last - first, (first + last) / 2
        mesh = self._laid_out(density, h, middle)
        gaps = np.diff(mesh.axes[0])
        widths = np.convolve(gaps, [0.5, 0.5])
        start = np.exp(density.local(mesh.local_nodes())) * widths
        start /= start.sum()
        logarithms = []
        for count in (SUBSTEPS, 2 * SUBSTEPS):
            mass = start
            for k in range(count):
                up, down = self._rates(mesh, start, first + (k + 0.5) * h / count) * (h / count)
                mass = dgtsv(-up[:-1], 1 + up + down, -down[1:], mass)[3]
            logarithms.append(np.log(mass.clip(min=1e-300) / widths))
        # Where the two runs differ by much, as ahead of a front, the difference is no estimate of the error.
        correction = (logarithms[1] - logarithms[0]).clip(-1, 1)
        new = Density(mesh, logarithms[1] + correction - mesh.log_volume)
        new.log_mass = 0.0  # The chain loses nothing; its nodes are only summed by another rule.
        return new, math.sqrt(new.mass @ correction**2)

    def _rates(self, mesh: Mesh, mass: Array, t: float) -> Array:
        """The rates `(2, n)` of moving up and down."""
        drift, variance = self._local_coefficients(mesh, t)
        undefined = ~np.isfinite(drift + variance)
        if mass[undefined].sum() > 1e-6:
            raise misfit(t, "the drift or the noise is not finite for some paths")
        drift[undefined] = variance[undefined] = 0
        gaps = np.diff(mesh.axes[0])
        left, right = np.append(0.0, gaps), np.append(gaps, 0.0)
        raised = np.maximum(variance, np.maximum(drift * left, -drift * right))
        raised[[0, -1]] = variance[[0, -1]]
        if mass @ (raised - variance) > MAX_ADDED_NOISE * (mass @ variance):
            raise misfit(
                t, "the noise is too weak against the drift for a grid with bounds or sharp edges", OtherSchemeError
            )
        rates = np.array([raised / right + drift, raised / left - drift]) / (left + right)
        rates[0, -1] = rates[1, 0] = 0
        return rates.clip(min=0)
