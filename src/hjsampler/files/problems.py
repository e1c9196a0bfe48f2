"""Problem files in YAML, and the experiments that ship with the package."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.files.atomic import PathLike
from hjsampler.problem.problem import Problem, checked_names
from hjsampler.problem.spec import PROBLEM_KEYS, build_problem, build_process

MAX_BYTES = 2_000_000
MAX_DEPTH = 12
MAX_VALUES = 500_000  # with aliases written out
# The sections of an experiment that say how to train, not what the problem is.
TRAINING_KEYS = ("network", "loss", "trainer", "logger", "seed")

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the configs inside the package; a checkout keeps them at its root.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, as YAML 1.2 does, leaves dates as text, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*[eE][-+]?\d+|\.\d+([eE][-+]?\d+)?)$"),
    list("-+0123456789."),
)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)


def _check_size(content: bytes, path: Path) -> None:
    """Bounds the nesting and the expanded size from the parser's events, before anything is built."""
    sizes: dict[str | None, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(content, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES  # an alias inside its own anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_nodes) > MAX_DEPTH or total > MAX_VALUES:
            raise InputError(f"{path} is nested over {MAX_DEPTH} deep or holds over {MAX_VALUES:,} values.")


def experiment_names() -> list[str]:
    return sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml"))


def experiment_path(experiment: PathLike) -> Path:
    """The file of a shipped experiment, given by name, or the user's own file."""
    if str(experiment) in experiment_names():
        return CONFIGS / "experiment" / f"{experiment}.yaml"
    path = Path(experiment).expanduser()
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"The problem file {path} does not exist. Shipped: {', '.join(experiment_names())}.")
    raise unknown("experiment", experiment, experiment_names())


def read_experiment(experiment: PathLike) -> dict[str, Any]:
    """The sections of an experiment. The files that it names, relative to itself, become absolute paths."""
    path = experiment_path(experiment)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES:,} bytes. Keep draws and data in tables of their own.")
        content = path.read_bytes()
        _check_size(content, path)
        sections = yaml.load(content, _Loader)
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path} is not UTF-8 or UTF-16 text (position {error.position}). Save it as UTF-8."
        ) from error
    except InputError:
        raise
    except (OSError, ValueError, yaml.YAMLError) as error:
        hint = " Put formulas in quotes." if isinstance(error, yaml.YAMLError) else ""
        raise InputError(f"Cannot read {path}: {str(error).replace('<byte string>', path.name)}{hint}") from error
    sections = checks.keys(sections, str(path), (), (*PROBLEM_KEYS, *TRAINING_KEYS))
    for section in (sections.get("prior"), sections.get("data")):
        if isinstance(section, dict) and section.get("file") is not None:
            file = Path(str(section["file"])).expanduser()
            beside = path.parent / file
            section["file"] = str((file if file.exists() and not beside.exists() else beside).absolute())
    return sections


def problem_from_sections(sections: Mapping[str, Any]) -> Problem:
    """The problem in an experiment's sections, with the tables that they name read in."""
    spec = checks.keys(
        {key: sections.get(key) for key in PROBLEM_KEYS}, "the problem", PROBLEM_KEYS[:2], PROBLEM_KEYS[2:]
    )
    with_files = [key for key in ("prior", "data") if isinstance(spec.get(key), Mapping) and spec[key].get("file")]
    if with_files:
        dim = build_process(spec["process"], spec.get("names"), spec.get("parameters")).dim
        names = checked_names(spec["names"], dim) if "names" in spec else None
        for key in with_files:
            spec[key] = (_read_prior if key == "prior" else _read_data)(spec[key], dim, names)
        if "data" in with_files and "t_span" not in spec:
            spec["t_span"] = spec["data"]["times"][[0, -1]]
    return build_problem(spec)


def load_problem(experiment: PathLike) -> Problem:
    """The problem of a shipped experiment, given by name, or of a YAML file."""
    return problem_from_sections(read_experiment(experiment))


def _read_prior(section: Any, dim: int, names: tuple[str, ...] | None) -> dict[str, Any]:
    from hjsampler.files.tables import read_states

    section = checks.keys(section, "a prior with a file", ["file"], ["kind", "bandwidth"])
    return {"kind": "samples", "draws": read_states(section.pop("file"), dim=dim, names=names), **section}


def _read_data(section: Any, dim: int, names: tuple[str, ...] | None) -> dict[str, Any]:
    from hjsampler.files.tables import read_series

    options = ("time_column", "columns", "time_unit", "time_origin", "day_first")
    section = checks.keys(section, "data with a file", ["file", "noise_std"], ["matrix", *options])
    series = read_series(section["file"], names=names, **{key: section.get(key) for key in options})
    values, matrix = series.values, section.get("matrix")
    if matrix is None and series.coordinates is not None:
        # A list of noise levels follows `columns` if that is given, else the coordinates: never the file's order.
        order = np.arange(values.shape[1]) if "columns" in section else np.argsort(series.coordinates)
        values, matrix = values[:, order], np.eye(dim)[np.array(series.coordinates)[order]]
    return {
        "times": series.times,
        "values": values,
        "noise_std": section["noise_std"],
        "matrix": matrix,
        "time_label": series.time_label,
    }
