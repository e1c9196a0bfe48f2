"""The Gaussian part of a learned score, which takes care of units, small noise and the tails.

score(y, t) = -precision (y - mean) + features^T network(features (y - mean), t)
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.methods.learned.fallback import Marginals, held
from hjsampler.model.coefficients import Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.nn.table import build_network
from hjsampler.numerics import inverse, inverse_root, is_singular, stencil
from hjsampler.solvers.transitions import Flow, GaussianTransition


def noise_levels(problem: Problem, ratio: float = 1.8) -> list[float]:
    """The values of eps to train at, each at most `ratio` times the one before."""
    span = problem.process.eps_range
    if span is None:
        return [problem.sde.eps]
    return np.geomspace(*span, max(4, 1 + math.ceil(math.log(span[1] / span[0], ratio)))).tolist()


@dataclass(frozen=True)
class Frame:
    """The whitening at one time: `mean` `(dim,)`, `precision` `(dim, dim)`, `features` `(size, dim)`."""

    mean: Tensor
    precision: Tensor
    features: Tensor


class Whitening(ABC):
    """Frames for all times and noise levels, and the network's clock.

    Attributes:
        knots: Shape `(segment, knot)`: the times of training. The clock ticks evenly from knot to knot.
        levels: The values of eps at which paths are simulated.
        size: The number of the network's inputs.
    """

    kind: str
    singular_start = False

    def __init__(self, problem: Problem, knots: Any) -> None:
        self.problem, self.size, self.levels = problem, problem.dim, noise_levels(problem)
        self.knots = checks.shaped(knots, "knots", len(problem.edges) - 1, None)
        self._knots: list[list[float]] = self.knots.tolist()

    @abstractmethod
    def score(self, segment: int, t: float, eps: float, network: Field, like: Tensor) -> Field:
        """The whole score at one time, around the `network` of that time."""

    def fallback(self, segment: int, t: float, process: SDE, drift: Field, like: Tensor) -> Field:
        """The reversed `drift`, kept from carrying paths away where no simulated path has been."""
        return drift

    def new_network(self, settings: NetworkSettings, seed: int = 0) -> Network:
        return build_network(settings, self.size, len(self.knots), seed)

    def _stencil(self, segment: int, t: float, points: int) -> tuple[slice, Tensor]:
        """The knots near `t` and their weights. The moments have a corner at a break, so none lies across one."""
        knots, breaks = self._knots[segment], self.problem.breaks
        corners = [k for k, knot in enumerate(knots) if knot in breaks] if breaks else []
        first = max((k for k in corners if knots[k] <= t), default=0)
        last = min((k for k in corners if knots[k] > t), default=len(knots) - 1)
        near, weights = stencil(knots[first : last + 1], t, points)
        return slice(first + near.start, first + near.stop), weights

    def extent(self) -> tuple[Tensor, Tensor] | None:
        """The lowest and highest corner of a box that holds all simulated paths, where that is known."""
        return None

    def state(self) -> dict[str, Any]:
        """The kind, and the arguments that rebuild this object."""
        return {"kind": self.kind, "knots": self.knots}

    def context(self, segment: int, t: float, eps: float) -> Tensor:
        knots, span = self._knots[segment], self.problem.process.eps_range
        clock = np.interp(t, knots, np.linspace(0, 1, len(knots)))
        level = math.log(eps / span[0]) / math.log(span[1] / span[0]) if span else 0.5
        return torch.tensor([clock, (t - knots[0]) / (knots[-1] - knots[0]), level, segment], dtype=torch.float32)


class DenseWhitening(Whitening):
    """One whose frames are matrices."""

    @abstractmethod
    def frame(self, segment: int, t: float, eps: float) -> Frame: ...

    def metric(self, frame: Frame, t: float, eps: float) -> Tensor:
        """`M`, the covariance of the features of `frame`."""
        return torch.eye(self.size, dtype=torch.float64)

    def guarded(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The network's `outputs` `(batch, size)`, corrected where they cannot be right."""
        return outputs

    def score(self, segment: int, t: float, eps: float, network: Field, like: Tensor) -> Field:
        frame = self.frame(segment, t, eps)
        mean, stacked = frame.mean[:, None].to(like), torch.cat([frame.features, -frame.precision]).to(like)
        size = len(frame.features)
        back = stacked[:size].T

        def score(y: Tensor) -> Tensor:
            products = stacked @ (y.T - mean)
            inputs = products[:size].T.float()
            learned = self.guarded(inputs, network(inputs)).to(y.dtype)
            return products[size:].addmm_(back, learned.T).T

        return score


class NoWhitening(DenseWhitening):
    """The network is the whole score."""

    kind = "none"

    def frame(self, segment: int, t: float, eps: float) -> Frame:
        eye = torch.eye(self.size, dtype=torch.float64)
        return Frame(0 * eye[0], 0 * eye, eye)


