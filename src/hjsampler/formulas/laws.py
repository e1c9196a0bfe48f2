"""torch's distributions, with log densities that keep their digits at extreme arguments, and with log tails.

`log_tail(limit, lower)` is log P(X <= limit) where the boolean tensor `lower` is true, and log P(X > limit) elsewhere.
It takes any limit, also one outside the support. For counts, the limit is a whole number.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from hjsampler.formulas.special import (
    HALF_LOG_2PI,
    log_beta_kernel,
    log_beta_tail,
    log_gamma_kernel,
    log_gamma_tail,
    log_one_minus_exp,
    stirling_error,
)

# A normal law that is cut more than this many sds above its mean has too little mass left for its quantile function.
FAR_CUT = 10.0
FAR_TAIL = 200.0  # this many sds out, the asymptote of the normal tail is good to 2e-9


def normal_log_tail(z: Tensor, lower: Tensor) -> Tensor:
    """`log_tail` of the standard normal law."""
    z = z.where(lower, -z)
    # torch's log_ndtr has the right value far out, but takes its gradient there from a difference of huge terms.
    far = z.clamp(max=-FAR_TAIL)
    asymptote = -far.square() / 2 - (-far).log() - HALF_LOG_2PI - 1 / far.square()
    return asymptote.where(z < -FAR_TAIL, torch.special.log_ndtr(z.clamp(min=-FAR_TAIL)))


def _certain(happens: Tensor, like: Tensor) -> Tensor:
    """The log of a chance of 1 where it `happens`, and of 0 elsewhere."""
    return like.new_zeros(happens.shape).masked_fill(~happens, -math.inf)


class Normal(distributions.Normal):
    """torch's own squares the sd, which leaves the floats long before the sd does."""

    def log_prob(self, value: Tensor) -> Tensor:
        return -((value - self.loc) / self.scale).square() / 2 - (self.scale.log() + HALF_LOG_2PI)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        return normal_log_tail((limit - self.loc) / self.scale, lower)


class LogNormal(distributions.LogNormal):
    def log_prob(self, value: Tensor) -> Tensor:
        return Normal(self.loc, self.scale, validate_args=False).log_prob(value.log()) - value.log()

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        tail = normal_log_tail((limit.where(limit > 0, 1.0).log() - self.loc) / self.scale, lower)
        return tail.where(limit > 0, _certain(~lower, tail))


