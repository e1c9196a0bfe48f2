"""The names of a problem's coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError


def checked_names(names: Any, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"y{i}" for i in range(dim))
    names = names.tolist() if hasattr(names, "tolist") else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("names must be a list of strings, as in [x, v]. In YAML, quote names that look like numbers.")
    if len(names) != dim or len(set(names)) != dim:
        raise InputError(f"names must hold {dim} different names, one for each coordinate, but is {list(names)}.")
    if not all(0 < len(name) <= 200 and name.isprintable() for name in names):
        raise InputError("Each of names must be 1 to 200 printable characters.")
    return tuple(names)


def coordinate_index(name: Any, what: str, names: Sequence[str]) -> int:
    """The place of `name`, in any letter case, among `names`. A lone coordinate may be called y, as in formulas."""
    return 0 if name == "y" and len(names) == 1 else names.index(checks.choice(name, what, names))


def by_coordinate(stated: Mapping[Any, Any], key: str, names: Sequence[str]) -> dict[int, Any]:
    """The entries of the section `key`, under the indices of the coordinates that they name."""
    entries: dict[int, Any] = {}
    for name, entry in stated.items():
        if (index := coordinate_index(name, f"coordinate in {key}", names)) in entries:
            raise InputError(f"{key} names the coordinate {names[index]!r} twice. Keep one entry.")
        entries[index] = entry
    return entries
