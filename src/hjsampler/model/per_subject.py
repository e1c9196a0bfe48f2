"""The `per_subject` section of a problem: parameters with a value for each subject, which are called *effects*."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import constraints

from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions, in_order
from hjsampler.formulas.distributions import DistributionFormula, is_distribution
from hjsampler.formulas.expressions import Values
from hjsampler.formulas.scope import spelling
from hjsampler.model.observations import Observations
from hjsampler.model.parameters import ConditionalPrior, typical_values

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem


class Effect(ConditionalPrior):
    """The law of one subject's value, given the parameters, the subject's covariates and its other effects.

    Attributes:
        covariates: The inputs that it reads, `(subject,)` each. Where none are given, it takes the first subject's.
    """

    def __init__(self, formula: DistributionFormula, typical: Values, covariates: Mapping[str, Tensor]) -> None:
        self.covariates = covariates
        super().__init__(formula, {**{name: column[0] for name, column in covariates.items()}, **typical})
        self.needs -= covariates.keys()

    @property
    def support(self) -> Any:
        """The fit of a population has its own map to each effect's values, and hands the engine those values."""
        return constraints.real

    def given(self, values: Values, shape: tuple[int, ...] = ()) -> tuple[Any, Tensor]:
        return super().given({**{name: column[0] for name, column in self.covariates.items()}, **values}, shape)


def checked_effects(per_subject: Any, parameters: Any, definitions: Definitions) -> dict[str, str]:
    """The distribution of each effect as a text. Their names must be free, and no parameter may read one."""
    if per_subject is None:
        return {}
    if not isinstance(per_subject, Mapping):
        raise InputError('per_subject must map names to distributions, as in {k: "lognormal(log(k_pop), 0.3)"}.')
    stated = parameters if isinstance(parameters, Mapping) else {}
    for name, text in per_subject.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"per_subject: {name!r:.60} needs another name: a letter, then letters, digits or _.")
        if name in stated:
            raise InputError(f"{name!r} is both in parameters and in per_subject. Keep it in one of them.")
        if not is_distribution(text):
            raise InputError(
                f'per_subject.{name} must be a distribution in quotes, as in "normal(0, w)", but is {text!r:.80}. '
                "Put a formula under define, and a number under parameters."
            )
        for other, value in stated.items():
            if isinstance(value, str) and spelling(name) in definitions.free_names(value):
                raise InputError(
                    f"parameters.{other} uses {name!r}, which differs between subjects. All subjects share a "
                    f"parameter, so move {other!r} to per_subject or to define."
                )
    return dict(per_subject)


def with_effects(parameters: Any, per_subject: Any, definitions: Definitions) -> Any:
    """`parameters` for a reader of formulas, which only needs to know that each effect is unknown."""
    effects = checked_effects(per_subject, parameters, definitions)
    if not effects or not isinstance(parameters, Mapping | None):
        return parameters
    return {**(parameters or {}), **dict.fromkeys(effects, "normal(0, 1)")}


def read_effects(problem: "Problem") -> dict[str, Effect]:
    """The law of each of `problem.per_subject`, in the stated order."""
    shared = {name: prior for name, prior in problem.parameters.items() if name not in problem.per_subject}
    scope = {**problem.scope, "variables": [*shared, *problem.per_subject]}
    formulas = {
        name: DistributionFormula(text, label=f"per_subject.{name}", **scope)
        for name, text in problem.per_subject.items()
    }
    reads = {name: {str(read) for term in each.terms for read in term.reads} for name, each in formulas.items()}
    effects: dict[str, Effect] = {}
    for name in in_order({name: sorted(reads[name] & formulas.keys()) for name in formulas}, "per_subject"):
        formula = formulas[name]
        if formula.depends_on_state or formula.scope.uses("t"):
            raise InputError(
                f"{formula.label} may use parameters, inputs and other effects, but not the state or the time."
            )
        for other in sorted(reads[name] & formulas.keys()) if formula.family.counts else ():
            if not formulas[other].family.counts:
                raise InputError(
                    f"{formula.label} is a count, so it cannot depend on the continuous effect {other!r}. "
                    f"Let {other!r} depend on {name!r} instead."
                )
        inputs = sorted(reads[name] - {*shared, *formulas})
        covariates = {each: _covariate(problem.data, each, formula.label) for each in inputs}
        typical = {key: torch.tensor(x, dtype=torch.float64) for key, x in typical_values(shared | effects).items()}
        effects[name] = Effect(formula, typical, covariates)
    return {name: effects[name] for name in formulas}


def first_rows(data: Observations) -> Tensor:
    """The first row `(subject,)` of each subject."""
    return torch.searchsorted(data.subject_of_row, torch.arange(len(data.subjects or [None])))


def _covariate(data: Observations | None, name: str, label: str) -> Tensor:
    """The value `(subject,)` of an input, which must be the same in all rows of a subject."""
    if data is None or name not in data.inputs:
        raise InputError(
            f"{label} uses {name!r}, which is no column of the data. A covariate has one value for each subject; an "
            "input that changes in time belongs in define or in the process."
        )
    column, owners = data.inputs[name], data.subject_of_row
    first = column[first_rows(data)]
    for row in (column != first[owners]).nonzero()[:1, 0].tolist():
        whose = f"subject {data.subjects[int(owners[row])]!r}" if data.subjects else "the series"
        raise InputError(
            f"{label} uses the covariate {name!r}, which changes within {whose}, from {first[owners[row]]:.10g} to "
            f"{column[row]:.10g} at t = {data.times[row]:.10g}. An effect has one value for each subject, so use a "
            f"column that is constant, or let {name!r} act in define or in the process."
        )
    return first


def check_effects(problem: "Problem") -> None:
    """There must be subjects, and each one's covariates must give each effect a valid distribution."""
    if not problem.per_subject:
        return
    if not problem.subjects:
        raise InputError(
            "per_subject needs data with subjects: give data.series_column, or an ID column with layout: nonmem. "
            "For a single series, put these distributions under parameters."
        )
    typical = problem.context.at(problem.start)
    for effect in (each for each in problem.parameters.values() if isinstance(each, Effect)):
        is_valid = effect.given({**typical, **effect.covariates})[1]
        for subject in (~is_valid).flatten().nonzero()[:1, 0].tolist():
            own = ", ".join(f"{name} = {column[subject]:.10g}" for name, column in effect.covariates.items())
            raise InputError(
                f"{effect.formula.label}: the arguments of {effect.formula.text} are out of their range for subject "
                f"{problem.subjects[subject]!r}, who has {own}."
            )
