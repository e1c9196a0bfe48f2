"""A vector or matrix of formulas in the state and the time, as a differentiable torch function."""

import math
import numbers
import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.parser import Parser, Scope
from hjsampler.formulas.terms import INDICES, NONLINEAR, TIME, Term, Value

MAX_ENTRIES = 250_000
MAX_LENGTH = 20_000
MAX_TOTAL_LENGTH = 2_000_000


Values = Mapping[str, Tensor]


class Expressions:
    """The function (y, t) -> entries. The text is parsed against an allow-list, never run as Python.

    Args:
        entries: A list, or a rectangular list of lists, of formulas and numbers.
        dim: The number of coordinates, written y[0] to y[dim - 1].
        names: One name a coordinate. Those that are identifiers may stand in the formulas.
        parameters: Named constants.
        label: What messages call the entries.
        variables, inputs: The parameters and the inputs whose values come with each call.
        ring: The shape of a ring or a torus. The one entry is then a formula in y[i], y[i+1], ... or in y[i, j],
            which gives a value for each coordinate.

    Attributes:
        is_affine: Whether every entry has the form a(t) . y + c(t). Judged by form alone, so
            `y*y/y` does not count.
    """

    def __init__(
        self,
        entries: Any,
        *,
        dim: int,
        names: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        label: str = "process.drift",
        variables: Collection[str] = (),
        inputs: Collection[str] = (),
        ring: tuple[int, ...] = (),
    ) -> None:
        if names is not None and (isinstance(names, str) or len(names) != dim):
            raise InputError(f"names must list one name for each of the {dim} coordinates, not {_show(names)}.")
        self.dim, self.label = dim, label
        self.parameters = checked_parameters({} if parameters is None else parameters)
        self.shape, texts = _flatten(entries, label)
        self.entries: list[Any] = np.array(list(texts.values()), dtype=object).reshape(self.shape).tolist()
        self.scope = Scope(
            dim, [] if names is None else list(map(str, names)), self.parameters, variables, inputs, ring
        )
        self.terms = self._parse(texts)
        self.shape = (dim,) if ring else self.shape

        self.depends_on_state = any(term.degree > 0 for term in self.terms)
        self.depends_on_time = any(term.uses_time for term in self.terms)
        self.is_affine = all(term.degree < NONLINEAR for term in self.terms)
        self._constants = [term.constant or 0.0 for term in self.terms]
        self._varying = {index: term for index, term in enumerate(self.terms) if term.constant is None}
        self._placed: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    def _parse(self, texts: dict[str, str]) -> list[Term]:
        return [Parser(text, self.scope, place).parse() for place, text in texts.items()]

    def __call__(self, y: Tensor, t: Tensor | float, values: Values | None = None) -> Tensor:
        """The entries `(..., *shape)` at states `(..., dim)`. `t` and each of `values` broadcast against `(...)`."""
        if y.shape[-1:] != (self.dim,) or not y.is_floating_point():
            given = f"{y.dtype} of shape {tuple(y.shape)}"
            raise InputError(f"{self.label} takes floats of shape (batch, {self.dim}), not {given}.")
        batch, look_up = y.shape[:-1], self.look_up(y, t, values or {})
        if self.scope.ring:
            return _spread(self.terms[0].evaluate(look_up), y, y.shape)
        columns = [_spread(term.evaluate(look_up), y, batch) for term in self._varying.values()]
        if len(columns) < len(self._constants):
            constants, indices = self._constants_for(y)
            flat = constants.expand(*batch, -1)
            flat = flat.index_copy(-1, indices, torch.stack(columns, -1)) if columns else flat.clone()
        else:  # stored as the states are: coordinate by coordinate is several times faster where they are few
            flat = torch.stack(columns, -1) if y.stride(-1) == 1 else torch.stack(columns).movedim(0, -1)
        return flat.reshape(*batch, *self.shape)

    def look_up(self, y: Tensor, t: Tensor | float, values: Values) -> Callable[[int | str], Tensor]:
        """What the steps of a term stand for in one call."""
        named = dict(values)
        if self.depends_on_time:
            # Terms in t alone keep t's precision: at t = 1e9, float32 moves in steps of 64.
            time = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device="cpu")
            named[TIME] = time.to(torch.promote_types(time.dtype, y.dtype))

        def plain(key: int | str) -> Tensor:
            return y[..., key] if isinstance(key, int) else named[key]

        def on_ring(key: int | str) -> Tensor:
            ring = self.scope.ring
            if key in INDICES[: len(ring)]:
                site = torch.arange(self.dim, device=y.device)
                return (site // math.prod(ring[1:]) if key == INDICES[0] else site % ring[1]).to(y.dtype)
            if isinstance(key, str) and key[0] in "+-":
                shifted = y.unflatten(-1, ring)
                for axis, shift in enumerate(map(int, key.split(",")), -len(ring)):
                    shifted = shifted.roll(-shift, axis) if shift else shifted
                return shifted.flatten(-len(ring))
            return plain(key)[..., None] if plain(key).ndim else plain(key)

        return on_ring if self.scope.ring else plain

    def __repr__(self) -> str:
        return f"Expressions({_show(self.entries)}, dim={self.dim})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_placed": {}}  # A copy may be opened where the device does not exist.

    def _constants_for(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The constant entries and the indices of the others, moved to y's device once."""
        key = (y.dtype, y.device)
        if key not in self._placed:
            with torch.inference_mode(False):  # Later calls may need gradients.
                self._placed[key] = (
                    torch.tensor(self._constants, dtype=torch.float64).to(y.dtype).to(y.device),
                    torch.tensor(list(self._varying), dtype=torch.long, device=y.device),
                )
        return self._placed[key]


def _spread(value: Value, like: Tensor, shape: torch.Size) -> Tensor:
    """Adding a 0-d tensor spreads it over the batch with no copy between devices."""
    return (value if isinstance(value, Tensor) and value.shape == shape else like.new_zeros(shape) + value).to(
        like.dtype
    )


def _show(value: object) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a huge integer"


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def as_number(value: object) -> float | None:
    """The finite number that `value` is or spells. YAML 1.1 readers give 1e-3 as text."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, float]:
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, as in {{k: 0.5}}, not {_show(parameters)}.")
    values = {}
    for name, value in parameters.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"The parameter {_show(name)} needs another name: a letter, then letters, digits or _.")
        if (number := as_number(value)) is None:
            raise InputError(f"The parameter {name!r} must be a finite number, not {_show(value)}.")
        values[str(name)] = number
    return values


def _flatten(entries: Any, label: str) -> tuple[tuple[int, ...], dict[str, str]]:
    """The shape, and each entry's text under its label, row by row."""
    if isinstance(entries, np.ndarray | Tensor):
        entries = entries.tolist()
    if not _is_list(entries) or len(entries) == 0:
        raise InputError(f'{label} must be a list of expressions, as in ["-y[0]"], not {_show(entries)}.')
    shape = (len(entries), len(entries[0])) if _is_list(entries[0]) else (len(entries),)
    if not 0 < math.prod(shape) <= MAX_ENTRIES:
        raise InputError(f"{label} has {math.prod(shape):,} entries. It needs from 1 to {MAX_ENTRIES:,}.")

    cells = {f"{label}[{i}]": entry for i, entry in enumerate(entries)}
    if len(shape) == 2:
        for place, row in cells.items():
            if not _is_list(row) or len(row) != shape[1]:
                raise InputError(f"{place} must be a list of {shape[1]} like the first row, not {_show(row)}.")
        cells = {f"{place}[{j}]": entry for place, row in cells.items() for j, entry in enumerate(row)}

    texts = {place: _text(entry, place) for place, entry in cells.items()}
    if sum(map(len, texts.values())) > MAX_TOTAL_LENGTH:
        raise InputError(f"{label} is longer than {MAX_TOTAL_LENGTH:,} characters. Define it in Python.")
    return shape, texts


def _text(entry: object, place: str) -> str:
    if isinstance(entry, str):
        if len(entry) > MAX_LENGTH:
            raise InputError(f"{place} is longer than {MAX_LENGTH:,} characters. Define it in Python.")
        return str(entry)
    if (number := as_number(entry)) is None:
        raise InputError(f"{place} must be an expression in quotes or a finite number, not {_show(entry)}.")
    return repr(number).removesuffix(".0")
