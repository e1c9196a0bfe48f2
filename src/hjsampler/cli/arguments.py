"""Turns a command line, as people type it, into Hydra overrides."""

import glob
import json
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any
from urllib.parse import quote, unquote

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.io.problems import CONFIGS, experiment_names
from hjsampler.model.spec import PROBLEM_KEYS

# Far beyond real use; Hydra is slow or overflows its stack on more.
MAX_LENGTH, MAX_NESTING, MAX_JOBS = 100_000, 8, 10_000
GROUPS = ("process", "prior", "network", "loss", "trainer", "logger", "launcher")
# The experiment, which Hydra must not read itself, and the keys that change it. They collect under `set`.
SECTIONS = (*GROUPS[:-1], "experiment", "amortize", *PROBLEM_KEYS)
# Hydra's grammar has no room for most file names, so these values cross it percent-encoded.
TEXT = (
    "experiment",
    "problem",
    "ckpt",
    "resume",
    "out",
    "save",
    "y_obs",
    "forecast",
    "prior.file",
    "data.file",
    "inputs.file",
)
FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
VECTORS = ("y_obs", "forecast", "obs_noise", "times", "eps", "t_span", "names", "show", "data.reset")
REACTION = "process.reactions."  # what follows it is a reaction, and crosses Hydra as hexadecimal digits
# The keys whose value is one formula or distribution.
_OF_FORMULA = re.compile(
    r"(parameters|define|start|data\.(likelihood|lag|bioavailability)|process\.(drift|sigma|reactions))\.|process\.step$"
)
# A formula with a sign that Hydra's grammar refuses, or a call that is none of Hydra's own functions.
_FORMULA = re.compile(r"""(?![\[{'"]|(range|choice|glob|interval|sort|shuffle|tag|int|float|str|bool)\().*[(^<>=!]""")
_NUMBERS = re.compile(r"[\[(]|(range|choice)\(|(([-+]?(nan|inf)|null|[-+\d.e_ ]+)(,|$))+$", re.IGNORECASE)


@dataclass(frozen=True)
class Argument:
    """One `key=value`. `target` is the key as Hydra knows it, and a sweep has several `values`."""

    key: str
    target: str
    values: tuple[str, ...]

    def shown(self, value: str) -> str:
        return unquote(value.strip("'")) if self.key in TEXT else value


def decoded(config: dict[str, Any]) -> dict[str, Any]:
    """A composed config, with its text as the user typed it."""
    config["experiment"] = config["set"].pop("experiment", None)
    for key in TEXT:
        section, _, name = key.rpartition(".")
        holder = config["set"].get(section) if section else config
        if isinstance(holder, dict) and isinstance(holder.get(name), str):
            holder[name] = unquote(holder[name], errors="surrogateescape")
    process = config["set"].get("process")
    if isinstance(process, dict) and isinstance(process.get("reactions"), dict):
        process["reactions"] = {_reaction(str(key)): rate for key, rate in process["reactions"].items()}
    return config


def _reaction(word: str) -> str:
    return bytes.fromhex(word[1:]).decode(errors="replace") if re.fullmatch("x([0-9a-f]{2})+", word) else word


def _joined(words: Sequence[str]) -> Iterator[str]:
    """Mends `y_obs=[1, 2]`, which the shell splits at the space."""
    pending: list[str] = []
    for word in words:
        if pending and "=" not in word and max(_depths(pending[0]), default=0) and pending[-1].endswith(","):
            pending.append(word)
            continue
        if pending:
            yield "".join(pending)
        pending = [word]
    if pending:
        yield "".join(pending)


def _depths(value: str) -> list[int]:
    """How many brackets are open after each character."""
    return list(accumulate((character in "[({") - (character in "])}") for character in value))


def _outside_brackets(value: str) -> list[str]:
    """`value` split at the commas that no bracket holds."""
    cuts = [i for i, depth in enumerate(_depths(value)) if depth == 0 and value[i] == ","]
    return [value[before + 1 : after] for before, after in pairwise([-1, *cuts, len(value)])]


