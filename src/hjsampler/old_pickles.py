"""Brings the objects in a pickle of an earlier release up to date.

A pickle holds every attribute of an object, private and derived ones too, and those change between releases. So only
what the user once stated is read from an old object. It goes through today's constructor, and the rest is dropped.
Pickle restores the parts of an object before the object, so each function here finds its parts already rebuilt.
"""

from dataclasses import fields
from functools import singledispatch
from typing import Any

from hjsampler.formulas.expressions import Expressions
from hjsampler.methods.learned.base import Trained
from hjsampler.model.context import Given
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.linear import LinearSDE
from hjsampler.model.observations import Observations
from hjsampler.model.priors import Gaussian
from hjsampler.model.priors.foreign import FunctionPrior, TorchPrior
from hjsampler.model.priors.parametric import FormulaPrior
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.model.spec import build_prior, build_process
from hjsampler.result import Result
from hjsampler.solution import Solution


@singledispatch
def rebuild(old: Any) -> None:
    """Make `old`, which has just been given the attributes of an earlier release, an object of this one.

    By default nothing is needed, because whatever its class has gained since then has a default.
    """


def _become(old: Any, new: Any) -> None:
    """Other objects of the pickle may already refer to `old`, so it is changed in place."""
    vars(old).clear()
    vars(old).update(vars(new))
    object.__setattr__(old, "__class__", type(new))  # a frozen dataclass refuses plain assignment


def _stated(coefficient: Any) -> Any:
    """The function or the numbers that the user gave for a drift, a sigma or the rates."""
    function = getattr(coefficient, "function", coefficient)
    return function.function if isinstance(function, Given) else function


def _is_in_formulas(process: Any) -> bool:
    """Only a problem knows what the names in formulas mean, so such a process is rebuilt with its problem."""
    return any(isinstance(_stated(vars(process).get(name)), Expressions) for name in ("drift", "_rates"))


def _source(process: Any) -> dict[str, Any]:
    """The `process` section that stated it; empty for Python code."""
    if isinstance(process, JumpProcess) and _is_in_formulas(process):
        rates = _stated(process._rates)
        stated = {"jumps": process.jumps.tolist(), "rates": rates.entries, "breaks": process.declared_breaks or None}
        return stated | {"parameters": rates.parameters}
    return vars(process).get("source") or {}


def _eps(sde: SDE) -> Any:
    return list(sde.eps_range) if sde.eps_range else sde._eps


@rebuild.register
def _sde(old: SDE) -> None:
    if _is_in_formulas(old):
        return
    source, options = old.source, {"diagonal": vars(old).get("diagonal", False), "periodic": old.periodic}
    drift, sigma = _stated(old.drift), _stated(old._sigma)
    SDE.__init__(old, drift, old.shape or old.dim, _eps(old), sigma, **options, breaks=old.declared_breaks)
    old.source = source


@rebuild.register
def _linear_sde(old: LinearSDE) -> None:
    source, sigma = old.source, _stated(old._sigma)
    if callable(sigma):
        sigma = sigma.sigma.value
    elif sigma.ndim == 1:
        sigma = sigma.diag()
    LinearSDE.__init__(old, old.A.value, _eps(old), old.beta.value, sigma, breaks=old.declared_breaks)
    old.source = source


@rebuild.register
def _jump_process(old: JumpProcess) -> None:
    if not _is_in_formulas(old):
        JumpProcess.__init__(old, old.jumps, _stated(old._rates), breaks=old.declared_breaks)


@rebuild.register
def _gaussian(old: Gaussian) -> None:
    vars(old).setdefault("_std", None)


@rebuild.register
def _function_prior(old: FunctionPrior) -> None:
    FunctionPrior.__init__(old, old.function, vars(old).get("names"))


@rebuild.register
def _torch_prior(old: TorchPrior) -> None:
    TorchPrior.__init__(old, old.distribution)


@rebuild.register
def _observations(old: Observations) -> None:
    held = vars(old)
    # Until they were part of a problem, named columns and a labelled matrix had not been matched to coordinates.
    unmatched = held.get("_stated")
    labels = held.get("_labels") or held.get("_columns")
    noise_std, matrix = old.noise_std, unmatched[1] if unmatched else old.matrix
    new = Observations(
        old.times,
        dict(zip(labels, old.values.T, strict=True)) if labels else old.values,
        noise_std,
        matrix,
        old.time_label,
        likelihood=held.get("likelihood"),
        inputs=held.get("inputs"),
        series=[held["subjects"][i] for i in old.subject_of_row.tolist()] if held.get("subjects") else None,
    )
    new.clock = held.get("clock")
    _become(old, new)


@rebuild.register
def _problem(old: Problem) -> None:
    held = vars(old)
    process, prior = held.get("stated_process", old.process), held.get("stated_prior", old.prior)
    names = list(old.names) if old.named else None
    bounds = held["bounds"].limits if held.get("bounds") else None
    source = _source(process)
    parameters = {**(source.get("parameters") or {}), **held.get("stated_parameters", {})}
    inputs = list(old.data.inputs) if old.data else []
    if _is_in_formulas(process):
        section = {key: value for key, value in source.items() if key != "parameters"}
        section |= {"eps": _eps(process)} if isinstance(process, SDE) else {}
        process = build_process(section, names, parameters, inputs)
    if isinstance(prior, FormulaPrior):
        prior = build_prior(prior.spec(), old.dim, parameters, inputs)
    _become(old, Problem(process, prior, (old.start, old.end), old.data, names, bounds=bounds, parameters=parameters))


@rebuild.register
def _solution(old: Solution) -> None:
    """As if it had been saved to a checkpoint and loaded. A method of the user's own is left as it is."""
    if not type(old).__module__.startswith("hjsampler."):
        return
    if whitening := vars(old).get("whitening"):
        vars(whitening).setdefault("corners", None)
    new = type(old).restore(old.stated_problem, old.state())
    if isinstance(new, Trained) and new.problem.process.eps_range and not old.problem.process.eps_range:
        new = new.at_eps(old.problem.sde.eps)
    _become(old, new)


@rebuild.register
def _result(old: Result) -> None:
    stated = {field.name: vars(old)[field.name] for field in fields(old) if field.name in vars(old)}
    _become(old, type(old)(**stated))
