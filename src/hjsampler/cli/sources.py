"""Where a run's problem and score come from: an experiment, a Python file or a checkpoint."""

import importlib.util
import re
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hjsampler.checkpoint import load
from hjsampler.cli.runs import Config
from hjsampler.errors import HJError, InputError, notify, unknown
from hjsampler.io.data import read_data_like
from hjsampler.io.problems import problem_from_sections, read_experiment
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.solve import solve
from hjsampler.model.problem import Problem
from hjsampler.model.spec import PROBLEM_KEYS
from hjsampler.solution import Solution

_CHECKPOINT_ALONE = "A checkpoint alone says what the problem and the score are. Drop experiment= and score=."


def merged(base: Any, changes: Any) -> Any:
    """`base` with `changes` put in, mapping by mapping."""
    if not isinstance(changes, Mapping):
        return changes
    base = base if isinstance(base, Mapping) else {}
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


def _changed(name: str, section: Any, changes: Any) -> Any:
    """A section after its dotted keys. One of another kind starts afresh, since the old keys would not fit."""
    if isinstance(section, Mapping) and isinstance(changes, Mapping):
        other_kind = len({str(part["kind"]).lower() for part in (section, changes) if part.get("kind")}) > 1
        if other_kind or (name == "prior" and "file" in changes and "file" not in section):
            section = {"eps": section.get("eps")} if name == "process" else {}
        elif isinstance(section.get("reactions"), Mapping) and isinstance(changes.get("reactions"), Mapping):
            # The spaces in a reaction do not make it another.
            stated = {"".join(str(text).split()): text for text in section["reactions"]}
            rates = {stated.get("".join(text.split()), text): rate for text, rate in changes["reactions"].items()}
            changes = {**changes, "reactions": rates}
        for key in ("drift", "sigma") if name == "process" else ():
            if isinstance(changes.get(key), Mapping) and isinstance(section.get(key), list):
                raise InputError(f"The experiment's process.{key} is a list, so give all of it: 'process.{key}=[...]'.")
    return merged(section, changes)


