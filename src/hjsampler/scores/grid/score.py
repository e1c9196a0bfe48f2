"""Reads the score off the snapshots of the density."""

import bisect
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded, stencil
from hjsampler.scores.base import Score, Solution
from hjsampler.scores.grid.density import Mesh, derivatives
from hjsampler.scores.grid.evolution import March, Snapshot
from hjsampler.scores.grid.initial import opening
from hjsampler.scores.lattice import LatticeSolution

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

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # Far tails overflow and leave the domain of users' functions. Such nodes count as having no density.
        with seeded(0), torch.no_grad(), np.errstate(all="ignore"):
            density, self.singular_start = opening(problem)
            self._march = March(problem, density)
        self._times = [[snapshot.t for snapshot in segment] for segment in self._march.segments]

    def _locate(self, t: float) -> tuple[int, int]:
        """The segment of `t`, and its last snapshot that is not later."""
        j = max(bisect.bisect_right(self.problem.edges, t) - 1, 0)
        return j, max(bisect.bisect_right(self._times[j], t) - 1, 0)

    def log_evidence(self, t: float) -> float | None:
        return self._march.evidence[self._locate(t)[0]] if self.problem.data else None

    def draw_marginal(self, n: int, t: float) -> Tensor:
        j, k = self._locate(t)
        snapshot, transport = self._march.segments[j][k], self._march.transport
        with torch.no_grad(), np.errstate(all="ignore"):
            density = snapshot.density()
            if t > snapshot.t:
                moved = transport.drifted(density.mesh.nodes(), snapshot.t, t, density.mesh)[0]
                mesh = transport.mesh_after(density, moved, snapshot.t, t)
                density = transport.step(density, mesh, snapshot.t, t)
            return density.draw(n)

    def at(self, t: float, like: Tensor) -> Field:
        j, k = self._locate(t)
        segment = self._march.segments[j]
        near, weights = stencil(self._times[j], t)
        origin = segment[k].mesh.centre
        shift = np.tensordot(weights.numpy(), [s.mesh.centre - origin for s in segment[near]], 1)
        basis = np.tensordot(weights.numpy(), [s.mesh.basis for s in segment[near]], 1)
        centre = torch.from_numpy(origin + shift)[:, None].to(like)
        whiten = torch.from_numpy(Mesh(origin, basis, ()).inverse).to(like)
        before = _table(segment[k], like.dtype, like.device)
        if t <= segment[k].t or k + 1 == len(segment):
            return lambda y: (whiten.T @ before(whiten @ (y.T - centre))).T
        after = _table(segment[k + 1], like.dtype, like.device)
        share = (t - segment[k].t) / (segment[k + 1].t - segment[k].t)

        def score(y: Tensor) -> Tensor:
            u = whiten @ (y.T - centre)
            return (whiten.T @ torch.lerp(before(u), after(u), share)).T

        return score


@lru_cache(maxsize=8)
def _table(snapshot: Snapshot, dtype: torch.dtype, device: torch.device) -> Field:
    """The score in local coordinates, `(dim, batch)` in and out. Beyond the grid it pulls inward like a Gaussian's."""
    depth = snapshot.values.max() - snapshot.values
    depth = np.minimum(depth, FLATTENED) + 10 * np.log1p(np.maximum(depth - FLATTENED, 0) / 10)
    axes, like = snapshot.mesh.axes, torch.empty(0, dtype=dtype, device=device)
    slopes = np.array([derivatives(-depth, x, axis)[0] for axis, x in enumerate(axes)])
    for axis, slope in enumerate(slopes):
        slope = slope.swapaxes(0, axis)
        slope[0], slope[-1] = np.maximum(slope[0], 0), np.minimum(slope[-1], 0)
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
