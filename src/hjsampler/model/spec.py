"""Problems as plain containers: the schema of problem files and of checkpoints.

Objects are rebuilt from the exact names in the tables below, so a stranger's file can import nothing.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.expressions import Expressions, as_number
from hjsampler.model import priors
from hjsampler.model.input_table import InputTable
from hjsampler.model.observations import DATA_KEYS, Observations
from hjsampler.model.parameters import split_parameters
from hjsampler.model.per_subject import with_effects
from hjsampler.model.priors.parametric import KINDS, FormulaPrior
from hjsampler.model.priors.start import FormulaStart, Start
from hjsampler.model.problem import Problem
from hjsampler.model.process import Process
from hjsampler.model.process_section import Kinds, arguments_of_kind, build_process
from hjsampler.numerics import torch_defaults

PROBLEM_KEYS = (
    "process",
    "prior",
    "t_span",
    "names",
    "parameters",
    "data",
    "bounds",
    "events",
    "inputs",
    "start",
    "define",
    "show",
    "per_subject",
)


def _series(coefficients: Any, basis: Any = None, points: Any = None, scale: Any = 1.0) -> priors.Prior:
    if isinstance(coefficients, Mapping) and str(coefficients.get("kind")).lower() == "series":
        raise InputError("The coefficients of a series cannot be a series themselves.")
    law = _plain_prior(coefficients, "prior.coefficients")
    if (basis is None) == (points is None):
        raise InputError("A series prior needs exactly one of basis (a matrix) and points (for sines).")
    if basis is None:
        return priors.RandomSeries.sines(points, law, scale)
    return priors.RandomSeries(checks.array(basis, "basis") * checks.positive(scale, "scale"), law)


PRIORS: Kinds = {
    "gaussian": (priors.Gaussian, ("mean",), ("std", "covariance")),
    "gaussian_mixture": (priors.GaussianMixture, ("weights", "means", "covariances"), ()),
    "uniform": (priors.Uniform, ("low", "high"), ()),
    "uniform_mixture": (priors.UniformMixture, ("weights", "lows", "highs"), ()),
    "lognormal": (priors.LogNormal, ("mean", "std"), ()),
    "series": (_series, ("coefficients",), ("basis", "points", "scale")),
    "samples": (priors.Draws, ("draws",), ("bandwidth",)),
    "points": (priors.Points, ("points",), ("weights",)),
    "discrete_uniform": (priors.DiscreteUniform, ("low", "high"), ("step",)),
    "poisson": (priors.Poisson, ("mean",), ("step",)),
}


def stated_parameters(spec: Mapping[str, Any]) -> Any:
    """A problem's parameters, which may stand at the top or under `process`."""
    inner = spec["process"].get("parameters") if isinstance(spec["process"], Mapping) else None
    if inner is not None and spec.get("parameters") is not None:
        raise InputError("parameters are given both at the top and under process. Keep one of the two.")
    return spec.get("parameters") if inner is None else inner


def _plain_prior(spec: Any, name: str) -> priors.Prior:
    kind, arguments = arguments_of_kind(spec, name, PRIORS, "gaussian")
    return PRIORS[kind][0](**arguments)


def _holds_formulas(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | tuple):
        return depth < 2 and any(_holds_formulas(entry, depth + 1) for entry in value)
    return isinstance(value, str) and as_number(value) is None and value.lower() not in ("nan", "inf", "-inf")


def build_prior(
    spec: Any,
    dim: int | None = None,
    parameters: Any = None,
    inputs: Collection[str] = (),
    definitions: Definitions | None = None,
) -> priors.Prior | FormulaPrior:
    """The prior of a `prior` section, whose numbers may be formulas in the parameters and the first inputs."""
    kind, arguments = arguments_of_kind(spec, "prior", PRIORS, "gaussian")
    builder, (known, unknown) = PRIORS[kind][0], split_parameters(parameters, definitions)
    if dim and kind in KINDS:  # one number may serve all coordinates
        arguments |= {k: [v] * dim for k, v in arguments.items() if k in KINDS[kind][1] and np.isscalar(v)}

    def formulas(key: str) -> Expressions:
        each = Expressions(
            arguments[key],
            dim=1,
            parameters=known,
            variables=[*unknown, *inputs],
            definitions=definitions,
            label=f"prior.{key}",
        )
        if each.depends_on_state or each.depends_on_time:
            raise InputError(f"prior.{key} may hold numbers, parameters and inputs, but not the state or the time.")
        return each

    written = {
        key: formulas(key)
        for key, value in arguments.items()
        if (known or unknown or inputs or definitions) and _holds_formulas(value)
    }
    if any(term.constant is None for each in written.values() for term in each.terms):
        return FormulaPrior(kind, builder, {key: formulas(key) for key in arguments})
    origin = torch.zeros(1, dtype=torch.float64)
    prior = builder(**arguments | {key: each(origin, 0.0) for key, each in written.items()})
    prior.folded = tuple(written.values())
    return prior


