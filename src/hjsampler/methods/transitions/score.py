"""Learned backward transitions, for processes whose reversed drift is too unstable to follow."""

import bisect
import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.methods.learned.base import Trained
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.nn.backward import BackwardNetwork, KnotSummary, Moment
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.mixture import NetworkMixture
from hjsampler.numerics import seeded

# Each component has a full covariance, whose size grows with the square of the dimension.
MAX_DIM = 8
NODES = 13  # at which the moments are tabulated in each interval
# A box around simulated states is widened by this share of its width, which makes it about 5 sds for a Gaussian.
MARGIN = 0.1
TABLES = ("times", "means", "variances", "corners", "evidence")


@dataclass(frozen=True)
class Units:
    """The network sees `(y - origin) / unit`, and times over `longest`, the length of the longest interval.

    Attributes:
        low, high: The corners of a box around the simulated paths.
    """

    origin: Tensor
    unit: Tensor
    low: Tensor
    high: Tensor
    longest: float

    @classmethod
    def of(cls, states: Tensor, longest: float) -> Self:
        """From simulated states `(n, dim)`."""
        low, high = states.aminmax(dim=0)
        constant, margin = low == high, (high - low) / 4
        origin, unit = torch.where(constant, low, states.mean(0)), torch.where(constant, 1.0, states.std(0))
        return cls(origin, unit, low - margin, high + margin, longest)

    @classmethod
    def restore(cls, state: dict[str, Any], dim: int) -> Self:
        origin, unit, low, high = (checks.shaped(state[key], key, dim) for key in ("origin", "unit", "low", "high"))
        return cls(origin, unit, low, high, checks.positive(state["longest"], "longest"))

    def standard(self, y: Tensor) -> Tensor:
        return ((y - self.origin.to(y)) / self.unit.to(y)).float()

    def natural(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.origin.to(x.device, dtype) + self.unit.to(x.device, dtype) * x


class Knots(NamedTuple):
    """The knots of each series, and what the network reads at them.

    Attributes:
        times: Float64 `(series, knot)`, ascending. Those of short series are padded with infinity.
        rows: Shape `(series, knot, features)`.
    """

    times: Tensor
    rows: Tensor


def folded_log_prob(mixture: NetworkMixture, x: Tensor, walls: tuple[Tensor, Tensor] | None) -> Tensor:
    """The log density of draws that are reflected at `walls`: that of `x`, plus those of its mirror images.

    Only single reflections count, at the nearer wall of each coordinate. Training puts no mass in the other images.
    """
    if walls is None:
        return mixture.log_prob(x)
    low, high = walls
    mirrored = (2 * torch.where(x - low < high - x, low, high) - x).clamp(-1e4, 1e4)
    flips = torch.eye(len(low) + 1, len(low), dtype=torch.bool, device=x.device)
    return torch.stack([mixture.log_prob(torch.where(flip, mirrored, x)) for flip in flips]).logsumexp(0)


class TransitionScore(Trained[BackwardNetwork]):
    """Its paths come from the network's steps and bridges, and its score from the network's marginal."""

    units: Units
    drives_sampling = False

    @property
    @abstractmethod
    def knots(self) -> Knots: ...

    @abstractmethod
    def moment(self, knot: Tensor, elapsed: Tensor) -> Moment:
        """At the times `elapsed` `(group,)` after the knots with the indices `knot` `(group,)`."""

    def fixed_features(self) -> Tensor | None:
        """What the network reads of the parameters if none is unknown, `(1, 1, any)`; None if it reads none."""
        return None

    def support(self, knot: int) -> Tensor | None:
        """The corners `(2, dim)` of a box that holds the states at a knot, in the network's units, if one is known."""
        return None

    def walls(self, device: torch.device) -> tuple[Tensor, Tensor] | None:
        """The bounds in the network's units."""
        if (bounds := self.problem.bounds) is None:
            return None
        return self.units.standard(bounds.low).to(device), self.units.standard(bounds.high).to(device)

    @cached_property
    def summaries(self) -> Tensor:
        """Shape `(series, knot, size)`."""
        with torch.no_grad():
            return torch.cat([self.network.summary(rows) for rows in self.knots.rows.split(1024)])

    def with_network(self, network: BackwardNetwork) -> Self:
        other = super().with_network(network)
        vars(other).pop("summaries", None)
        return other

    def latest(self, t: float) -> tuple[Tensor, Moment]:
        """For each series, the summary `(series, 1, size)` of what was measured up to and at `t`, and that moment."""
        times = self.knots.times[:, : self.summaries.shape[1]]
        series, knot = torch.arange(len(times)), (times <= t).sum(1) - 1
        return self.summaries[series, knot, None], self.moment(knot, t - times[series, knot])

    def marginal(self, t: float) -> NetworkMixture:
        """The law at `t` for each series, in the network's units: a mixture of shape `(series, 1)`."""
        return self.network.marginal(*self.latest(t), self.fixed_features())

    def at(self, t: float, like: Tensor) -> Field:
        self.problem.require_plain("score(y, t)")
        mixture, walls = NetworkMixture(*(part.to(like) for part in self.marginal(t))), self.walls(like.device)
        origin, unit = self.units.origin.to(like), self.units.unit.to(like)

        def score(y: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                x = ((y.detach() - origin) / unit)[None].clone().requires_grad_()
                return torch.autograd.grad(folded_log_prob(mixture, x, walls).sum(), x)[0][0] / unit

        return score

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.units.low, self.units.high

    def state(self) -> dict[str, Any]:
        return {**super().state(), "units": vars(self.units).copy()}


def chebyshev_shares() -> Tensor:
    """`NODES` points from 0 to 1, at which polynomial interpolation is stable."""
    return torch.linspace(0, math.pi / 2, NODES, dtype=torch.float64).sin().square()


def _chebyshev_basis(shares: Tensor) -> Tensor:
    return torch.cos(torch.acos((2 * shares - 1).clamp(-1, 1))[..., None] * torch.arange(NODES, device=shares.device))


class BackwardScore(TransitionScore):
    """For one problem, with or without data.

    Args:
        times: The knots, from the start to the end.
        means, variances: Of the filtered states in the network's units, `(interval, NODES, dim)`.
        corners: Of the filtered states at the start of each interval, `(interval, 2, dim)`.
        evidence: The particle filter's log evidence after each measurement time.
    """

    method = "backward"

    def __init__(
        self,
        problem: Problem,
        settings: NetworkSettings,
        seed: int,
        units: Units,
        times: Any,
        means: Any,
        variances: Any,
        corners: Any,
        evidence: list[float],
    ) -> None:
        self.problem, self.units, self.evidence = problem, units, [float(value) for value in evidence]
        self.times = checks.shaped(times, "times", None)
        shape = len(self.times) - 1, NODES, problem.dim
        self.means = checks.shaped(means, "means", *shape)
        self.variances = checks.shaped(variances, "variances", *shape)
        self.corners = checks.shaped(corners, "corners", shape[0], 2, problem.dim)
        self.singular_start = bool((self.variances[0, 0] == 0).any())
        tables = torch.cat([self.means, self.variances], -1)
        self._coefficients = torch.linalg.solve(_chebyshev_basis(chebyshev_shares()), tables)
        with seeded(seed):
            self.network = BackwardNetwork(settings, KnotSummary(shape[0]), problem.dim).float()

    @property
    def knots(self) -> Knots:
        return Knots(self.times[None], torch.zeros(1, len(self.times), 0, dtype=torch.float32))

    def moment(self, knot: Tensor, elapsed: Tensor) -> Moment:
        basis = _chebyshev_basis(elapsed / self.times.diff()[knot])
        mean, variance = (basis[:, None] @ self._coefficients[knot]).chunk(2, -1)
        # The polynomial may dip below the tabulated variances, and so below 0 after a known start.
        floor = self.variances[knot, 1:].amin(1, keepdim=True) / 100
        variance = torch.where(elapsed[:, None, None] > 0, variance.maximum(floor), self.variances[knot, :1])
        return Moment((elapsed / self.units.longest).float()[:, None, None], mean.float(), variance.sqrt().float())

    def support(self, knot: int) -> Tensor:
        low, high = self.corners[knot].float()
        margin = MARGIN * (high - low) + 1e-4  # the second term is for rounding at a known state
        return torch.stack([low - margin, high + margin])

    def at(self, t: float, like: Tensor) -> Field:
        score = super().at(t, like)
        # No interval follows a measurement at the very end, so the network has not seen that one.
        last = self.problem.measurements.get(t) if t == self.problem.end else None
        return score if last is None else lambda y: score(y) + last.gradient(y)

    def log_evidence(self, t: float) -> float | None:
        measured = bisect.bisect_right(list(self.problem.measurements), t)
        return [0.0, *self.evidence][measured] if self.problem.data else None

    def state(self) -> dict[str, Any]:
        return {**super().state(), **{key: getattr(self, key) for key in TABLES}}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Self:
        tables = (state[key] for key in TABLES)
        units = Units.restore(state["units"], problem.dim)
        return cls(problem, NetworkSettings(**state["network"]), 0, units, *tables).loaded(state)
