"""Builds a process from the `process` section of a problem."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions
from hjsampler.model.formula_sde import FormulaSDE, named_scope, read_step
from hjsampler.model.jumps import MAX_JUMPS, JumpProcess
from hjsampler.model.linear import Brownian, LinearSDE
from hjsampler.model.parameters import split_parameters
from hjsampler.model.process import Process
from hjsampler.model.reactions import NOISES, Reactions

# kind: (builder, required keys, optional keys)
Kinds = dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]]

_WRITTEN = ("drift", "eps", "sigma", "dim", "reactions", "noise", "step")


def _written(section: Mapping[str, Any], scope: Mapping[str, Any]) -> Process:
    """An SDE, or with `noise: counts` a jump process."""
    if not section.keys() & {"drift", "sigma", "reactions"}:
        raise InputError("process needs the key 'drift', or 'reactions'.")
    if checks.choice(section.get("noise", "none"), "process.noise", NOISES) != "counts":
        return FormulaSDE(**section, **scope)
    if "reactions" not in section or "dim" in section:
        raise InputError("process.noise: counts needs process.reactions, and does not go with process.dim.")
    named = named_scope(scope, "process.reactions")
    reactions, (step, of_step) = Reactions(section["reactions"], named), read_step(section.get("step"), named)
    if len(reactions.texts) > MAX_JUMPS:
        raise InputError(
            f"process.reactions has {len(reactions.texts):,} entries; with counts the limit is {MAX_JUMPS}."
        )
    between = {key: section[key] for key in ("drift", "sigma") if section.get(key, {}) != {}}
    if "sigma" in between:
        between["eps"] = section.get("eps")
    elif checks.array(section.get("eps", 1), "process.eps").ne(1).any():
        raise InputError("process.eps scales sigma, and does not scale counts. Leave it out.")
    flow = FormulaSDE(**between, **scope) if between else None
    process = JumpProcess(reactions.changes, reactions.rates_of_jumps(bool(step)), step=step, flow=flow)
    process.folded = (*of_step, *reactions.folded, *(flow.folded if flow else ()))
    of_flow = {key: value for key, value in ((flow and flow.spec()) or {}).items() if key in between}
    process.source = {"kind": "sde", **of_flow, "reactions": reactions.texts, "noise": "counts", "step": step}
    return process


PROCESSES: Kinds = {
    "sde": (_written, (), (*_WRITTEN, "parameters")),
    "linear": (LinearSDE, ("A", "eps"), ("beta", "sigma")),
    "brownian": (Brownian, ("dim", "eps"), ("sigma",)),
    "jump": (JumpProcess.from_formulas, ("jumps", "rates"), ("parameters", "step")),
}
# With no `kind`, the first of these keys that a section has tells which is meant.
_TELLING_KEYS = {"drift": "sde", "reactions": "sde", "A": "linear", "dim": "brownian", "jumps": "jump"}


def arguments_of_kind(spec: Any, name: str, kinds: Kinds, default: str) -> tuple[str, dict[str, Any]]:
    """The kind of the section `name`, and its other keys, which must be those of that kind."""
    kind = (spec.get("kind") if isinstance(spec, Mapping) else None) or default
    if "gaussian" in kinds and str(kind).lower() == "normal":  # whose nearest match would be lognormal
        kind = "gaussian"
    kind = checks.choice(kind, f"{name}.kind", kinds)
    arguments = checks.keys(spec, f"{name} (kind {kind})", kinds[kind][1], (*kinds[kind][2], "kind"))
    arguments.pop("kind", None)
    return kind, arguments


def build_process(
    spec: Any,
    names: Any = None,
    parameters: Any = None,
    inputs: Collection[str] = (),
    definitions: Definitions | None = None,
) -> Process:
    """The process of a `process` section."""
    given = spec if isinstance(spec, Mapping) else {}
    default = next((kind for key, kind in _TELLING_KEYS.items() if given.get(key) is not None), "sde")
    if given.get("eps") is None and (given.get("A") is not None or (default == "brownian" and "sigma" in given)):
        spec = {**given, "eps": float(given.get("sigma") is not None)}
    kind, arguments = arguments_of_kind(spec, "process", PROCESSES, default)
    builder, _, optional = PROCESSES[kind]
    own = arguments.pop("parameters", None)
    known, unknown = split_parameters(own if parameters is None else parameters, definitions)
    if isinstance(eps := arguments.get("eps"), str) and eps in {*known, *unknown}:
        raise InputError(f'process.eps must be a number. Write eps: 1, and the sd of the noise as sigma: [["{eps}"]].')
    scope = {
        "parameters": known,
        "variables": list(unknown),
        "inputs": inputs,
        "names": names,
        "definitions": definitions,
    }
    if kind == "sde":
        return builder(arguments, scope)
    return builder(**arguments, **scope) if "parameters" in optional else builder(**arguments)
