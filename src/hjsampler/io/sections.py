"""Reads the tables that the sections of a problem name, and builds the problem."""

from collections.abc import Iterator, Mapping
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.parser import names_in
from hjsampler.formulas.scope import spelling
from hjsampler.io.data import listed, read_data
from hjsampler.io.input_file import read_inputs
from hjsampler.io.tables import read_states
from hjsampler.model.names import checked_names
from hjsampler.model.observations import Observations
from hjsampler.model.per_subject import with_effects
from hjsampler.model.problem import Problem
from hjsampler.model.process import Process
from hjsampler.model.process_section import build_process
from hjsampler.model.spec import PROBLEM_KEYS, build_data, build_problem, problem_keys, stated_parameters
from hjsampler.model.validation import unused
from hjsampler.numerics import torch_defaults

_BUILT_IN_NAMES = ("t", "pi", "y")


@torch_defaults()
def problem_from_sections(sections: Mapping[str, Any]) -> Problem:
    """The problem in an experiment's sections, with the tables that they name read in."""
    spec = problem_keys({key: sections.get(key) for key in PROBLEM_KEYS})
    with_files = [key for key in ("prior", "data", "inputs") if _section(spec, key).get("file") is not None]
    if _is_samples(_section(spec, "prior").get("kind")) and "prior" not in with_files and "draws" not in spec["prior"]:
        raise InputError("prior (kind samples) needs the key 'file': a table with one draw a row.")
    if with_files:
        used = _free_names(spec)
        dim, names, shape = _coordinates(spec, used)
        if "prior" in with_files:
            spec["prior"] = _read_prior(spec["prior"], dim, names)
        data = (
            read_data(spec["data"], dim, names, used, shape) if "data" in with_files else build_data(spec.get("data"))
        )
        spec["data"] = data
        if "inputs" in with_files:
            spec["inputs"] = read_inputs(spec["inputs"], data, used)
    problem = build_problem(spec)
    for name in sorted(unused(problem)):
        warn(f"No formula uses the {'input' if name in problem.context.inputs else 'parameter'} {name!r}.")
    return problem


def _section(spec: Mapping[str, Any], key: str) -> Mapping[Any, Any]:
    return spec[key] if isinstance(spec.get(key), Mapping) else {}


def _texts(value: Any, depth: int = 0) -> Iterator[str]:
    if isinstance(value, Mapping):
        value = [entry for key, entry in value.items() if depth or key not in ("kind", "noise", "file")]
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple) and depth < checks.MAX_AXES:
        yield from (text for entry in value for text in _texts(entry, depth + 1))


def _free_names(spec: Mapping[str, Any]) -> set[str]:
    """The names in the problem's formulas that are no coordinate, parameter or definition. Only inputs can be meant."""
    of_data = [_section(spec, "data").get(key) for key in ("likelihood", "lag", "bioavailability")]
    holders = [spec["process"], spec.get("prior"), [spec.get(key) for key in ("define", "start", "events")], of_data]
    holders.append(list(_section(spec, "per_subject").values()))
    if isinstance(data := spec.get("data"), Observations):
        holders.append([data.likelihood, data.lag, data.bioavailability])
    parameters = stated_parameters(spec)
    taken = [
        *listed(spec.get("names")),
        *_section(spec, "define"),
        *_section(spec, "per_subject"),
        *(parameters if isinstance(parameters, Mapping) else ()),
    ]
    words = {name for holder in holders for text in _texts(holder) for name in names_in(text)}
    return words - {spelling(str(name)) for name in (*taken, *_BUILT_IN_NAMES)}


def _coordinates(spec: Mapping[str, Any], used: set[str]) -> tuple[int, tuple[str, ...] | None, tuple[int, ...] | None]:
    """The dimension, the names by which columns are matched with coordinates, and the shape of a field."""
    process, names = spec["process"], spec.get("names")
    if not isinstance(process, Process):
        # Any name may yet prove to be an input. One that does not is refused when the process is built again.
        inputs = used - {"i", "j"} if "dim" in _section(spec, "process") else used
        definitions = Definitions(spec.get("define"))
        unknowns = with_effects(stated_parameters(spec), spec.get("per_subject"), definitions)
        process = build_process(process, names, unknowns, sorted(inputs), definitions)
    is_ring = {"drift", "dim"} <= _section(spec, "process").keys()  # whose y0, y2, ... can mean nothing else
    return process.dim, checked_names(names, process.dim) if names is not None or is_ring else None, process.shape


def _is_samples(kind: Any) -> bool:
    return str(kind).lower() == "samples"


def _read_prior(section: Any, dim: int, names: tuple[str, ...] | None) -> dict[str, Any]:
    section = checks.keys(section, "a prior with a file", ["file"], ["kind", "bandwidth"])
    if not _is_samples(section.get("kind", "samples")):
        raise InputError(f"prior.file holds draws, so prior.kind must be samples, not {section['kind']!r}.")
    return {"draws": read_states(section.pop("file"), dim=dim, names=names), **section, "kind": "samples"}