class LinearWhitening(DenseWhitening):
    """Exact moments of a linear SDE whose start is `mean + factor z`, for a white `z` of length `size`.

    All that is not Gaussian comes from `z`, so the features are the linear estimate of `z` from `y`.
    A field of 100 points with 8 random coefficients thus needs a network of 8 inputs.
    """

    kind = "linear"

    def __init__(self, problem: Problem, knots: Any, mean: Any, factor: Any) -> None:
        super().__init__(problem, knots)
        process = problem.process.with_eps(1.0)
        if not isinstance(process, LinearSDE):
            raise InputError("The network was trained on a LinearSDE, but this process is not one.")
        self.mean = checks.shaped(mean, "mean", problem.dim)
        self.factor = checks.shaped(factor, "factor", problem.dim, None)
        self.size = self.factor.shape[1]
        self.covariance = self.factor @ self.factor.T
        self.singular_start = is_singular(self.covariance)
        self._flow = Flow(process, *problem.t_span)

    def transition(self, t: float, eps: float) -> GaussianTransition:
        unit = self._flow.at(t)
        return GaussianTransition(unit.matrix, unit.offset, eps * unit.covariance)

    def frame(self, segment: int, t: float, eps: float) -> Frame:
        moved = self.transition(t, eps)
        factor = moved.matrix @ self.factor
        precision = inverse(torch.addmm(moved.covariance, factor, factor.T))
        return Frame(torch.addmv(moved.offset, moved.matrix, self.mean), precision, factor.T @ precision)

    def metric(self, frame: Frame, t: float, eps: float) -> Tensor:
        return frame.features @ self._flow.at(t).matrix @ self.factor

    def state(self) -> dict[str, Any]:
        return {**super().state(), "mean": self.mean, "factor": self.factor}


class TabulatedWhitening(DenseWhitening):
    """Moments of simulated paths at each of `levels` and `knots`, with cubic interpolation between.

    Attributes:
        reach: The largest length of a whitened state among those paths.
        corners: Their lowest and highest states, `(level, segment, knot, 2, dim)`. Checkpoints of format 1 have none.
    """

    kind = "tabulated"

    def __init__(
        self, problem: Problem, knots: Any, levels: Any, means: Any, covariances: Any, reach: float, corners: Any = None
    ) -> None:
        super().__init__(problem, knots)
        self.reach = checks.positive(reach, "reach")
        self.levels = checks.shaped(levels, "levels", None).tolist()
        shape = (len(self.levels), *self.knots.shape, problem.dim)
        self.means = checks.shaped(means, "means", *shape)
        self.covariances = checks.shaped(covariances, "covariances", *shape, problem.dim)
        self.corners = None if corners is None else checks.shaped(corners, "corners", *shape[:-1], 2, problem.dim)
        self.singular_start = is_singular(self.covariances[0, 0, 0])

    def frame(self, segment: int, t: float, eps: float) -> Frame:
        rows, across = stencil(self.levels, eps)
        # A cubic can leave the positive matrices where the covariance is tiny or turns fast. A line cannot.
        for points in (2,) if t < self._knots[segment][1] else (4, 2):
            columns, along = self._stencil(segment, t, points)
            weights = (across[:, None] * along).flatten()
            covariance = torch.tensordot(weights, self.covariances[rows, segment, columns].flatten(0, 1), 1)
            if points == 2 or torch.linalg.cholesky_ex(covariance).info == 0:
                break
        whiten = inverse_root(covariance)
        return Frame(weights @ self.means[rows, segment, columns].flatten(0, 1), whiten.T @ whiten, whiten)

    def guarded(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """Beyond `reach`, the density must fall at least like `radius^-(size + 1)`.

        Past a heavy tail the network's guess can point outward, and noise that grows with the state then
        carries a path to infinity.
        """
        square = inputs.square().sum(1, keepdim=True)
        excess = ((inputs * outputs).sum(1, keepdim=True) - square + (self.size + 1)).clamp(min=0)
        return outputs - torch.where(square > self.reach**2, excess / square, 0.0) * inputs

    def fallback(self, segment: int, t: float, process: SDE, drift: Field, like: Tensor) -> Field:
        """A linear drift needs none, and noise that grows with the state has tails that are far from Gaussian."""
        if self.corners is None or process.is_affine or process.state_dependent:
            return drift
        (rows, across), (near, along) = stencil(self.levels, process.eps, 2), self._stencil(segment, t, 2)
        tables = self.means, self.covariances.diagonal(dim1=-2, dim2=-1), self.corners
        parts = (torch.tensordot(across, table[rows, segment, near], 1) for table in tables)
        return held(drift, Marginals(self.knots[segment, near], *parts), along, process, t, like)

    def extent(self) -> tuple[Tensor, Tensor]:
        margin = self.reach * self.covariances.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()
        return (self.means - margin).amin((0, 1, 2)), (self.means + margin).amax((0, 1, 2))

    def state(self) -> dict[str, Any]:
        table = {"levels": self.levels, "means": self.means, "covariances": self.covariances}
        return {**super().state(), **table, "reach": self.reach, "corners": self.corners}