def build_data(spec: Any) -> Observations | None:
    """The data of a `data` section that holds its own times and values."""
    if spec is None or isinstance(spec, Observations):
        return spec
    return Observations(**checks.keys(spec, "data", ("times", "values"), DATA_KEYS))


def problem_keys(spec: Any) -> dict[str, Any]:
    """The sections of a problem that are given. It needs a process, and either a prior or a start."""
    spec = checks.keys(spec, "the problem", PROBLEM_KEYS[:1], PROBLEM_KEYS[1:])
    if "prior" in spec and "start" in spec:
        raise InputError("prior and start both say how the state starts. Keep one of them.")
    if "prior" not in spec and "start" not in spec:
        raise InputError("the problem needs the key 'prior' or 'start', as in start: {x: 1}. start: {} is all zeros.")
    return spec


@torch_defaults()
def build_problem(spec: Any) -> Problem:
    """The problem that `spec` describes. Files that it names must have been read into it already."""
    spec = problem_keys(spec)
    data, names, parameters = build_data(spec.get("data")), spec.get("names"), stated_parameters(spec)
    table = spec.get("inputs")
    if table is not None and not isinstance(table, InputTable):
        table = checks.keys(table, "inputs with no file", ("times", "columns"), ("interpolate",))
        times = data.clock.times(table["times"], "inputs.times") if data and data.clock else table["times"]
        table = InputTable(times, table["columns"], table.get("interpolate", "hold"))
    inputs = [*(data.inputs if data else ()), *(table.names if table else ())]
    definitions = Definitions(spec.get("define"))
    process, unknowns = spec["process"], with_effects(parameters, spec.get("per_subject"), definitions)
    if not isinstance(process, Process):
        process = build_process(process, names, unknowns, inputs, definitions)
    t_span = spec.get("t_span", data and torch.stack(data.times.aminmax()))
    if t_span is None:
        raise InputError("the problem needs the key 't_span', as in t_span: [0, 1].")
    if "t_span" not in spec and data and data.reset and not data.values[data.times == t_span[0]].isnan().all():
        raise InputError(
            "With data.reset, the first row holds what happened since the start, so give t_span, whose start lies "
            f"before that row at {t_span[0]:.10g}."
        )
    prior = (
        Start(spec["start"])
        if "start" in spec
        else build_prior(spec["prior"], process.dim, unknowns, inputs, definitions)
    )
    return Problem(
        process,
        prior,
        t_span,
        data,
        names,
        bounds=spec.get("bounds"),
        parameters=parameters,
        per_subject=spec.get("per_subject"),
        events=spec.get("events"),
        inputs=table,
        define=definitions,
        show=spec.get("show"),
    )


def describe(problem: Problem) -> dict[str, Any]:
    """The inverse of `build_problem`, for a problem that has no `python_parts`."""
    process, parameters = problem.stated_process.spec(), problem.stated_parameters
    return {
        "process": process and {key: value for key, value in process.items() if key != "parameters"},
        "prior": None,
        "start" if isinstance(problem.stated_prior, FormulaStart) else "prior": problem.stated_prior.spec(),
        "t_span": list(problem.t_span),
        "names": list(problem.names) if problem.named else None,
        "parameters": {
            **((process or {}).get("parameters") or {}),
            **{name: value for name, value in parameters.items() if isinstance(value, float | str)},
        },
        "per_subject": dict(problem.per_subject) or None,
        "data": problem.data.spec() if problem.data else None,
        "bounds": problem.bounds.limits if problem.bounds else None,
        "events": [rule.spec(problem.names) for rule in problem.events.rules] or None,
        "define": problem.defined.texts or None,
        "show": list(problem.show) or None,
        "inputs": problem.input_table and problem.input_table.spec(),
    }


def python_parts(problem: Problem) -> list[str]:
    """The parts of `problem` that hold Python code, which no file does."""
    spec = describe(problem)
    missing = {
        "process": spec["process"] is None,
        "prior": spec["prior"] is None and "start" not in spec,
        "likelihood": problem.data and spec["data"]["noise_std"] is None and spec["data"]["likelihood"] is None,
        "parameters": not {*spec["parameters"], *problem.per_subject} >= problem.parameters.keys(),
    }
    return list(filter(missing.get, missing))
