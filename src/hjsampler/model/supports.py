"""Where the values of a torch distribution lie, and a way to reach them from the real line."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

# The laws that `place` reaches from standard normal numbers.
STANDARDISED = (distributions.Normal, distributions.LogNormal, distributions.Uniform)


def between(low: Any, high: Any) -> constraints.Constraint:
    """The constraint with these ends, which may be infinite."""
    has_low, has_high = (bool(torch.as_tensor(end).isfinite().all()) for end in (low, high))
    if has_low and has_high:
        return constraints.interval(low, high)
    return constraints.greater_than(low) if has_low else constraints.less_than(high) if has_high else constraints.real


def _ends(law: Any) -> tuple[Tensor, Tensor]:
    """The float64 ends of the values of a law of single numbers."""
    if isinstance(law, distributions.MixtureSameFamily):
        low, high = (end.expand(law.component_distribution.batch_shape) for end in _ends(law.component_distribution))
        return low.amin(-1), high.amax(-1)
    if type(law) is distributions.TransformedDistribution:
        low, high = _ends(law.base_dist)
        for transform in law.transforms:
            low, high = transform(low), transform(high)
        return low.minimum(high), low.maximum(high)
    stated = getattr(law.support, "lower_bound", -math.inf), getattr(law.support, "upper_bound", math.inf)
    return torch.as_tensor(stated[0]).double(), torch.as_tensor(stated[1]).double()


class _Confined(Distribution):
    """`law`, with a `support` that holds just its values."""

    def __init__(self, law: Any, support: constraints.Constraint) -> None:
        self.law, self._support = _unvalidated(law), support
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.law.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.law.log_prob(value).nan_to_num(-math.inf, math.inf, -math.inf)


def _unvalidated(law: Any) -> Any:
    """A copy that does not raise when rounding takes a value past an end."""
    other = copy.copy(law)
    other._validate_args = False
    for part in ("base_dist", "_component_distribution", "_dirichlet"):
        if hasattr(law, part):
            setattr(other, part, _unvalidated(getattr(law, part)))
    return other


def with_exact_support(law: Distribution) -> Distribution:
    """torch gives a transformed law the range of its last transform, so that exp(uniform) claims all of (0, inf)."""
    is_composed = type(law) in (distributions.TransformedDistribution, distributions.MixtureSameFamily)
    base: Any = getattr(law, "base_dist", law)
    if not is_composed or law.event_shape or base.support.is_discrete:
        return law
    low, high = _ends(law)
    return law if low.isnan().any() or high.isnan().any() else _Confined(law, between(low, high))


class Placed(NamedTuple):
    """Values of a law, the real numbers that stand for them, and the log density of those. All have one shape."""

    value: Tensor
    free: Tensor
    log_density: Tensor


def place(law: Any, free: Tensor | None) -> Placed:
    """The values of a continuous `law` that the real numbers `free` stand for. With None, they are drawn.

    For a normal, a lognormal and a uniform law the numbers are standard normal, which serves also where the law
    shrinks to a point. For any other they are the logarithm or the logit of the value.
    """
    if isinstance(law, STANDARDISED):
        z = torch.randn(law.batch_shape, dtype=torch.float64) if free is None else free
        if isinstance(law, distributions.Uniform):
            value = law.low + (law.high - law.low) * torch.special.ndtr(z)
        else:
            value = law.loc + law.scale * z
        return Placed(value.exp() if isinstance(law, distributions.LogNormal) else value, z, standard_log_density(z))
    law = _unvalidated(with_exact_support(law))
    to_support = distributions.biject_to(law.support)
    free = to_support.inv(law.sample().double()) if free is None else free
    value = to_support(free)
    return Placed(value, free, law.log_prob(value) + to_support.log_abs_det_jacobian(free, value))


def standard_log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(2 * math.pi))
