"""Reads the score off the snapshots of the density."""

import bisect
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hjsampler.errors import MisfitError
from hjsampler.methods.grid.chain import BirthDeathScheme
from hjsampler.methods.grid.density import DEPTH, Density, Mesh, derivatives
from hjsampler.methods.grid.evolution import MAX_STEPS, Evolution, Snapshot
from hjsampler.methods.grid.initial import initial_density
from hjsampler.methods.grid.scheme import OtherSchemeError
from hjsampler.methods.grid.transport import TransportScheme
from hjsampler.methods.lattice import LatticeSolution
from hjsampler.methods.lattice.master import MAX_WORK
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded, stencil, torch_defaults
from hjsampler.solution import Score, Solution

# Below this depth the log density is flattened, so that a node of no density does not fling paths away.
FLATTENED = 80.0


class GridScore(Score):
    """Between two snapshots, the frame is interpolated by cubics in time, and the score in that frame linearly."""

    method = "grid"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if not isinstance(problem.process, SDE):
            return LatticeSolution.misfit(problem)
        if problem.dim > 2:
            return f"it solves an SDE in one or two dimensions, and this one has {problem.dim}"
        return None

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> Solution:
        """The grid of a jump process is its lattice."""
        return cls(problem) if isinstance(problem.process, SDE) else LatticeSolution(problem)

    @classmethod
    def if_quick(cls, problem: Problem) -> Solution:
        """The same, but it gives up where it would take several times as long as simulated particles."""
        if not isinstance(problem.process, SDE):
            return LatticeSolution(problem, MAX_WORK / 20 if problem.data else MAX_WORK)
        return cls(problem, min(2000 + 100 * len(problem.edges), MAX_STEPS))

    def __init__(self, problem: Problem, max_steps: int = MAX_STEPS) -> None:
        self.problem = problem
        # Far tails overflow and leave the domain of users' functions. Such nodes count as having no density.
        with seeded(0), torch.no_grad(), np.errstate(all="ignore"):
            prior, self.singular_start = initial_density(problem)
            self._evolution = _evolved(problem, prior, max_steps)
        self._times = [[snapshot.t for snapshot in segment] for segment in self._evolution.segments]

    def _locate(self, t: float) -> tuple[int, int]:
        """The segment of `t`, and its last snapshot that is not later."""
        j = max(bisect.bisect_right(self._evolution.edges, t) - 1, 0)
        return j, max(bisect.bisect_right(self._times[j], t) - 1, 0)

    def log_evidence(self, t: float) -> float | None:
        return self._evolution.evidence[self._locate(t)[0]] if self.problem.data else None

    @torch_defaults()
    def draw_marginal(self, n: int, t: float) -> Tensor:
        j, k = self._locate(t)
        snapshot, bounds = self._evolution.segments[j][k], self.problem.bounds
        with torch.no_grad(), np.errstate(all="ignore"):
            density = snapshot.density()
            draws = (self._evolution.scheme.step(density, snapshot.t, t) if t > snapshot.t else density).draw(n)
        return bounds.reflect(draws) if bounds else draws

    def at(self, t: float, like: Tensor) -> Field:
        j, k = self._locate(t)
        segment, moving = self._evolution.segments[j], self._evolution.scheme.moving
        near, weights = stencil(self._times[j], t)
        origin = segment[k].mesh.centre
        shift = np.tensordot(weights.numpy(), [s.mesh.centre - origin for s in segment[near]], 1)
        basis = np.tensordot(weights.numpy(), [s.mesh.basis for s in segment[near]], 1)
        centre = torch.from_numpy(origin + shift)[:, None].to(like)
        whiten = torch.from_numpy(Mesh(origin, basis, ()).inverse).to(like)
        # A density with a jump has no score at the jump. One step later it has, and is otherwise the same.
        if k == 0 and len(segment) > 1 and not moving and segment[0].density().edge_depth() < DEPTH / 2:
            k = 1
        before = _table(segment[k], like.dtype, like.device)
        if t <= segment[k].t or k + 1 == len(segment):
            return lambda y: (whiten.T @ before(whiten @ (y.T - centre))).T
        after = _table(segment[k + 1], like.dtype, like.device)
        share = (t - segment[k].t) / (segment[k + 1].t - segment[k].t)

        def score(y: Tensor) -> Tensor:
            u = whiten @ (y.T - centre)
            return (whiten.T @ torch.lerp(before(u), after(u), share)).T

        return score


def _evolved(problem: Problem, prior: Density, max_steps: int) -> Evolution:
    """By the scheme that suits the problem best or, in one dimension, by the other if that one refuses."""
    if problem.dim > 1:
        return Evolution(TransportScheme(problem), prior, max_steps)
    first, second = TransportScheme(problem), BirthDeathScheme(problem)
    best, other = (second, first) if problem.bounds else (first, second)
    try:
        return Evolution(best, prior, max_steps)
    except OtherSchemeError as refusal:
        try:
            return Evolution(other, prior, max_steps)
        except MisfitError:
            raise refusal from None


@lru_cache(maxsize=8)
def _table(snapshot: Snapshot, dtype: torch.dtype, device: torch.device) -> Field:
    """The score in local coordinates, `(dim, batch)` in and out. Beyond the grid it points inward like a Gaussian's."""
    depth = snapshot.values.max() - snapshot.values
    depth = np.minimum(depth, FLATTENED) + 10 * np.log1p(np.maximum(depth - FLATTENED, 0) / 10)
    axes, like = snapshot.mesh.axes, torch.empty(0, dtype=dtype, device=device)
    slopes = np.array([derivatives(-depth, x, axis)[0] for axis, x in enumerate(axes)])
    for axis, slope in enumerate(slopes):
        slope, in_tail = slope.swapaxes(0, axis), depth.swapaxes(0, axis) > DEPTH / 2
        # An end that is not in the tail is a bound, toward which the density may well rise.
        slope[0] = np.where(in_tail[0], np.maximum(slope[0], 0), slope[0])
        slope[-1] = np.where(in_tail[-1], np.minimum(slope[-1], 0), slope[-1])
    table = torch.from_numpy(slopes).reshape(1, len(axes), -1, len(axes[-1])).to(like)
    lows, highs = (like.new_tensor([[x[end]] for x in axes]) for end in (0, -1))
    cells = [(like.new_tensor(x[:-1]), like.new_tensor(1 / np.diff(x))) for x in axes]

    def look_up(u: Tensor) -> Tensor:
        near = u.clamp(lows, highs)
        places = u.new_zeros(2, u.shape[1])  # from -1 to 1, with the last axis first
        for axis, (starts, scales) in enumerate(cells):
            cell = torch.searchsorted(starts[1:], near[axis].contiguous())
            within = ((near[axis] - starts[cell]) * scales[cell]).clamp(0, 1)
            places[len(cells) - 1 - axis] = (within + cell) * (2 / len(starts)) - 1
        inside = grid_sample(table, places.T[None, None], padding_mode="border", align_corners=True)[0, :, 0]
        return inside + (near - u)

    return look_up


misfit = GridScore.misfit  # its name in earlier releases
