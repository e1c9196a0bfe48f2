"""Refuses, before any work, a problem whose parts contradict each other."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Values
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.priors.parametric import FormulaPrior
from hjsampler.model.sde import SDE

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem

# A prior may put this share outside the bounds, as the far tail of a Gaussian does. Those starts are reflected.
MAX_OUTSIDE = 0.002
DRAWS = 20_000


def check_bounds(problem: "Problem") -> None:
    if problem.bounds is None:
        return
    draws = problem.prior.sample(DRAWS)
    shares = (problem.bounds.clamp(draws) != draws).double().mean(0)
    if shares.max() > MAX_OUTSIDE:
        name = problem.names[int(shares.argmax())]
        raise InputError(
            f"The prior puts {shares.max():.1%} of {name!r} outside its bounds {problem.bounds.limits[name]}. "
            "Give it a prior inside them, such as a lognormal or a uniform one, or widen the bounds."
        )


def check_parameters(problem: "Problem", state: Tensor) -> None:
    """Each unknown parameter must be used, and its prior must keep the scales that it sets positive."""
    if not problem.parameters:
        return
    for name in unused(problem).intersection(problem.parameters):
        raise InputError(f"The parameter {name!r} has a prior, but no formula uses it. Use it, or remove it.")
    draws, typical = draw_parameters(problem.parameters, DRAWS), problem.context.at(problem.start)
    for name in problem.parameters:
        for what, scales in _scales(problem, state.expand(DRAWS, -1), {**typical, name: draws[name]}):
            if (scales < 0).any() and scales.std() > 0:
                raise InputError(
                    f"The prior of {name!r} allows a negative {what}, in {(scales < 0).double().mean():.1%} of its "
                    "draws. Give it a prior on positive values, such as positive_normal, lognormal or exponential."
                )


def unused(problem: "Problem") -> set[str]:
    """The parameters and inputs that no formula names. Python code may use any, so then there are none."""
    written = [each.formulas for each in problem.stated_process.coefficients if each.takes_values]
    in_python = (
        problem.data and problem.data.matrix is None and len(problem.likelihood.formulas) < len(problem.data.columns)
    )
    if None in written or in_python or getattr(problem.stated_prior, "formulas", None) == ():
        return set()
    names = {*problem.stated_parameters, *problem.context.inputs}
    return {name for name in names if not any(formulas.scope.uses(name) for formulas in problem.formulas)}


def _scales(problem: "Problem", y: Tensor, values: Values) -> Iterator[tuple[str, Tensor]]:
    """Whatever must be positive, at one state and for each of `values`."""
    t = torch.tensor(problem.start, dtype=torch.float64)
    for formula in problem.likelihood.formulas if problem.data else ():
        for name, argument in zip(formula.family.arguments, formula(y, t, values).T, strict=True):
            if name in formula.family.positive:
                yield f"{name} in {formula.text}", argument
    if isinstance(prior := problem.stated_prior, FormulaPrior) and "std" in prior.arguments:
        yield from (("std in the prior of the start", std) for std in prior.numbers(values)["std"].T)
    if isinstance(process := problem.varied_process, SDE) and not (process.is_deterministic or process.eps_range):
        noise = process.varied(t, {k: v.expand(len(y))[:, None] for k, v in values.items()}, y).noise_at(y[:, None])[
            :, 0
        ]
        # An entry that shares its column with others sets a correlation, which may have either sign.
        for column in noise.unbind(-1):
            if int(column.any(0).sum()) == 1 and (column > 0).any():
                yield "sd in process.sigma", column.sum(-1)