def _check_parameters(sections: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Refuse to set a parameter that the problem neither has nor mentions."""

    def names(spec: Mapping[str, Any]) -> list[str]:
        holders = [holder.get("parameters") for holder in (spec, spec.get("process")) if isinstance(holder, Mapping)]
        return [str(name) for holder in holders if isinstance(holder, Mapping) for name in holder]

    # A new parameter counts if a formula uses it, and formulas are the texts among the values.
    words = re.findall(r"\w+", " ".join(_texts([sections, changes])))
    for name in names(changes):
        if name not in (*names(sections), *words):
            raise unknown("parameter", name, names(sections))


def _texts(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = [entry for key, entry in value.items() if key not in ("file", "kind", "names")]
    return [text for entry in value for text in _texts(entry)] if isinstance(value, list) else [str(value)]


def problem_sections(config: Config, experiment: Mapping[str, Any]) -> dict[str, Any]:
    """The experiment's problem, then the chosen groups, then the dotted keys."""
    changes = {key: value for key, value in config["set"].items() if key in PROBLEM_KEYS}
    groups = {key: config[key] for key in PROBLEM_KEYS if key in config}
    if config["experiment"] is None:
        # An amortized network takes new data and parameters. Only the loaded score can say whether it is one.
        free = ("parameters", *["data"] * ("y_obs" in config)) if config.get("ckpt") else ()
        data = {key: changes.pop(key) for key in free if key in changes}
        if "data" in free and isinstance(changes.get("process"), Mapping) and list(changes["process"]) == ["dim"]:
            data["process"] = changes.pop("process")  # and that of a field takes a new size
        if changes or groups:
            source = next(key for key in ("problem", "ckpt", "resume") if config.get(key) is not None)
            raise InputError(
                f"{next(iter({**changes, **groups}))} cannot be changed: {source}= alone says what the problem is. "
                "Use experiment=... to change a problem. For a network trained over a range, choose eps=..."
            )
        return data
    sections = {**{key: experiment[key] for key in PROBLEM_KEYS if key in experiment}, **groups}
    for given, replaced in (("start", "prior"), ("prior", "start")):
        if {**groups, **changes}.get(given) is not None and replaced not in groups:
            sections.pop(replaced, None)
    if "start" in changes and "prior" in experiment:
        left_out = [name for name in experiment.get("names") or () if name not in (changes["start"] or ())]
        if left_out:
            notify(f"start replaces the experiment's prior, so {', '.join(map(str, left_out))} will start at 0.")
    process = sections.get("process")
    _check_parameters(sections, changes)
    if "parameters" in changes and isinstance(process, Mapping) and "parameters" in process:
        sections["process"] = merged(process, {"parameters": changes.pop("parameters")})
    return {**sections, **{key: _changed(key, sections.get(key), value) for key, value in changes.items()}}


def plain_keys(config: Config) -> Config:
    """The settings that are no part of a problem."""
    return {key: value for key, value in config.items() if key not in ("set", *PROBLEM_KEYS)}


def import_problem(reference: str) -> Problem:
    """Run the file of `model.py:name`, and take the Problem, or the function that makes one, of that name."""
    file, _, name = reference.rpartition(":")
    if not name.isidentifier() or not file:
        file, name = reference, "problem"
    path = Path(file).expanduser().absolute()
    spec = importlib.util.spec_from_file_location(f"hjsampler_problem_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"problem={reference}: {file} is not a Python file that exists. Write problem=model.py:name.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # as for a script, its neighbours can be imported
    try:
        spec.loader.exec_module(module)
        if not hasattr(module, name):
            raise unknown(f"name in {file}:", name, [key for key in vars(module) if not key.startswith("_")])
        found = getattr(module, name)
        found = found() if callable(found) else found
    except HJError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{place} raised {type(error).__name__}: {error}") from error
    if not isinstance(found, Problem):
        raise InputError(f"{reference} must be a Problem or a function that returns one, not a {type(found).__name__}.")
    return found


def problem_of(config: Config) -> Problem | None:
    """None when only a checkpoint says what the problem is."""
    if config["problem"] is not None:
        return import_problem(config["problem"])
    return None if config["experiment"] is None else problem_from_sections(config)


def resolve_score(config: Config) -> Config:
    """The config of a command that takes `ckpt`, or a problem and `score`."""
    ckpt, experiment, problem, score = (config[key] is not None for key in ("ckpt", "experiment", "problem", "score"))
    if ckpt and experiment:
        raise InputError(_CHECKPOINT_ALONE)
    if ckpt and not score and config["effort"] != 1:
        raise InputError("effort is for a score that is solved now, and a checkpoint's is finished. Leave it out.")
    resume = config.get("resume") is not None
    if resume and ckpt:
        raise InputError("resume and ckpt both name a checkpoint. Give resume alone to continue a fit.")
    if not ckpt and experiment == problem and (experiment or not resume):
        raise InputError(
            "Give one of ckpt=<a checkpoint>, experiment=<a name or a YAML file> and problem=model.py:name. See --help."
        )
    sections = problem_sections(config, read_experiment(config["experiment"]) if experiment else {})
    return {**plain_keys(config), "score": config["score"] if ckpt or score else "auto", **sections}


def scores_of(config: Config, levels: list[float | None]) -> list[Solution]:
    """The score for each noise level; None is the problem's own."""
    problem = problem_of(config)
    if config["ckpt"] is not None:
        loaded = load(config["ckpt"], problem).at_parameters(config.get("parameters", {}))
        if not isinstance(loaded, FittedFunctions) and config["score"] is not None:
            raise InputError(_CHECKPOINT_ALONE)
        if isinstance(loaded, FittedFunctions) and config.get("data") is not None:
            loaded = loaded.given(read_data_like(config["data"], loaded.problem))
        if config["score"] is None:
            return [loaded] * len(levels)
        assert isinstance(loaded, FittedFunctions)
        problem = loaded.at_best_fit()
    assert problem is not None
    problems = [problem if eps is None else problem.with_eps(eps) for eps in levels]
    options = {key: config[key] for key in ("effort", "seed", "device") if config[key] is not None}
    return [solve(each, config["score"], **options) for each in problems]
