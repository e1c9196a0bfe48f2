"""Priors on separate points, for jump processes."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, distributions

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.labels import Labels, labels_of
from hjsampler.model.priors.base import Prior, checked_weights, pick_components
from hjsampler.model.priors.draws import Draws
from hjsampler.model.priors.foreign import FunctionPrior, TorchPrior
from hjsampler.model.priors.gaussian import GaussianMixture
from hjsampler.model.priors.start import StartPrior
from hjsampler.numerics import seeded, torch_defaults

MAX_POINTS = 5_000_000  # which take 40 MB for each coordinate
# An endless law is cut where its weights fall below this, to the power 1 / dim.
SMALLEST_WEIGHT = 1e-48
COUNTED_DRAWS = 1_000_000  # show a value whose chance is a few in a million
RANGE_DRAWS = 100_000  # they show where the mass of a law of counts lies


class Points(Prior):
    """`points` `(k, dim)`, or `(k,)` in one dimension, with `weights` `(k,)`; equal ones by default.

    Attributes:
        lost_mass: What an endless law lost when it was cut to these points.
    """

    lost_mass = 0.0

    @torch_defaults()
    def __init__(self, points: Any, weights: Any = None) -> None:
        self.labels = labels_of(points) if getattr(points, "ndim", 2) > 1 else None
        points = checks.array(points, "points", names=self.labels)
        self.points = checks.shaped(points[:, None] if points.ndim == 1 else points, "points", None, None)
        self.weights = checked_weights(weights, len(self.points))
        self.dim = self.points.shape[1]

    @torch_defaults()
    def sample(self, n: int) -> Tensor:
        return self.points[pick_components(self.weights, n)]

    def marginal(self, coordinates: list[int]) -> Prior:
        other = Points(self.points[:, coordinates], self.weights)
        other.lost_mass = self.lost_mass
        return other

    def spec(self) -> dict[str, Any]:
        return {"kind": "points", "points": self.points, "weights": self.weights}


class _Independent(Points):
    """Independent coordinates, each given by its values and their probabilities."""

    @torch_defaults()
    def __init__(self, laws: Sequence[tuple[Tensor, Tensor]], labels: Labels | None = None) -> None:
        cut = SMALLEST_WEIGHT ** (1 / len(laws))
        values = [points[weights > cut] for points, weights in laws]
        _check_count(math.prod(map(len, values)))
        product = reduce(torch.kron, [weights[weights > cut] for _, weights in laws])
        super().__init__(torch.cartesian_prod(*values), product)
        self.labels = labels
        self.lost_mass = sum(float(weights[weights <= cut].sum()) for _, weights in laws)


class DiscreteUniform(_Independent):
    """Equal weights on `low, low + step, ..., high` in each coordinate, both ends included.

    Args:
        low, high, step: Shape `(dim,)`. One `step` may serve all coordinates.
    """

    @torch_defaults()
    def __init__(self, low: Any, high: Any, step: Any = 1.0) -> None:
        labels = labels_of(low, high, step)
        low = checks.shaped(low, "low", None, names=labels)
        high, step = checks.shaped(high, "high", len(low), names=labels), _steps(step, len(low), labels)
        gaps = (high - low) / step
        if (gaps < 0).any() or ((gaps - gaps.round()).abs() > 1e-6 * (1 + gaps)).any():
            raise InputError(f"high must be low plus a whole number of steps, but it is {gaps.tolist()} steps away.")
        _check_count(float((gaps + 1).prod()))
        ranges = [torch.arange(round(gap) + 1, dtype=torch.float64) for gap in gaps.tolist()]
        super().__init__([(low[i] + step[i] * k, torch.ones_like(k) / len(k)) for i, k in enumerate(ranges)], labels)


class Poisson(_Independent):
    """`step` times a Poisson count in each coordinate, such that the mean is `mean`.

        Y_i / step_i ~ Poisson(mean_i / step_i)

    Args:
        mean, step: Shape `(dim,)`. One `step` may serve all coordinates.
    """

    @torch_defaults()
    def __init__(self, mean: Any, step: Any = 1.0) -> None:
        labels = labels_of(mean, step)
        mean = checks.shaped(mean, "mean", None, names=labels)
        if (mean < 0).any():
            raise InputError(f"The mean of a Poisson prior must not be negative, but is {mean.tolist()}.")
        laws = []
        for size, rate in zip(steps := _steps(step, len(mean), labels), mean / steps, strict=True):
            reach = 16 * math.sqrt(rate) + 60
            counts = _whole_numbers(max(float(rate) - reach, 0), float(rate) + reach)
            laws.append((size * counts, distributions.Poisson(rate).log_prob(counts).exp()))
        super().__init__(laws, labels)


def _steps(step: Any, dim: int, labels: Labels | None) -> Tensor:
    steps = checks.per_coordinate(step, "step", dim, labels)
    checks.positive(steps.min(), "step")
    return steps


def _check_count(count: float) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"The prior's lattice is too large: {count:,.0f} points, and the limit is {MAX_POINTS:,}. "
            "Narrow the prior, or describe such large counts by an SDE."
        )


def _whole_numbers(low: float, high: float) -> Tensor:
    _check_count(high - low)
    return torch.arange(math.floor(low), math.ceil(high) + 1, dtype=torch.float64)


def may_be_discrete(prior: Prior) -> bool:
    """Whether `as_points` can take `prior`. Only its points tell whether they lie on a lattice."""
    if isinstance(prior, GaussianMixture):
        return not prior.covariances.any()
    if isinstance(prior, StartPrior):
        return prior.is_discrete
    if isinstance(prior, TorchPrior) and prior.has_density:
        # A scaled count claims a density that it does not have.
        return isinstance(prior.distribution, distributions.TransformedDistribution)
    return isinstance(prior, Points | Draws | FunctionPrior)


def as_points(prior: Prior) -> Points:
    """The points of a discrete prior and their weights. A point may repeat."""
    if isinstance(prior, Points):
        return prior
    if isinstance(prior, GaussianMixture):
        return Points(prior.means, prior.weights)
    if isinstance(prior, Draws):
        return Points(prior.draws)
    with seeded(0):
        if isinstance(prior, StartPrior):
            return _points_of_start(prior)
        if isinstance(prior, TorchPrior):
            law = prior.distribution
            law = law.base_dist if isinstance(law, distributions.Independent) else law
            if not law.event_shape and not prior.has_density:
                draws = prior.sample(RANGE_DRAWS)
                return _Independent([_coordinate_law(law, draws, i) for i in range(prior.dim)])
        warn(
            f"The prior's probabilities are counted from {COUNTED_DRAWS:,} draws, so its rarest values are missing. "
            "For exact ones, give Points(points, weights)."
        )
        return Points(prior.sample(COUNTED_DRAWS))


def _points_of_start(prior: StartPrior) -> Points:
    """Every combination of the counts that a start draws, with the coordinates that follow from them."""
    random, draws = list(prior.law.start.random), prior.sample(RANGE_DRAWS)
    ranges = [_whole_numbers(*_widened(draws[:, i], 2)) for i in random]
    ranges = [values[values >= 0] for values in ranges]
    _check_count(math.prod(map(len, ranges)))
    counts, log_weights = torch.cartesian_prod(*ranges).reshape(-1, len(random)), []

    def choose(i: int, law: Any) -> Tensor:
        count = counts[:, random.index(i)]
        log_weights.append(law.log_prob(count).where(law.support.check(count), -math.inf))
        return count

    points = prior.law.walk([len(counts)], choose)
    weights = torch.stack(log_weights).sum(0).exp()
    kept = (weights > SMALLEST_WEIGHT) & points.isfinite().all(1)
    result = Points(points[kept], weights[kept])
    result.lost_mass = max(1 - float(weights[kept].sum()) - 1e-9, 0.0)  # the sum itself is good to about 1e-9
    return result


def _widened(draws: Tensor, times: float) -> tuple[float, float]:
    """The range of some counts, with `times` its length and a margin for rare large ones added at each end."""
    low, high = float(draws.min()), float(draws.max())
    reach = times * (high - low) + 60
    return low - reach, high + reach


def _coordinate_law(law: distributions.Distribution, draws: Tensor, i: int) -> tuple[Tensor, Tensor]:
    """The values and probabilities of coordinate `i`, from a batch of laws on the whole numbers."""
    if isinstance(law, distributions.Categorical):
        # Its log_prob lifts a probability of 0 to about 1e-7.
        weights = law.probs.detach().reshape(draws.shape[1], -1)[i].to("cpu", torch.float64)
        return _whole_numbers(0, len(weights) - 1), weights
    values = _whole_numbers(*_widened(draws[:, i], 8)) if law.variance.flatten()[i] > 0 else draws[:1, i].clone()
    y = draws[:1].repeat(len(values), 1)
    y[:, i] = values
    y = y.reshape(len(y), *law.batch_shape).to(law.variance.device)
    support: Any = law.support
    inside = support.check(y).reshape(len(y), -1).all(1)
    weights = law.log_prob(y[inside]).detach().reshape(-1, draws.shape[1])[:, i].to("cpu", torch.float64).exp()
    return values[inside.cpu()], weights