def _parsed(key: str, value: str) -> Override:
    if len(value) > MAX_LENGTH or max(_depths(value)) > MAX_NESTING:
        raise InputError(f"{key} is over {MAX_LENGTH:,} characters or {MAX_NESTING} brackets deep. Use a file.")
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException as error:
        raise InputError(
            f"Cannot read {key}={value[:80]}. Write a list as [1,2], and put formulas and other text in two "
            """pairs of quotes, as in 'process.drift=["y[0] - y[0]**3"]'."""
        ) from error


def _choices(key: str, override: Override, names: Collection[str] = ()) -> list[str]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if isinstance(pattern := override.value(), Glob):
        values = pattern.filter(list(names))
    elif override.is_discrete_sweep():
        values = list(islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    else:
        values = []
    if not values:
        raise InputError(f"The sweep over {key} lists no values. Write {key}=a,b,c or {key}=range(0,3).")
    return values


def _texts(key: str, value: str, multirun: bool) -> list[str]:
    if os.path.exists(value):
        return [value]
    if re.match(r"""['"]|(glob|choice)\(""", value):
        return [text.strip("'\"") for text in _choices(key, _parsed(key, value), experiment_names())]
    if not multirun:
        return [value]
    texts = []
    for part in value.split(","):
        matches = sorted(glob.glob(part)) if key != "out" and not os.path.exists(part) else []
        texts += matches or [part]
    return texts


def _check_key(key: str, known: Collection[str]) -> None:
    """`known` holds `section.*` for a section whose keys depend on its kind, and are checked when it is built."""
    section = key.partition(".")[0]
    if re.fullmatch(r"\w+([./]\w+)*", key) and (key in known or (key != section and f"{section}.*" in known)):
        return
    inside = [name for name in known if name.partition(".")[2] == key]
    if inside:
        raise InputError(f"Unknown key {key!r}. Did you mean {' or '.join(map(repr, inside))}?")
    near = [name for name in known if name.startswith(f"{section}.") and "*" not in name]
    raise unknown("key", key, near or [name for name in known if "." not in name])


def _argument(word: str, known: Collection[str], multirun: bool) -> Argument:
    key, equals, value = word.partition("=")
    if not equals or not value.strip():
        raise InputError(f"Arguments have the form key=value, with no spaces, but one is {word[:80]!r}. See --help.")
    if key.lstrip("+") in FOLDERS:
        key, value = key.lstrip("+"), value if value[0] in "'\"" else "'{}'".format(value.replace("'", r"\'"))
        return Argument(key, key, (value,))
    if key.lstrip("+").startswith(("hydra.launcher.", "hydra/launcher", "hydra.job.")):
        return Argument(key.lstrip("+"), key, (value,))
    key = key.lstrip("+")
    word = (
        f"{REACTION}x{key.removeprefix(REACTION).encode(errors='replace').hex()}" if key.startswith(REACTION) else key
    )
    _check_key(word, known)
    target = f"++set.{word}" if key.partition(".")[0] in SECTIONS else key
    numbers = key in ("y_obs", "forecast") and _NUMBERS.match(value) and not os.path.isfile(value)
    if key in TEXT and value != "null" and not numbers:
        values = [f"'{quote(text, errors='surrogateescape')}'" for text in _texts(key, value, multirun)]
    elif _OF_FORMULA.match(key) and _FORMULA.match(value):
        values = [json.dumps(call, ensure_ascii=False) for call in _outside_brackets(value)]
    elif key in GROUPS and not value.startswith("{"):
        names = sorted(path.stem for path in (CONFIGS / key).glob("*.yaml"))
        target, values = key, [checks.choice(name, key, names) for name in _choices(key, _parsed(key, value), names)]
    else:
        if value[0] in "[(" and not re.search("['\"]", value):
            value = value.replace("(", "[").replace(")", "]")
        override = _parsed(key, value)
        values = _choices(key, override)
        if key in VECTORS and not multirun and override.is_sweep_override():
            values = [f"[{','.join(values)}]"]
    if len(values) > 1 and not multirun:
        raise InputError(f"{key} has several values. Add -m to run a sweep over them, or write a list as [a,b].")
    return Argument(key, target, tuple(values))


def read_arguments(words: Sequence[str], known: Collection[str], multirun: bool) -> list[Argument]:
    """The arguments in order. Of two with one key, the later counts."""
    arguments = (_argument(word, known, multirun) for word in _joined(words))
    return list({argument.target: argument for argument in arguments}.values())
