"""A problem's parameters: numbers that are known, and priors for those that are not."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import InputError
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.formulas.expressions import as_number, checked_parameters
from hjsampler.numerics import seeded

MAX_UNKNOWN = 32


def is_prior(value: Any) -> bool:
    return isinstance(value, Distribution) or (isinstance(value, str) and as_number(value) is None and "(" in value)


def split_parameters(parameters: Any) -> tuple[dict[str, float], dict[str, Distribution]]:
    """The known parameters, and the priors of the others. A prior is a torch distribution or a formula."""
    parameters = {} if parameters is None else parameters
    stated = {k: v for k, v in parameters.items() if is_prior(v)} if isinstance(parameters, Mapping) else {}
    numbers = checked_parameters({**parameters, **dict.fromkeys(stated, 0)} if stated else parameters)
    known = {name: value for name, value in numbers.items() if name not in stated}
    if len(stated) > MAX_UNKNOWN:
        raise InputError(f"{len(stated)} parameters are unknown, and the limit is {MAX_UNKNOWN}. Fix some of them.")
    return known, {name: _prior(name, value, known, list(stated)) for name, value in stated.items()}


def _prior(name: str, prior: Any, known: Mapping[str, float], unknown: list[str]) -> Distribution:
    if isinstance(prior, str):
        formula = DistributionFormula(prior, label=f"parameters.{name}", dim=1, parameters=known, variables=unknown)
        if any(term.constant is None for term in formula.terms):
            raise InputError(f"The prior of {name!r} may hold only numbers and known parameters, but is {prior!r:.80}.")
        prior = formula.distribution(torch.zeros(1, dtype=torch.float64), 0.0, {})[0]
    if prior.batch_shape.numel() != 1 or prior.event_shape or prior.support.is_discrete:
        raise InputError(f"The prior of {name!r} must be a continuous distribution of one number.")
    return prior


def draw_parameters(priors: Mapping[str, Distribution], n: int) -> dict[str, Tensor]:
    """Float64 draws `(n,)` of each, from torch's global generator."""
    return {name: prior.sample(torch.Size([n])).to("cpu", torch.float64).flatten() for name, prior in priors.items()}


def typical_values(priors: Mapping[str, Distribution]) -> dict[str, float]:
    """About the median of each prior. A problem's functions are checked at these values."""
    with seeded(0):
        return {name: float(draws.median()) for name, draws in draw_parameters(priors, 1001).items()}
