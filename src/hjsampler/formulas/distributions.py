"""The distributions that a formula may name, as in `poisson(exp(y))`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.parser import Parser
from hjsampler.formulas.terms import Term


class PositiveNormal(Distribution):
    """A normal distribution that is cut at 0."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.positive

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool = False) -> None:
        self.whole = distributions.Normal(loc, scale, validate_args=False)
        self.log_mass = torch.special.log_ndtr(self.whole.loc / self.whole.scale)
        super().__init__(self.whole.batch_shape, validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.whole.log_prob(value) - self.log_mass

    def sample(self, sample_shape: Any = ()) -> Tensor:
        uniform = self.log_mass.new_empty(self._extended_shape(sample_shape)).uniform_()
        return (self.whole.loc - self.whole.scale * torch.special.ndtri((1 - uniform) * self.log_mass.exp())).abs()


class Poisson(distributions.Poisson):
    """torch's own would take the factorial of the count once for every particle, which is most of a filter's time."""

    def __init__(self, mean: Tensor, validate_args: bool = False) -> None:
        super().__init__(mean.clamp(min=0), validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        return value * self.rate.where(value > 0, 1.0).log() - self.rate - (value + 1).lgamma()


class NegativeBinomial(distributions.NegativeBinomial):
    """By its mean and its shape. It too takes factorials only once for all particles."""

    def __init__(self, mean: Tensor, shape: Tensor, validate_args: bool = False) -> None:
        logits = mean.clamp(min=torch.finfo(mean.dtype).tiny).log() - shape.log()
        super().__init__(shape, logits=logits, validate_args=validate_args)
        self.shape = shape

    def log_prob(self, value: Tensor) -> Tensor:
        choices = (self.shape + value).lgamma() - self.shape.lgamma() - (value + 1).lgamma()
        return choices + value * self.logits - (value + self.shape) * torch.nn.functional.softplus(self.logits, 1, 40)


def _binomial(n: Tensor, p: Tensor, **options: Any) -> Distribution:
    return distributions.Binomial(n.clamp(min=0), p.clamp(0, 1), **options)


def _bernoulli(p: Tensor, **options: Any) -> Distribution:
    return distributions.Bernoulli(p.clamp(0, 1), **options)


@dataclass(frozen=True)
class Family:
    """A kind of distribution.

    Attributes:
        arguments: Their names, in order.
        positive: Those that must be above zero. The mean of a count is cut at 0 instead, and a probability at 0 and 1.
        values: What it can give, in words, for messages.
    """

    build: Callable[..., Distribution]
    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    values: str = "a finite number"


_COUNT, _POSITIVE = "a whole number of at least 0", "a number above 0"
DISTRIBUTIONS = {
    "normal": Family(distributions.Normal, ("mean", "sd"), ("sd",)),
    "positive_normal": Family(PositiveNormal, ("mean", "sd"), ("sd",), _POSITIVE),
    "lognormal": Family(distributions.LogNormal, ("mean of log", "sd of log"), ("sd of log",), _POSITIVE),
    "student_t": Family(distributions.StudentT, ("df", "mean", "scale"), ("df", "scale")),
    "uniform": Family(distributions.Uniform, ("low", "high"), (), "a number from low to high"),
    "exponential": Family(distributions.Exponential, ("rate",), ("rate",), "a number of at least 0"),
    "gamma": Family(distributions.Gamma, ("shape", "rate"), ("shape", "rate"), _POSITIVE),
    "beta": Family(distributions.Beta, ("a", "b"), ("a", "b"), "a number between 0 and 1"),
    "poisson": Family(Poisson, ("mean",), (), _COUNT),
    "negative_binomial": Family(NegativeBinomial, ("mean", "shape"), ("shape",), _COUNT),
    "binomial": Family(_binomial, ("n", "p"), (), "a whole number from 0 to n"),
    "bernoulli": Family(_bernoulli, ("p",), (), "0 or 1"),
}


class DistributionFormula(Expressions):
    """A text such as `normal(y^2, sd)`. As `Expressions` it gives the arguments, and it takes the same keywords."""

    def __init__(self, text: Any, *, label: str, **scope: Any) -> None:
        if not isinstance(text, str):
            raise InputError(f'{label} must be a distribution in quotes, as in "normal(0, 1)", not {text!r:.60}.')
        self.text = text
        super().__init__([text], label=label, **scope)
        self.shape = (len(self.terms),)

    def _parse(self, texts: dict[str, str]) -> list[Term]:
        signatures = {name: family.arguments for name, family in DISTRIBUTIONS.items()}
        self.name, terms = Parser(self.text, self.scope, self.label).parse_call(signatures)
        self.family = DISTRIBUTIONS[self.name]
        for argument, term in zip(self.family.arguments, terms, strict=True):
            if argument in self.family.positive and term.constant is not None and term.constant <= 0:
                raise InputError(f"{self.label}: the {argument} in {self.text!r:.80} must be positive.")
        constants = dict(zip(self.family.arguments, (term.constant for term in terms), strict=True))
        if not 0 <= (constants.get("p") or 0) <= 1:
            raise InputError(f"{self.label}: the p in {self.text!r:.80} must be from 0 to 1.")
        if (low := constants.get("low")) is not None and (high := constants.get("high")) is not None and low >= high:
            raise InputError(f"{self.label}: in {self.text!r:.80}, low must be below high.")
        return terms

    def arguments(self, y: Tensor, t: Tensor | float, values: Values) -> list[Tensor]:
        """Each broadcasts against `y[..., 0]`, and is no larger than it has to be."""
        look_up, zero = self.look_up(y, t, values), y.new_zeros(())
        return [(zero + term.evaluate(look_up)).to(y.dtype) for term in self.terms]

    def distribution(self, y: Tensor, t: Tensor | float, values: Values) -> tuple[Distribution, Tensor]:
        """The distribution at states `(..., dim)`, and where its arguments are valid. Elsewhere they are set to 1."""
        arguments, valid = self.arguments(y, t, values), y.new_ones(y.shape[:-1], dtype=torch.bool)
        for k, name in enumerate(self.family.arguments):
            fine = (arguments[k] < math.inf) & (arguments[k] > (0 if name in self.family.positive else -math.inf))
            arguments[k], valid = arguments[k].where(fine, 1.0), valid & fine
        arguments[0] = arguments[0].expand(valid.shape)  # one law for each state
        return self.family.build(*arguments, validate_args=False), valid
