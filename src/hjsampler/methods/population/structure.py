"""How a subject's likelihood reads the unknowns. This only shapes proposals, so a wrong finding costs only time."""

from itertools import product

import torch
from torch import Tensor

from hjsampler.formulas.expressions import Expressions
from hjsampler.model.per_subject import Effect
from hjsampler.model.problem import Problem

PROBES = torch.linspace(0.6, 1.7, 5, dtype=torch.float64)  # states and effects at which formulas are compared


def _formulas(problem: Problem) -> list[Expressions] | None:
    """All that a subject's likelihood is written in; None if a part of it is Python code."""
    start = problem.stated_prior
    written = [each.formulas for each in problem.varied_process.coefficients if each.takes_values]
    if (
        not problem.is_in_formulas
        or None in written
        or (hasattr(start, "distribution") and not hasattr(start, "formulas"))
    ):
        return None
    return [
        *filter(None, written),
        *getattr(start, "formulas", ()),
        *problem.likelihood.formulas,
        *problem.events.formulas,
    ]


def _reads(formulas: Expressions) -> set[str]:
    return {str(name) for term in formulas.terms for name in term.reads}


def names_read(problem: Problem) -> set[str]:
    """The parameters that the likelihood may read directly."""
    formulas = _formulas(problem)
    return set(problem.parameters) if formulas is None else set().union(*map(_reads, formulas))


def scales_of_effects(problem: Problem) -> dict[str, str]:
    """The normal effects that are only ever read in a product with one positive parameter, each with its name.

    Users of other samplers write `w * eta` with a standard normal `eta`. The data then speak of the product alone, and
    the chains do best to move that.
    """
    formulas, scales = _formulas(problem) or [], dict[str, str]()
    priors, typical = problem.parameters, problem.context.at(problem.start)
    normal = [name for name, each in priors.items() if isinstance(each, Effect) and each.formula.name == "normal"]
    positive = [name for name, each in priors.items() if getattr(each.support, "lower_bound", -1) >= 0]
    y = PROBES[:, None] * torch.linspace(1, 2, problem.dim, dtype=torch.float64)
    t = problem.start + (problem.end - problem.start) * PROBES / 2

    def found(each: Expressions, effect: str, scale: str, factor: float) -> Tensor:
        return each(y, t, typical | {effect: PROBES / factor, scale: typical[scale] * factor})

    for effect, scale in product(normal, positive):
        readers = [each for each in formulas if {effect, scale} & _reads(each)]
        is_free = effect not in scales and scale not in scales.values()
        if is_free and readers and all({effect, scale} <= _reads(each) for each in readers):
            pairs = ((found(each, effect, scale, 1), found(each, effect, scale, 3)) for each in readers)
            if all(torch.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True) for first, second in pairs):
                scales[effect] = scale
    return scales
