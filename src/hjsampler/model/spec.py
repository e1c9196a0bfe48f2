"""Problems as plain containers: the schema of problem files and of checkpoints.

Objects are rebuilt from the exact names in the tables below, so a stranger's file can import nothing.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.model import priors
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.linear import Brownian, LinearSDE
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem, checked_names
from hjsampler.model.process import Process
from hjsampler.model.sde import SDE

PROBLEM_KEYS = ("process", "prior", "t_span", "names", "parameters", "data")


def _formula_sde(drift: Any, eps: Any, sigma: Any = None, parameters: Any = None, *, names: Any = None) -> SDE:
    """An SDE written as formulas. An affine drift with additive noise becomes a `LinearSDE`."""
    if isinstance(drift, Mapping):
        raise InputError('process.drift must be a list, in the order of names, as in ["v", "-x"].')
    drift = drift if isinstance(drift, list | tuple) else [drift]
    dim = checks.integer(len(drift), "The length of process.drift", high=checks.MAX_DIM)
    scope: dict[str, Any] = {
        "dim": dim,
        "names": names and checked_names(names, dim),
        "parameters": parameters,
    }
    formulas = Expressions(drift, **scope, label="process.drift")
    if formulas.shape != (dim,):
        raise InputError("process.drift must be a flat list, with one formula for each coordinate.")
    source = {"kind": "sde", "drift": formulas.entries, "parameters": formulas.parameters}
    noise: Any = None
    if sigma is not None:
        sigma = sigma if isinstance(sigma, list | tuple) else [sigma]
        if dim == len(sigma) == 1 and not isinstance(sigma[0], list | tuple):
            sigma = [sigma]
        noise = Expressions(sigma, **scope, label="process.sigma")
        if len(noise.shape) != 2 or noise.shape[0] != dim:
            raise InputError(
                f"process.sigma must be a list of {dim} rows, with one column for each noise source, "
                f"but has shape {tuple(noise.shape)}. In two dimensions, [[a, 0], [0, b]] is independent noise, "
                "and [[a], [b]] is one noise that both share."
            )
        source["sigma"] = noise.entries
    origin = torch.zeros(1, dim, dtype=torch.float64)

    def of_time(expressions: Expressions, value: Callable[[Tensor], Tensor]) -> Any:
        return value if expressions.depends_on_time else value(origin.new_zeros(()))

    def jacobian(t: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            copies = torch.zeros(dim, dim, dtype=torch.float64, requires_grad=True)
            total = formulas(copies, t.clone()).trace()
            return torch.autograd.grad(total, copies)[0] if total.requires_grad else torch.zeros(dim, dim)

    process: SDE
    if formulas.is_affine and not (noise is not None and noise.depends_on_state):
        process = LinearSDE(
            of_time(formulas, jacobian),
            eps,
            of_time(formulas, lambda t: formulas(origin, t)[0]),
            None if noise is None else of_time(noise, lambda t: noise(origin, t)[0]),
        )
    elif noise is None or noise.depends_on_state or noise.depends_on_time:
        process = SDE(formulas, dim, eps, noise)
    else:
        process = SDE(formulas, dim, eps, noise(origin, origin.new_zeros(()))[0])
    process.source = source
    return process


def _series(coefficients: Any, basis: Any = None, points: Any = None, scale: Any = 1.0) -> priors.Prior:
    if isinstance(coefficients, Mapping) and coefficients.get("kind") == "series":
        raise InputError("The coefficients of a series cannot be a series themselves.")
    law = build_prior(coefficients, "prior.coefficients")
    if (basis is None) == (points is None):
        raise InputError("A series prior needs exactly one of basis (a matrix) and points (for sines).")
    if basis is None:
        return priors.RandomSeries.sines(points, law, scale)
    return priors.RandomSeries(checks.array(basis, "basis") * checks.positive(scale, "scale"), law)


# kind: (builder, required keys, optional keys)
Kinds = dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]]

PROCESSES: Kinds = {
    "sde": (_formula_sde, ("drift", "eps"), ("sigma", "parameters")),
    "linear": (LinearSDE, ("A", "eps"), ("beta", "sigma")),
    "brownian": (Brownian, ("dim", "eps"), ("sigma",)),
    "jump": (JumpProcess.from_formulas, ("jumps", "rates"), ("parameters",)),
}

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


def _arguments(spec: Any, name: str, kinds: Kinds, default: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    kind = (spec.get("kind") if isinstance(spec, Mapping) else None) or default
    if kinds is PRIORS and kind == "normal":  # whose nearest match would be lognormal
        kind = "gaussian"
    builder, required, optional = kinds[checks.choice(kind, f"{name}.kind", kinds)]
    arguments = checks.keys(spec, f"{name} (kind {kind})", required, (*optional, "kind"))
    arguments.pop("kind", None)
    return builder, arguments


def build_process(spec: Any, names: Any = None, parameters: Any = None) -> Process:
    """The process of a `process` section. With no `kind`, its keys tell which is meant."""
    given = spec if isinstance(spec, Mapping) else {}
    default = next((kind for kind, entry in PROCESSES.items() if given.get(entry[1][0]) is not None), "sde")
    builder, arguments = _arguments(spec, "process", PROCESSES, default)
    if "parameters" in PROCESSES[given.get("kind") or default][2]:
        if parameters is not None and "parameters" in arguments:
            raise InputError("parameters are given both at the top and under process. Keep one of the two.")
        arguments = {"parameters": parameters, **arguments, "names": names}
    return builder(**arguments)


def build_prior(spec: Any, name: str = "prior") -> priors.Prior:
    builder, arguments = _arguments(spec, name, PRIORS, "gaussian")
    return builder(**arguments)


def build_problem(spec: Any) -> Problem:
    """The problem that `spec` describes. Files that it names must have been read into it already."""
    spec = checks.keys(spec, "the problem", PROBLEM_KEYS[:2], PROBLEM_KEYS[2:])
    process = build_process(spec["process"], spec.get("names"), spec.get("parameters"))
    data = None
    if "data" in spec:
        required, optional = ("times", "values", "noise_std"), ("matrix", "time_label")
        data = Observations(**checks.keys(spec["data"], "data", required, optional))
    t_span = spec.get("t_span", data and data.times[[0, -1]])
    if t_span is None:
        raise InputError("the problem needs the key 't_span', as in t_span: [0, 1].")
    return Problem(process, build_prior(spec["prior"]), t_span, data, spec.get("names"))


def describe(problem: Problem) -> dict[str, Any]:
    """The inverse of `build_problem`. A process or a prior that holds Python code is None."""
    return {
        "process": problem.process.spec(),
        "prior": problem.prior.spec(),
        "t_span": list(problem.t_span),
        "names": list(problem.names) if problem.named else None,
        "data": problem.data.spec() if problem.data else None,
    }
