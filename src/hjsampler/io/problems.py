"""Problem files in YAML, and the experiments that ship with the package."""

import codecs
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.io.atomic import PathLike
from hjsampler.io.sections import problem_from_sections
from hjsampler.model.problem import Problem
from hjsampler.model.spec import PROBLEM_KEYS

MAX_BYTES = 2_000_000  # a problem file is written by hand; data have files of their own
MAX_DEPTH = 12  # twice the nesting of any section
MAX_VALUES = 500_000  # with aliases written out
# The sections of an experiment that say how to train, not what the problem is.
TRAINING_KEYS = ("network", "loss", "trainer", "logger", "seed", "amortize")
# What the YAML reader complains of, and the usual cure.
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "'`'": "Delete the lines of backticks.",
    "expected ':'": "Put a space after each colon.",
    "mapping values": "Put a space after each colon, and indent the keys of one section alike.",
    "<block": "Indent the keys of one section alike, and put formulas in quotes.",
    "end of stream": "Close the quote.",
    "expected ','": "Put formulas in quotes, and close each bracket.",
}

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the configs inside the package; a checkout keeps them at its root.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 does, leaves dates as text, and refuses a repeated key.

    Only the value of a key can be true or false: a coordinate may be called NO, and a rate on.
    """

    def construct_number(self, node: yaml.ScalarNode) -> Any:
        """YAML 1.1 would read 010 as 8, and 1:30 as 90."""
        if ":" in node.value:
            return node.value
        if node.tag.endswith("float"):
            return self.construct_yaml_float(node)
        return int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else self.construct_yaml_int(node)

    def construct_sequence(self, node: yaml.SequenceNode, deep: bool = False) -> list[Any]:
        _keep_words(node.value)
        return super().construct_sequence(node, deep)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        _keep_words(key for key, _ in node.value)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _keep_words(nodes: Iterable[yaml.Node]) -> None:
    for node in nodes:
        if node.tag == "tag:yaml.org,2002:bool":
            node.tag = "tag:yaml.org,2002:str"


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*[eE][-+]?\d+|\.\d+([eE][-+]?\d+)?)$"),
    list("-+0123456789."),
)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)


def _decode(content: bytes, path: Path) -> str:
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return content.decode(encoding).replace("\u00a0", " ")  # as pasted from a web page
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None


def _syntax_error(error: yaml.MarkedYAMLError, path: Path) -> InputError:
    cause = str(error.problem)
    mark = error.context_mark if "expected ':'" in cause or "end of stream" in cause else error.problem_mark
    cure = next((f" {cure}" for sign, cure in _CURES.items() if sign in cause), "")
    place = f", line {mark.line + 1}" if mark else ""
    return InputError(f"Cannot read {path}{place}: {cause}.{cure}\n{(mark and mark.get_snippet()) or ''}".rstrip())


def _check_size(content: str, path: Path) -> None:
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
        content = _decode(path.read_bytes(), path)
        _check_size(content, path)
        sections = yaml.load(content, _Loader)
    except yaml.reader.ReaderError as error:
        raise InputError(f"{path} holds a control character at position {error.position}. Save it as text.") from error
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, path) from error
    except InputError:
        raise
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    if sections is None:
        raise InputError(f"{path} is empty. A problem is a mapping with the keys process, prior and t_span.")
    sections = checks.keys(sections, str(path), (), (*PROBLEM_KEYS, *TRAINING_KEYS))
    for section in (sections.get("prior"), sections.get("data"), sections.get("inputs")):
        if isinstance(section, dict) and section.get("file") is not None:
            file = Path(str(section["file"])).expanduser()
            beside = path.parent / file
            section["file"] = str((file if file.exists() and not beside.exists() else beside).absolute())
    return sections


def load_problem(experiment: PathLike | Mapping[str, Any]) -> Problem:
    """The problem of a shipped experiment, given by name, of a YAML file, or of a mapping with such a file's keys.

    The paths of data files count from the folder of the YAML file. Every section is checked before this returns.
    """
    if isinstance(experiment, Mapping):
        return problem_from_sections(checks.keys(experiment, "the problem", (), (*PROBLEM_KEYS, *TRAINING_KEYS)))
    return problem_from_sections(read_experiment(experiment))
