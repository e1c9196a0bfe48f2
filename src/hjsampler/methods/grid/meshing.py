"""Chooses the frame, the domain and the nodes on which the next density will lie."""

from collections.abc import Callable

import numpy as np

from hjsampler.methods.grid.density import DEPTH, Array, Density, Mesh, along, apply, widened

# By dimension: the spacing in units of the local width of the density, and the most nodes on an axis.
SPACING = {1: 0.04, 2: 0.13}
MAX_NODES = {1: 1500, 2: 180}
MIN_NODES = 24  # along an axis, which even a Gaussian needs from tail to tail
GRADING = 0.2  # how fast the spacing may grow from one cell to the next
FINEST = 1e-8  # in sds; on finer cells, rounding would swamp the curvature
MAX_REFITS = 60  # ends the search for a mesh if successive ones never agree


class CollapseError(ArithmeticError):
    """The density has become too thin for floating point. Its argument is the covariance."""


def whitening(centre: Array, covariance: Array, near: Array) -> Array:
    """The root of `covariance` that is closest to the basis `near`, so that the axes turn with the flow."""
    std = np.sqrt(covariance.diagonal())
    spread = std > np.maximum(1e-13 * np.abs(centre), 1e-140)
    if not spread.all() or np.linalg.det(correlation := covariance / std / std[:, None]) < 1e-12:
        raise CollapseError(covariance * spread * spread[:, None])
    factor = np.linalg.cholesky(correlation)
    left, _, right = np.linalg.svd(np.linalg.solve(factor, near / std[:, None]))
    return std[:, None] * (factor @ left @ right)


def _refitted(density: Density) -> Mesh:
    """A better mesh for `density` itself."""
    old = density.mesh
    # Moments of the squared density exist however heavy the tails. For a Gaussian they are half its own.
    weights = (density.mass * np.exp(-density.depth)).ravel()
    weights /= weights.sum()
    u = old.local_nodes().reshape(old.dim, -1)
    mean = u @ weights
    centred = old.basis @ (u - mean[:, None])
    centre = old.to_state(mean)
    # A peak that one node holds alone is still as wide as a part of its cell.
    gaps = np.array(np.meshgrid(*map(np.gradient, old.axes), indexing="ij")).reshape(old.dim, -1)
    cell = old.basis * (gaps @ weights) / 8
    frame = Mesh(centre, whitening(centre, 2 * (centred * weights) @ centred.T + cell @ cell.T, old.basis), ())
    return _laid_out(frame, density, old.nodes(), np.zeros((old.dim, 1, *density.mass.shape)))


def advanced(density: Density, moved: Array, noise: Array) -> Mesh:
    """A mesh for `density` after a step. Its frame moves like a Gaussian under the best linear fit to the step.

    Args:
        moved: Where the drift takes each node, `(dim, ...)`; NaN for one that is lost.
        noise: What is added there, as a root `(dim, m, ...)` of its covariance.
    """
    old = density.mesh
    noise = np.nan_to_num(np.broadcast_to(noise, (*noise.shape[:2], *moved.shape[1:])), posinf=0, neginf=0)
    known = np.isfinite(moved).all(0)
    u, shifts, roots = old.local_nodes()[:, known], (moved - old.nodes())[:, known], noise[:, :, known]
    weights = density.mass[known] / np.square(1 + np.square(u).sum(0) / 400)  # heavy tails must not steer
    weights /= weights.sum()
    terms = np.concatenate([np.ones_like(u[:1]), u])
    line = np.linalg.solve((terms * weights) @ terms.T, (terms * weights) @ shifts.T).T
    centre, basis = old.centre + line[:, 0], old.basis + line[:, 1:]
    covariance = basis @ basis.T + np.tensordot(roots * weights, roots, ((1, 2), (1, 2)))
    return _laid_out(Mesh(centre, whitening(centre, covariance, basis), ()), density, moved, noise)