class PositiveNormal(Distribution):
    """A normal distribution that is cut at 0."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.positive

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool = False) -> None:
        self.whole = distributions.Normal(loc, scale, validate_args=False)
        super().__init__(self.whole.batch_shape, validate_args=validate_args)

    def _standard(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """How many sds the cut lies above the mean, and how many `value` lies above the cut."""
        return -self.whole.loc / self.whole.scale, value / self.whole.scale

    @staticmethod
    def _log_mills(z: Tensor) -> Tensor:
        """log(P(Z > z) / density at z) for z >= 0. It holds no z^2, so two of them subtract without loss."""
        return (torch.special.erfcx(z.clamp(min=0) / math.sqrt(2)) * math.sqrt(math.pi / 2)).log()

    def log_prob(self, value: Tensor) -> Tensor:
        cut, above = self._standard(value)
        z = (value - self.whole.loc) / self.whole.scale
        with_peak = -z.square() / 2 - HALF_LOG_2PI - torch.special.log_ndtr(-cut.clamp(max=0))
        falling = -above * (cut + above / 2) - self._log_mills(cut)
        return falling.where(cut > 0, with_peak) - self.whole.scale.log()

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        positive = limit.where(limit > 0, self.whole.scale)
        (cut, above), z = self._standard(positive), (positive - self.whole.loc) / self.whole.scale
        log_mass = torch.special.log_ndtr(-cut.clamp(max=0))
        falling = self._log_mills(z) - self._log_mills(cut) - above * (cut + above / 2)
        upper = falling.where(cut > 0, normal_log_tail(z, torch.zeros_like(lower)) - log_mass)
        # The chance below the limit is a difference of two tails. Each case takes the pair that is the smaller.
        to_limit, to_cut = (normal_log_tail(end, torch.ones_like(lower)) for end in (z, cut))
        share = (to_cut - to_limit).where(z < 0, upper).clamp(max=-torch.finfo(z.dtype).tiny)
        difference = log_one_minus_exp(share) + (to_limit - log_mass).where(z < 0, 0.0)
        # Over a sliver the two tails are equal to rounding, and the density is as good as flat.
        is_sliver = above * (1 + cut.abs()) < torch.finfo(z.dtype).eps ** (1 / 3)
        below = (self.log_prob(positive / 2) + positive.log()).where(is_sliver, difference)
        return below.where(lower, upper).where(limit > 0, _certain(~lower, upper))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        loc, scale = self.whole.loc, self.whole.scale
        cut, uniform = -loc / scale, 1 - loc.new_empty(self._extended_shape(sample_shape)).uniform_()
        near = (loc - scale * torch.special.ndtri(uniform * torch.special.log_ndtr(-cut).exp())).abs()
        # Far out, the log of the upper tail is -(rate x + x^2 / 2), with a relative error under 1 / cut^4.
        rate, exponential = (-self._log_mills(cut)).exp(), -uniform.log()
        far = scale * 2 * exponential / (rate + (rate.square() + 2 * exponential).sqrt())
        return far.where(cut > FAR_CUT, near)


class StudentT(distributions.StudentT):
    def log_prob(self, value: Tensor) -> Tensor:
        half, z = self.df / 2, (value - self.loc) / self.scale
        # This is log Gamma(half + 1/2) - log Gamma(half) - log(half) / 2, whose terms cancel as df grows.
        ratio = stirling_error(half + 0.5) - stirling_error(half) + half * (0.5 / half).log1p() - 0.5
        return ratio - HALF_LOG_2PI - self.scale.log() - (half + 0.5) * (z.square() / self.df).log1p()

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        z = (limit - self.loc) / self.scale
        # A limit right at the mean moves by a hair, since the gradient would vanish in z^2.
        z = z + torch.finfo(z.dtype).eps * (z == 0)
        total, yes = self.df + z.square(), torch.ones_like(lower)
        both = log_beta_tail(self.df / 2, z.new_full((), 0.5), self.df / total, z.square() / total, yes)
        outer = both - math.log(2)
        return outer.where((z < 0) == lower, log_one_minus_exp(outer))


class Uniform(distributions.Uniform):
    """Both ends belong to it."""

    def log_prob(self, value: Tensor) -> Tensor:
        return (-(self.high - self.low).log()).where((self.low <= value) & (value <= self.high), -math.inf)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        return _log_share((limit - self.low).where(lower, self.high - limit), self.high - self.low)


class LogUniform(distributions.TransformedDistribution):
    """Its logarithm is uniform, so that each decade between `low` and `high` is as likely as any other."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, low: Tensor, high: Tensor, validate_args: bool = False) -> None:
        self.low, self.high = distributions.utils.broadcast_all(low, high)
        logarithm = distributions.Uniform(self.low.log(), self.high.log(), validate_args=False)
        super().__init__(logarithm, distributions.ExpTransform(), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return super().sample(sample_shape).clamp(self.low, self.high)  # exp(log(low)) may round to below low

    def log_prob(self, value: Tensor) -> Tensor:
        density = -value.log() - (self.high.log() - self.low.log()).log()
        return density.where((self.low <= value) & (value <= self.high), -math.inf)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        logarithm = Uniform(self.low.log(), self.high.log(), validate_args=False)
        return logarithm.log_tail(limit.clamp(min=torch.finfo(limit.dtype).tiny).log(), lower)


def _log_share(part: Tensor, whole: Tensor) -> Tensor:
    return (part.where(part > 0, whole).minimum(whole).log() - whole.log()).where(part > 0, -math.inf)


class Exponential(distributions.Exponential):
    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        upper = -self.rate * limit.where(limit > 0, 1.0)
        return log_one_minus_exp(upper).where(lower, upper).where(limit > 0, _certain(~lower, upper))


class Gamma(distributions.Gamma):
    def log_prob(self, value: Tensor) -> Tensor:
        shape, z = self.concentration, self.rate * value
        # A vague prior puts draws so near 0 that their product with the rate is no float. Nothing cancels there.
        is_tiny = z < torch.finfo(z.dtype).tiny
        near_zero = shape * self.rate.log() + torch.xlogy(shape - 1, value) - shape.lgamma()
        return near_zero.where(is_tiny, log_gamma_kernel(shape, z.masked_fill(is_tiny, 1.0)) - value.log())

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        return log_gamma_tail(self.concentration, self.rate * limit, lower)


class Beta(distributions.Beta):
    def log_prob(self, value: Tensor) -> Tensor:
        a, b, inside = self.concentration1, self.concentration0, (value > 0) & (value < 1)
        x = value.where(inside, 0.5)
        # At an end, the density is finite only if that end's shape is 1, and it is then the other shape.
        own, other = a.where(value <= 0, b), b.where(value <= 0, a)
        at_end = other.log() + torch.xlogy(own.detach() - 1, torch.zeros_like(own))
        return (log_beta_kernel(a, b, x, 1 - x) - x.log() - (-x).log1p()).where(inside, at_end)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        return log_beta_tail(self.concentration1, self.concentration0, limit, 1 - limit, lower)


class Poisson(distributions.Poisson):
    """A mean below 0 counts as 0. The factorial of a count is taken once, and not once for every particle."""

    def __init__(self, mean: Tensor, validate_args: bool = False) -> None:
        super().__init__(mean.clamp(min=0), validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        if (some := value > 0).all():
            return log_gamma_kernel(value, self.rate) - value.log()
        count = value.where(some, 1.0)
        return (log_gamma_kernel(count, self.rate.where(some, 1.0)) - count.log()).where(some, -self.rate)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        tail = log_gamma_tail(limit.clamp(min=0) + 1, self.rate, ~lower)
        return tail.where(limit >= 0, _certain(~lower, tail))


class NegativeBinomial(distributions.NegativeBinomial):
    """By its mean and its shape, with the variance mean + mean^2 / shape. A mean below 0 counts as 0."""

    def __init__(self, mean: Tensor, shape: Tensor, validate_args: bool = False) -> None:
        self.shape, self.expected = shape, mean.clamp(min=0)
        super().__init__(shape, logits=self.expected.log() - shape.log(), validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        shape, mean = self.shape, self.expected
        if (some := value > 0).all():
            return self._of_positive(value, mean)
        return self._of_positive(value.where(some, 1.0), mean.where(some, 1.0)).where(
            some, -shape * (mean / shape).log1p()
        )

    def _of_positive(self, count: Tensor, mean: Tensor) -> Tensor:
        total = mean + self.shape
        return log_beta_kernel(count, self.shape, mean / total, self.shape / total) - count.log()

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        total = self.expected + self.shape
        tail = log_beta_tail(limit.clamp(min=0) + 1, self.shape, self.expected / total, self.shape / total, ~lower)
        return tail.where(limit >= 0, _certain(~lower, tail))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape.expand(self.batch_shape)
        with torch.no_grad():
            return torch.poisson(distributions.Gamma(shape, shape, False).sample(sample_shape) * self.expected)


class Binomial(distributions.Binomial):
    """`p` is cut at 0 and 1, and `n` at 0.

    An `n` that is not whole is rounded at random: 10.25 is 11 with the chance 1/4, and else 10. So the counts are
    whole, their chances add up to 1, their mean is n p, and the likelihood is continuous in `n`.
    """

    def __init__(self, n: Tensor, p: Tensor, validate_args: bool = False) -> None:
        self.n, self.p = n.clamp(min=0), p.clamp(0, 1)
        super().__init__(self.n.ceil(), self.p, validate_args=validate_args)

    def _rounded(self, of_whole: Callable[[Tensor], Tensor]) -> Tensor:
        """The log of a chance, from the function that gives it for a whole `n`."""
        down = self.n.detach().floor()
        share = self.n - down
        if not (share > 0).any():
            return of_whole(down)
        # The floor stands for a chance of 0, and keeps NaN out of the gradient.
        lowest = torch.finfo(share.dtype).min / 4
        rounded_down = of_whole(down).clamp(min=lowest) + (-share).log1p()
        rounded_up = of_whole(down + 1).clamp(min=lowest) + share.where(share > 0, 1.0).log()
        total = rounded_down.logaddexp(rounded_up.where(share > 0, lowest))
        return total.where(total > lowest / 2, -math.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        def of_whole(n: Tensor) -> Tensor:
            inner, others = (value > 0) & (value < n), n - value
            hits, misses, p = value.where(value > 0, 1.0), others.where(others > 0, 1.0), self.p.where(inner, 0.5)
            between = log_beta_kernel(hits, misses, p, 1 - p) + (1 / hits + 1 / misses).log()
            every = value * self.p.where(value > 0, 1.0).log()
            none = n * (-self.p.where((value == 0) & (n > 0), 0.0)).log1p()
            return between.where(inner, every + none).where(others >= 0, -math.inf)

        return self._rounded(of_whole)

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        def of_whole(n: Tensor) -> Tensor:
            tail = log_beta_tail(limit.clamp(min=0) + 1, (n - limit).clamp(min=1), self.p, 1 - self.p, ~lower)
            return tail.where((limit >= 0) & (limit < n), _certain((limit >= 0) == lower, tail))

        return self._rounded(of_whole)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        with torch.no_grad():
            n, share = self.n.floor().expand(shape), self.n % 1
            n = n + (torch.rand_like(n) < share) if (share > 0).any() else n
            return torch.binomial(n, self.p.expand(shape))


class Bernoulli(distributions.Bernoulli):
    """`p` is cut at 0 and 1. torch's own gives every outcome a chance of at least 1e-16."""

    def __init__(self, p: Tensor, validate_args: bool = False) -> None:
        super().__init__(p.clamp(0, 1), validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.probs.where(value > 0, 1.0).log() + (-self.probs.where(value <= 0, 0.0)).log1p()

    def log_tail(self, limit: Tensor, lower: Tensor) -> Tensor:
        tail = self.log_prob((~lower).to(self.probs.dtype))
        return tail.where(limit == 0, _certain((limit > 0) == lower, tail))


def with_tails(law: Distribution) -> Any:
    """The law of this module that equals one of torch's own; else `law` itself."""
    twins: dict[type, Any] = {
        distributions.Normal: lambda d: Normal(d.loc, d.scale, False),
        distributions.LogNormal: lambda d: LogNormal(d.loc, d.scale, False),
        distributions.HalfNormal: lambda d: PositiveNormal(torch.zeros_like(d.scale), d.scale),
        distributions.StudentT: lambda d: StudentT(d.df, d.loc, d.scale, False),
        distributions.Uniform: lambda d: Uniform(d.low, d.high, False),
        distributions.Exponential: lambda d: Exponential(d.rate, False),
        distributions.Gamma: lambda d: Gamma(d.concentration, d.rate, False),
        distributions.Chi2: lambda d: Gamma(d.concentration, d.rate, False),
        distributions.Beta: lambda d: Beta(d.concentration1, d.concentration0, False),
        distributions.Poisson: lambda d: Poisson(d.rate),
        distributions.NegativeBinomial: lambda d: NegativeBinomial(d.total_count * _odds(d), d.total_count),
        distributions.Binomial: lambda d: Binomial(d.total_count, d.probs),
        distributions.Bernoulli: lambda d: Bernoulli(d.probs),
    }
    return twins[type(law)](law) if type(law) in twins else law


def _odds(law: distributions.NegativeBinomial) -> Tensor:
    """From the argument that was given, since torch cuts a probability at 1e-16 to get its logit."""
    return law.logits.exp() if "logits" in vars(law) else law.probs / (1 - law.probs)
