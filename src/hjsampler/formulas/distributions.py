"""The distributions that a formula may name, as in `poisson(exp(y))`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import InputError
from hjsampler.formulas import laws
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.operations import FUNCTIONS
from hjsampler.formulas.parser import Parser, called_in
from hjsampler.formulas.terms import Term

# Problems that an earlier release pickled refer to these names.
PositiveNormal, Poisson, NegativeBinomial = laws.PositiveNormal, laws.Poisson, laws.NegativeBinomial
_binomial, _bernoulli = laws.Binomial, laws.Bernoulli


@dataclass(frozen=True)
class Family:
    """A kind of distribution.

    Attributes:
        arguments: Their names, in order.
        positive: Those that must be above zero. The mean of a count is cut at 0 instead, and a probability at 0 and 1.
        values: What it can give, in words, for messages.
        counts: Whether these are whole numbers.
    """

    build: Callable[..., Distribution]
    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    values: str = "a finite number"
    counts: bool = False


_COUNT, _POSITIVE = "a whole number of at least 0", "a number above 0"
DISTRIBUTIONS = {
    "normal": Family(laws.Normal, ("mean", "sd"), ("sd",)),
    "positive_normal": Family(laws.PositiveNormal, ("mean", "sd"), ("sd",), _POSITIVE),
    "lognormal": Family(laws.LogNormal, ("mean of log", "sd of log"), ("sd of log",), _POSITIVE),
    "student_t": Family(laws.StudentT, ("df", "mean", "scale"), ("df", "scale")),
    "uniform": Family(laws.Uniform, ("low", "high"), (), "a number from low to high"),
    "log_uniform": Family(laws.LogUniform, ("low", "high"), ("low", "high"), "a number from low to high"),
    "exponential": Family(laws.Exponential, ("rate",), ("rate",), "a number of at least 0"),
    "gamma": Family(laws.Gamma, ("shape", "rate"), ("shape", "rate"), _POSITIVE),
    "beta": Family(laws.Beta, ("a", "b"), ("a", "b"), "a number between 0 and 1"),
    "poisson": Family(laws.Poisson, ("mean",), (), _COUNT, counts=True),
    "negative_binomial": Family(laws.NegativeBinomial, ("mean", "shape"), ("shape",), _COUNT, counts=True),
    "binomial": Family(laws.Binomial, ("n", "p"), (), "a whole number from 0 to n", counts=True),
    "bernoulli": Family(laws.Bernoulli, ("p",), (), "0 or 1", counts=True),
}


def is_distribution(text: Any) -> bool:
    """Whether `text` is meant as a distribution, and not as a formula. It may still be misspelt."""
    name = called_in(text) if isinstance(text, str) else None
    return name is not None and name not in FUNCTIONS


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
        """The distribution at states `(..., dim)`, and where its arguments are valid."""
        arguments, valid = self.valid_arguments(y, t, values)
        return self.family.build(*arguments, validate_args=False), valid

    def valid_arguments(self, y: Tensor, t: Tensor | float, values: Values) -> tuple[list[Tensor], Tensor]:
        """The `arguments`, and where they are valid. Elsewhere they are set to 1."""
        arguments, valid = self.arguments(y, t, values), y.new_ones(y.shape[:-1], dtype=torch.bool)
        for k, name in enumerate(self.family.arguments):
            fine = (arguments[k] < math.inf) & (arguments[k] > (0 if name in self.family.positive else -math.inf))
            arguments[k], valid = arguments[k].where(fine, 1.0), valid & fine
        if self.family.arguments == ("low", "high"):
            valid = valid & (arguments[0] < arguments[1])
        arguments[0] = arguments[0].expand(valid.shape)  # one law for each state
        return arguments, valid

    def fault(self, y: Tensor, t: Tensor | float, values: Values, measured: Tensor) -> str | None:
        """A sentence on the argument that is out of its range at most states `(..., dim)`; None if there is none.

        Only the finite states count, and only where the cell `measured`, which broadcasts against `(...)`, is not NaN.
        """
        counted = y.isfinite().all(-1) & ~measured.isnan()
        arguments = dict(zip(self.family.arguments, self.arguments(y, t, values), strict=True))
        for name, value in arguments.items():
            ranges = [(~value.isfinite(), "a finite number")]
            if name in self.family.positive:
                ranges.append((value <= 0, "above 0"))
            elif name == "p":
                ranges.append(((value < 0) | (value > 1), "from 0 to 1"))
            elif self.family.counts:
                ranges.append((value < 0, "0 or more"))
            if name == "high":
                ranges.append((value <= arguments["low"], "above its low"))
            for outside, wanted in ranges:
                if (wrong := outside & counted).sum() > counted.sum() / 2:
                    typical = float(value.expand(wrong.shape)[wrong].median())
                    return f"In {self.label}, the {name} of {self.text} is {typical:.4g}, but it must be {wanted}."
        return None