def _laid_out(frame: Mesh, density: Density, moved: Array, noise: Array) -> Mesh:
    """Axes in `frame` that cover the moved nodes, and are finest where the density is sharpest."""
    dim, known = density.mesh.dim, np.isfinite(moved).all(0)
    alive = (density.depth < DEPTH) & known
    kept = widened(alive) & known
    local, noise = frame.to_local(moved), apply(frame.inverse, noise)
    reach = np.sqrt(np.square(noise).sum(1))
    lows, highs = (local - 2 * reach)[:, kept].min(1), (local + 2 * reach)[:, kept].max(1)
    # Detail much finer than the weakest direction of a step's noise is an artefact of the step.
    if dim == 1 or noise.shape[1] == 1:
        weakest = reach[0] * (dim == 1)
    else:
        weakest = np.abs(noise[0, 0] * noise[1, 1] - noise[0, 1] * noise[1, 0]) / (np.hypot(*reach) + 1e-300)
    # Tails count for less than the bulk, but for far more than their probability.
    interest = np.where(kept, np.exp(-0.12 * np.minimum(density.depth, 2 * DEPTH)), 0.0)
    axes = []
    for axis, x in enumerate(density.mesh.axes):
        others = tuple(k for k in range(dim) if k != axis)
        used = kept.any(others)
        places = (np.where(kept, local[axis], 0.0) * interest).sum(others)[used] / interest.sum(others)[used]
        # A cliff is infinitely sharp, and is approached a little at a time.
        wanted = np.minimum(density.sharpness[axis], along(1 / np.gradient(x), axis, dim)) * interest * alive
        wanted = np.minimum(wanted, 4 * SPACING[dim] / weakest).max(others)[used]
        axes.append(_axis(np.sort(places), wanted, lows[axis], highs[axis], dim))
    return Mesh(frame.centre, frame.basis, tuple(axes))


def _axis(places: Array, sharpness: Array, low: float, high: float, dim: int) -> Array:
    """Nodes from `low` to `high`, closest where `sharpness` (one over a length, given at `places`) is high."""
    x = np.unique(np.concatenate([places, np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 64))]))
    sharpness = np.interp(x, places, sharpness, left=0, right=0)
    gaps = np.maximum(SPACING[dim] / np.maximum(sharpness, 0.3 / np.hypot(1, x / 4)), FINEST)
    return graded_nodes(x, gaps, GRADING, MAX_NODES[dim])


def graded_nodes(x: Array, gaps: Array, grading: float, most: int) -> Array:
    """Nodes across `x` that are at most `gaps` apart there, with gaps that change no faster than `grading`."""
    rising = np.minimum.accumulate(gaps - grading * x) + grading * x
    falling = np.minimum.accumulate((gaps + grading * x)[::-1])[::-1] - grading * x
    gaps = np.minimum(rising, falling).clip(min=gaps.min())
    count = np.concatenate([[0], np.cumsum(2 * (x[1:] - x[:-1]) / (gaps[1:] + gaps[:-1]))])
    return np.interp(np.linspace(0, count[-1], int(np.clip(count[-1], MIN_NODES, most))), count, x)


def fit(log_density: Callable[[Array], Array], mesh: Mesh) -> Density:
    """Tabulate a function of states in a frame that follows it."""
    return settled(log_density, mesh, covering, _refitted)


def settled(
    log_density: Callable[[Array], Array],
    mesh: Mesh,
    wider: Callable[[Density], Mesh | None],
    better: Callable[[Density], Mesh],
) -> Density:
    """Tabulate a function of states, changing `mesh` until none is `wider` and the integral settles."""
    density, agreements = Density(mesh, log_density(mesh.nodes())), 0
    for _ in range(MAX_REFITS):
        extended = wider(density)
        mesh = extended or better(density)
        before, density = density.log_mass, Density(mesh, log_density(mesh.nodes()))
        agreements = agreements + 1 if extended is None and abs(density.log_mass - before) < 2e-4 else 0
        if agreements == 2:
            break
    return density


def covering(density: Density) -> Mesh | None:
    """A mesh with more nodes beyond each end that cuts the density off, or None when no end does."""
    old, axes = density.mesh, []
    for axis, x in enumerate(old.axes):
        more = np.geomspace(1e-3, 0.5, 16) * (x[-1] - x[0])
        low, high = (density.depth.take(end, axis).min() < DEPTH - 4 for end in (0, -1))
        axes.append(np.concatenate([x[0] - more[::-1] if low else [], x, x[-1] + more if high else []]))
    return Mesh(old.centre, old.basis, tuple(axes)) if sum(map(len, axes)) > sum(map(len, old.axes)) else None
