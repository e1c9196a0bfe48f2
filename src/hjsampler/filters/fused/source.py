"""Writes the C of a whole filter: the steps of a `Transition`, the events and the likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from hjsampler.filters import batch_particle
from hjsampler.filters.guided import gaussian, guide, particles, sites
from hjsampler.formulas.c_source import Translator
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.model.censored_likelihood import Censored
from hjsampler.model.likelihoods import NOISE, FormulaColumn, IndependentColumns, Likelihood, LinearGaussian
from hjsampler.model.problem import Problem
from hjsampler.model.schedule import BOLUS, CLEAR, RESET, RULE
from hjsampler.model.site_likelihoods import SiteFormula
from hjsampler.solvers.batch import Models
from hjsampler.solvers.kernel.build import library_of
from hjsampler.solvers.kernel.fused import MAX_OPERATIONS, scheme_macros
from hjsampler.solvers.schemes import diffusion

# What `likelihoods.h` has: all laws but this one, and the tails of these.
NOT_IN_C, WITH_TAILS = ("positive_normal",), ("normal", "lognormal")
MAX_COUNT = 1e10  # up to here, its formulas for counts are good to 1e-4
LEAST_SHARE = 0.5  # of the particles in effect, below which they are resampled

# The numbers that the C files share with their forms in torch.
_SHARED = {
    diffusion: ("PROBES", "PROBE_EVERY", "NUDGE", "MAX_READ", "MAX_READINGS", "MAX_STIFFNESS", "MAX_REFINEMENT"),
    batch_particle: ("LEAST_LOG_WEIGHT",),
    gaussian: ("SPREAD", "NARROW"),
    particles: ("WALL_SDS",),
    guide: ("COOLING", "SETTLED"),
    sites: (
        *("NODES", "REACH", "LEAST_SD", "COVERED_SDS", "MAX_NARROWING", "MAX_ZOOMS"),
        *("LEAST_DIP", "LEAST_SPREAD", "LEAST_DIGIT", "TINY"),
    ),
}


class Variant(NamedTuple):
    """Which filter is compiled.

    Attributes:
        files: The C files that end it.
        lanes, dtype: Of the paths in a block.
        is_steered: Whether it gives each step its normals.
    """

    files: tuple[str, ...]
    lanes: int
    is_steered: bool
    dtype: torch.dtype


class Compiled(NamedTuple):
    """A filter in C.

    Attributes:
        names: The values that its formulas read: the inputs, the other numbers of a row, and the parameters.
        data: Shape `(row, any)`: each `DataRow` of `route.h`.
        normals: Of a step.
    """

    function: Any
    constants: Tensor
    names: list[str]
    data: Tensor
    normals: int


_COMPILED: WeakKeyDictionary[Problem, dict[Any, Compiled | None]] = WeakKeyDictionary()


def compiled_for(models: Models, variant: Variant) -> Compiled | None:
    """None if these models, or this machine, need the filter in torch."""
    route = models.route
    if not models.like.is_cpu or models.table.observed_stop is not None or (route.actions == CLEAR).any():
        return None
    known, key = _COMPILED.setdefault(models.problem, {}), (variant, route.inflow is None, type(models.transition))
    if key not in known:
        known[key] = _compiled(models, variant)
    return known[key]


def _compiled(models: Models, variant: Variant) -> Compiled | None:
    problem, transition, route, data = models.problem, models.transition, models.route, models.problem.data
    if data is None or transition.c_files[-1:] != ("walk.c",):
        return None
    stated = [*problem.likelihood.formulas, *(rule.values for rule in problem.events.rules)]
    if any(each.has_networks for each in stated) or sum(each.operations for each in stated) > MAX_OPERATIONS:
        return None
    of_rows = {name: value for name, value in models.table.schedule.values.items() if value.ndim}
    translator = Translator(variant.dtype == torch.float32)
    translator.names = list(dict.fromkeys([*route.inputs, *of_rows]))
    columns = [of_rows[name][:, None] for name in translator.names]
    if not (macros := scheme_macros(transition, translator, bool(route.slopes), route.inflow is not None)):
        return None
    if not (of_likelihood := _likelihood_macros(problem, problem.likelihood, translator.in_double())):
        return None
    macros |= of_likelihood | {"EVENTS": _events(problem, translator), "BOLUS": BOLUS}
    macros |= {name: getattr(module, name) for module, names in _SHARED.items() for name in names}
    macros |= {
        "LANES": variant.lanes,
        "NAMES": len(translator.names),
        "INPUTS": len(route.inputs),
        "ROW_VALUES": len(columns),
        "CELLS": data.values.shape[1],
        "CENSORED": int(data.censored is not None),
        "LINEAR": int(problem.likelihood.is_linear),
        "PROBED": int(isinstance(transition, diffusion.Heun)),
        "STEERED": int(variant.is_steered),
        "QUIET": int("gaussian.c" in variant.files),
        "LEAST_SHARE": LEAST_SHARE,
    }
    library = library_of(macros, "common.h", *transition.c_files[:-1], "route.h", "likelihoods.h", *variant.files)
    sides = [] if data.censored is None else [data.censored.double()]
    table = torch.cat([problem.row_times[:, None], data.values, *sides, *columns], 1).contiguous()
    constants = torch.tensor(translator.constants, dtype=torch.float64)
    normals = macros.get("NORMALS", macros.get("NOISES", 0))
    return Compiled(library.filter, constants, translator.names, table, normals) if library else None


def _events(problem: Problem, translator: Translator) -> str:
    """The cases of a switch on the action. Multiplying by 0 keeps a lost path lost."""
    cases = [f"case {RESET}: {''.join(f'EACH y[{i}][k] *= 0; ' for i in problem.events.reset)}break;"]
    for number, rule in enumerate(problem.events.rules):
        copies = "".join(f"EACH y[{i}][k] = out[{place}][k]; " for place, i in enumerate(rule.coordinates))
        cases.append(f"case {RULE + number}: {translator.statements(rule.values)} {copies}break;")
    return " ".join(cases)


def _likelihood_macros(problem: Problem, likelihood: Likelihood, translator: Translator) -> dict[str, str] | None:
    """The body of `arguments` in likelihoods.h, and the `axes` and `leading` of sites.h."""
    assert problem.data
    count = problem.data.values.shape[1]
    if isinstance(likelihood, Censored):
        return _likelihood_macros(problem, likelihood.exact, translator)
    if type(likelihood) is LinearGaussian:
        matrix, noise = translator.slots(likelihood.matrix.flatten().tolist()), translator.names.index(NOISE.format(0))
        body = f"EACH out[0][k] = 0, out[1][k] = v[{noise} + column]; "
        body += f"ALL(DIM) out[0][k] += c[{matrix} + column * DIM + i] * y[i][k]; return normal_law;"
        read = [row.nonzero()[:, 0].tolist() for row in likelihood.matrix]
        return _with_directions(body, read, [0] * count)
    if isinstance(likelihood, SiteFormula):
        formulas: Sequence[DistributionFormula] = [likelihood.formula] * count
        body = f"{translator.statements(likelihood.formula, site='column')} return {likelihood.formula.name}_law;"
    elif isinstance(likelihood, IndependentColumns) and all(type(x) is FormulaColumn for x in likelihood.columns):
        formulas = likelihood.formulas
        cases = (f"case {j}: {translator.statements(each)} return {each.name}_law;" for j, each in enumerate(formulas))
        body = f"switch (column) {{ {' '.join(cases)} }} return NULL;"
    else:
        return None
    for j, formula in enumerate(formulas):
        is_censored = problem.data.censored is not None and bool(problem.data.censored[:, j].any())
        is_huge = formula.family.counts and bool((problem.data.values[:, j] > MAX_COUNT).any())
        if formula.name in NOT_IN_C or is_huge or (is_censored and formula.name not in WITH_TAILS):
            return None
    coordinates = [{key for term in each.terms for key in term.coordinates} for each in formulas]
    leading = [next((k for k, term in enumerate(each.terms) if term.degree), 0) for each in formulas]
    return _with_directions(body, [list(each) for each in coordinates], leading)


def _with_directions(body: str, read: Sequence[Sequence[int | str]], leading: Sequence[int]) -> dict[str, str]:
    axes = [each[0] if len(each) == 1 and isinstance(each[0], int) else -1 for each in read]
    return {"ARGUMENTS": body, "AXES": ", ".join(map(str, axes)), "LEADING": ", ".join(map(str, leading))}
