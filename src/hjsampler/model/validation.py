"""Refuses, before any work, a problem whose parts contradict each other."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hjsampler.errors import InputError, notify
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.scope import spelling
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.parameters import ConditionalPrior, draw_parameters
from hjsampler.model.priors.parametric import FormulaPrior, ParametricPrior
from hjsampler.model.priors.start import FormulaStart
from hjsampler.model.schedule import MAX_EVENTS
from hjsampler.model.sde import SDE

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem

# A prior may put this share outside the bounds, as the far tail of a Gaussian does. Those starts are reflected.
MAX_OUTSIDE = 0.002
DRAWS = 20_000  # enough to see that share
MAX_VALUES = 5_000_000  # in the states that a check draws; a large field gets fewer draws
MAX_STEPS = 10_000_000  # of a process that is its Euler steps; a thousand particles then take minutes


def check_statements(problem: "Problem") -> None:
    """Reads every formula, which refuses those that are written wrongly, and holds the schedule to its limits."""
    assert problem.formulas is not None
    span, step = problem.end - problem.start, problem.stated_process.step
    if step and span / step > MAX_STEPS:
        raise InputError(f"process.step gives {span / step:.3g} steps over t_span; the limit is {MAX_STEPS:,}.")
    if problem.events.doses and problem.events.doses.clears.any() and problem.prior.moments[1].any():
        raise InputError(
            "A row with EVID 3 or 4 returns the state to its start, so the start must be known, not random."
        )
    total = 0.0
    for rule in problem.events.rules:
        at = _times(problem, rule.at)
        if rule.every is None:
            total += len(at)
        elif (every := float(_times(problem, rule.every))) > 0:
            last = min(float(_times(problem, rule.until)), problem.end) if rule.until else problem.end
            total += float(((last - at) / every + 1).clamp(min=0).sum())
        else:
            raise InputError(f"{rule.every.label} must be positive, but is {every:g}.")
        if total > MAX_EVENTS:
            raise InputError(f"With {rule.at.label}, events happen {total:.3g} times; the limit is {MAX_EVENTS:,}.")
        fixed = [term.constant for term in rule.at.terms if term.constant is not None]
        if fixed and rule.until and (end := rule.until.terms[0].constant) is not None and end < min(fixed):
            raise InputError(f"{rule.until.label} is {end:.10g}, which is before its first time, {min(fixed):.10g}.")
        if fixed and min(fixed) < problem.start:
            notify(f"{rule.at.label} is {min(fixed):.10g}. What falls before the start of t_span does not happen.")


def _times(problem: "Problem", formulas: Expressions) -> Tensor:
    """The times of an event, with unknown parameters at their medians."""
    times = formulas(torch.zeros(problem.dim, dtype=torch.float64), problem.start, problem.context.at(problem.start))
    if not times.isfinite().all():
        raise InputError(f"{formulas.label} is {float(times.sum())}, but it must be a finite number.")
    return times


def check_priors(problem: "Problem") -> None:
    """A prior that holds other parameters must have valid arguments under nearly all of their values."""
    conditional = {name: prior for name, prior in problem.parameters.items() if isinstance(prior, ConditionalPrior)}
    draws = draw_parameters(problem.parameters, DRAWS) if conditional else {}
    for name, prior in conditional.items():
        share = draws[name].isnan().double().mean() - max(
            (draws[other].isnan().double().mean().item() for other in prior.needs), default=0.0
        )
        if share > MAX_OUTSIDE:
            raise InputError(
                f"{prior.formula.label}: the arguments of {prior.formula.text} are out of their range in {share:.1%} "
                f"of the draws of {', '.join(sorted(prior.needs))}. Give those priors that keep it valid."
            )


def _draws_of_states(problem: "Problem") -> int:
    return min(DRAWS, MAX_VALUES // problem.dim)


def start_draws(problem: "Problem") -> Tensor:
    """States `(n, dim)` at the start, under the priors of the parameters and at the first inputs of all subjects."""
    count = _draws_of_states(problem)
    if not isinstance(stated := problem.stated_prior, ParametricPrior):
        return problem.prior.sample(count)
    values = {name: value.expand(count) for name, value in problem.context.at(problem.start).items()}
    if (data := problem.data) and data.subjects:
        first = torch.searchsorted(data.subject_of_row, torch.arange(count) % len(data.subjects))
        values |= {name: column[first] for name, column in data.inputs.items()}
    values |= draw_parameters(problem.parameters, count)
    with suppress(ValueError, RuntimeError):  # a law that rare values make invalid is for `check_parameters`
        if values:
            return stated.distribution(values).sample().double().reshape(count, -1)
    return problem.prior.sample(count)


def check_start(problem: "Problem") -> None:
    """The start must lie inside the bounds, and what reactions take away one at a time must be a count."""
    process = problem.stated_process
    is_counted = isinstance(process, JumpProcess) and bool(process.source or process.step)
    if problem.bounds is None and not is_counted:
        return
    draws = start_draws(problem)
    if problem.bounds:
        shares = ((draws < problem.bounds.low) | (draws > problem.bounds.high)).double().mean(0)
        if shares.max() > MAX_OUTSIDE * DRAWS / len(draws) or shares.mean() > MAX_OUTSIDE:
            name = problem.names[int(shares.argmax())]
            raise InputError(
                f"The prior puts {shares.max():.1%} of {name!r} outside its bounds {problem.bounds.limits[name]}. "
                "Give it a prior inside them, such as a lognormal or a uniform one, or widen the bounds."
            )
    if is_counted:
        assert isinstance(process, JumpProcess)
        wrong = ((draws % 1 > 0) | (draws < 0)) & (process.jumps < 0).any(0)
        for i in (wrong.double().mean(0) > MAX_OUTSIDE).nonzero()[:1, 0].tolist():
            raise InputError(
                f"{problem.names[i]!r} is a count, but it can start at {draws[wrong[:, i], i][0]:.10g}. Give it a "
                "whole number of 0 or more, as round(...) or poisson(...) do."
            )


def check_parameters(problem: "Problem", state: Tensor) -> None:
    """Each unknown parameter must be used, and its prior must keep the scales that it sets positive."""
    if not problem.parameters:
        return
    for name in unused(problem).intersection(problem.parameters):
        raise InputError(f"The parameter {name!r} has a prior, but no formula uses it. Use it, or remove it.")
    count = _draws_of_states(problem)
    draws, typical = draw_parameters(problem.parameters, count), problem.context.at(problem.start)
    for name in problem.parameters:
        for what, scales in _scales(problem, state.expand(count, -1), {**typical, name: draws[name]}):
            if (scales < 0).any() and scales.max() > scales.min():
                raise InputError(
                    f"The prior of {name!r} allows a negative {what}, in {(scales < 0).double().mean():.1%} of its "
                    "draws. Give it a prior on positive values, such as positive_normal, lognormal or exponential."
                )


def unused(problem: "Problem") -> set[str]:
    """The parameters and inputs that no formula names. Python code may use any, so then there are none."""
    written = [each.formulas for each in problem.stated_process.coefficients if each.takes_values]
    in_python = problem.data and not problem.likelihood.is_in_formulas
    start = problem.stated_prior
    start_in_python = isinstance(start, ParametricPrior) and not isinstance(start, FormulaPrior | FormulaStart)
    if None in written or in_python or start_in_python:
        return set()
    texts = [value for value in problem.stated_parameters.values() if isinstance(value, str)]
    texts += problem.per_subject.values()
    in_parameters = {name for text in texts for name in problem.defined.free_names(text)}
    stated = (*problem.stated_parameters, *problem.per_subject, *problem.context.inputs)
    names = {name for name in stated if spelling(name) not in in_parameters}
    return {name for name in names if not any(formulas.scope.uses(name) for formulas in problem.formulas)}


def _scales(problem: "Problem", y: Tensor, values: Values) -> Iterator[tuple[str, Tensor]]:
    """Whatever must be positive, at one state and for each of `values`."""
    t = torch.tensor(problem.start, dtype=torch.float64)
    prior = problem.stated_prior
    of_start = prior.random.values() if isinstance(prior, FormulaStart) else ()
    for formula in (*(problem.likelihood.formulas if problem.data else ()), *of_start):
        for name, argument in zip(formula.family.arguments, formula.arguments(y, t, values), strict=True):
            if name in formula.family.positive:
                yield f"{name} in {formula.text}", argument
    if isinstance(prior, FormulaPrior) and "std" in prior.arguments:
        yield from (("std in the prior of the start", std) for std in prior.numbers(values)["std"].T)
    if isinstance(process := problem.varied_process, SDE) and not (process.is_deterministic or process.eps_range):
        varied = process.varied(t, {k: v.expand(len(y))[:, None] for k, v in values.items()}, y)
        noise = (varied.packed_noise if process.shape else varied.noise_at)(y[:, None])[:, 0]
        if process.shape and process.diagonal:  # one formula serves every site, so the first stands for all
            noise = noise[:, :1]
        # An entry that shares its column with others sets a correlation, which may have either sign.
        for column in noise.unbind(-1):
            if int(column.any(0).sum()) == 1 and (column > 0).any():
                yield "sd in process.sigma", column.sum(-1)
