"""A problem's parameters: numbers that are known, and priors for those that are not."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions, in_order
from hjsampler.formulas.distributions import DistributionFormula, is_distribution
from hjsampler.formulas.expressions import Expressions, Values, as_number, checked_parameters
from hjsampler.formulas.scope import spelling
from hjsampler.model.supports import between, with_exact_support
from hjsampler.numerics import common_shape, seeded

MAX_UNKNOWN = 32  # with more, importance weights are too uneven
TYPICAL_DRAWS = 1001  # their median is within a few percent of the prior's, which is all that checks need


class ConditionalPrior(Distribution):
    """The prior of a parameter whose formula holds other unknown ones, as in `normal(mu, tau)`.

    Its `support` holds its values under any of theirs. `sample` and `log_prob` take the others at `typical` values;
    `draw_parameters` and `log_prior_of` give the joint law.

    Attributes:
        needs: The unknown parameters that it depends on.
    """

    def __init__(self, formula: DistributionFormula, typical: Values) -> None:
        self.formula, self.needs = formula, {str(name) for term in formula.terms for name in term.reads}
        self._typical, valid = self.given(typical)
        if not valid.all():
            fault = formula.fault(torch.zeros(1, 1, dtype=torch.float64), 0.0, typical, torch.zeros(1))
            raise InputError(f"{fault} That is at the medians of {', '.join(sorted(self.needs))}.")
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        if self.formula.family.arguments != ("low", "high"):
            return self._typical.support
        low, high = (term.constant for term in self.formula.terms)
        lowest = 0.0 if "low" in self.formula.family.positive else -math.inf
        return between(lowest if low is None else low, math.inf if high is None else high)

    def given(self, values: Values, shape: tuple[int, ...] = ()) -> tuple[Any, Tensor]:
        """Its law at each of the `values` of the others, and where the arguments of that law are valid."""
        shape = common_shape(shape, *(values[name].shape for name in self.needs))
        return self.formula.distribution(torch.zeros(*shape, 1, dtype=torch.float64), 0.0, values)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._typical.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._typical.log_prob(value)


def is_prior(value: Any) -> bool:
    return isinstance(value, Distribution) or is_distribution(value)


def split_parameters(
    parameters: Any, definitions: Definitions | None = None
) -> tuple[dict[str, float], dict[str, Distribution]]:
    """The known parameters, and the priors of the others, each in the stated order.

    A known one is a number, or a formula of other known ones. A prior is a torch distribution, or a formula that may
    hold any other parameters.
    """
    parameters, definitions = {} if parameters is None else parameters, definitions or Definitions()
    entries = parameters.items() if isinstance(parameters, Mapping) else ()
    texts = {name: value for name, value in entries if isinstance(value, str) and as_number(value) is None}
    unknown = [name for name, value in entries if is_prior(value)]
    numbers = checked_parameters(parameters | dict.fromkeys([*texts, *unknown], 0) if entries else parameters)
    if len(unknown) > MAX_UNKNOWN:
        raise InputError(f"{len(unknown)} parameters are unknown, and the limit is {MAX_UNKNOWN}. Fix some of them.")

    stated_name = {spelling(name): name for name in numbers}
    needs: dict[str, list[str]] = {name: [] for name in numbers}
    for name, text in texts.items():
        needs[name] = sorted(stated_name[each] for each in definitions.free_names(text) if each in stated_name)
    order = in_order(needs, "parameters")
    known = {name: value for name, value in numbers.items() if name not in unknown}
    scope = {"dim": 1, "variables": unknown, "definitions": definitions}
    for name in order:
        if name in texts and name in known:
            known[name] = _folded(name, texts[name], {**scope, "parameters": known})
    priors: dict[str, Distribution] = {}
    for name in order:
        if name in unknown:
            priors[name] = _prior(name, parameters[name], priors, {**scope, "parameters": known})
    return known, {name: priors[name] for name in unknown}


def _folded(name: str, text: str, scope: Mapping[str, Any]) -> float:
    (term,) = Expressions([text], **scope, places=[f"parameters.{name}"]).terms
    if term.constant is None:
        raise InputError(
            f"The parameter {name!r} must be a number, a prior or a formula of known parameters, but is {text!r:.80}. "
            "Put any other formula under define."
        )
    return term.constant


def _prior(name: str, prior: Any, earlier: Mapping[str, Distribution], scope: Mapping[str, Any]) -> Distribution:
    if isinstance(prior, str):
        formula = DistributionFormula(prior, label=f"parameters.{name}", **scope)
        if formula.depends_on_state or formula.depends_on_time:
            raise InputError(f"The prior of {name!r} may hold only numbers and parameters, but is {prior!r:.80}.")
        if any(term.constant is None for term in formula.terms):
            typical = {other: torch.tensor(x, dtype=torch.float64) for other, x in typical_values(earlier).items()}
            prior = ConditionalPrior(formula, typical)
        else:
            prior = formula.distribution(torch.zeros(1, dtype=torch.float64), 0.0, {})[0]
    if prior.batch_shape.numel() != 1 or prior.event_shape or _support_of(name, prior).is_discrete:
        raise InputError(f"The prior of {name!r} must be a continuous distribution of one number.")
    return with_exact_support(prior)


def _support_of(name: str, prior: Distribution) -> constraints.Constraint:
    try:
        if prior.support is not None:
            return prior.support
    except NotImplementedError:
        pass
    raise InputError(f"The prior of {name!r} needs the attribute support, a torch constraint.")


def draw_parameters(priors: Mapping[str, Distribution], n: int, fixed: Values | None = None) -> dict[str, Tensor]:
    """Float64 draws `(n,)` of each, from torch's global generator. Those that are `fixed` keep their values.

    A draw is NaN where the others make the arguments of its prior invalid.
    """
    draws = {name: value.expand(n) for name, value in (fixed or {}).items()}
    for name in in_order({name: sorted(getattr(prior, "needs", ())) for name, prior in priors.items()}, "parameters"):
        if name in draws:
            continue
        if isinstance(prior := priors[name], ConditionalPrior):
            law, valid = prior.given(draws, (n,))
            draws[name] = law.sample().where(valid, torch.nan)
        else:
            draws[name] = prior.sample(torch.Size([n])).to("cpu", torch.float64).flatten()
    return {name: draws[name] for name in priors}


def log_prior_of(prior: Distribution, value: Tensor, others: Values) -> Tensor:
    """The log density `(n,)` of one parameter's `value` `(n,)`, given the values of the `others`."""
    if not isinstance(prior, ConditionalPrior):
        return prior.log_prob(value).flatten()
    law, valid = prior.given(others)
    return law.log_prob(value).where(valid, -math.inf)


def typical_values(priors: Mapping[str, Distribution]) -> dict[str, float]:
    """About the median of each prior. A problem's functions are checked at these values."""
    with seeded(0):
        return {name: float(draws.nanmedian()) for name, draws in draw_parameters(priors, TYPICAL_DRAWS).items()}
