"""A vector or matrix of formulas in the state and the time, as a differentiable torch function."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.parser import Parser
from hjsampler.formulas.scope import Scope
from hjsampler.formulas.switches import state_switches
from hjsampler.formulas.terms import (
    CALLER,
    INDICES,
    NONLINEAR,
    OPERATIONS,
    TIME,
    Definition,
    Key,
    Term,
    Value,
    combine,
    definitions_in,
)
from hjsampler.formulas.texts import as_number, checked_parameters, flattened, shown

__all__ = ["Expressions", "LookUp", "Values", "as_number", "checked_parameters"]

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
        definitions: Named formulas. One call computes each of those that it needs once.
        places: What messages call each entry, or each row, if not by its number.

    Attributes:
        is_affine: Whether every entry has the form a(t) . y + c(t). Judged by form alone, so
            `y*y/y` does not count.
        has_branches: Whether it holds a `where`.
        has_networks: Whether it holds a `network`, which only torch can evaluate.
    """

    has_branches = has_networks = False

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
        definitions: Definitions | None = None,
        places: Sequence[str] | None = None,
    ) -> None:
        if names is not None and (isinstance(names, str) or len(names) != dim):
            raise InputError(f"names must list one name for each of the {dim} coordinates, not {shown(names)}.")
        self.dim, self.label = dim, label
        self.parameters = checked_parameters({} if parameters is None else parameters)
        self.shape, texts = flattened(entries, label, places)
        self.entries: list[Any] = np.array(list(texts.values()), dtype=object).reshape(self.shape).tolist()
        names = [] if names is None else list(map(str, names))
        self.scope = Scope(dim, names, self.parameters, variables, inputs, ring, definitions)
        self._set_terms(self._parse(texts))
        self.shape = (dim,) if ring else self.shape

    def _set_terms(self, terms: list[Term]) -> None:
        self.terms = terms
        self.has_branches = any(OPERATIONS["where"] in term.steps for term in self._programs())
        self.has_networks = any(CALLER in term.steps for term in self._programs())
        self.depends_on_state = any(term.degree > 0 for term in self.terms)
        self.depends_on_time = any(term.uses_time for term in self.terms)
        self.is_affine = all(term.degree < NONLINEAR for term in self.terms)
        self._constants = [term.constant or 0.0 for term in self.terms]
        self._varying = {index: term for index, term in enumerate(self.terms) if term.constant is None}
        self._placed: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    def _parse(self, texts: dict[str, str]) -> list[Term]:
        return [Parser(text, self.scope, place).parse() for place, text in texts.items()]

    def _programs(self) -> list[Term]:
        return [*(each.term for each in definitions_in(self.terms)), *self.terms]

    @property
    def operations(self) -> int:
        """The steps of one call, which counts each definition once."""
        return sum(len(term.steps) for term in self._programs())

    @cached_property
    def state_switches(self) -> "Expressions | None":
        """Formulas `(k,)` such that the entries jump with the state only where one of those changes sign.

        None if they never do. On a ring it is one formula, the product of all, which gives a value for each site.
        """
        terms = state_switches(self.terms)
        if not terms:
            return None
        if self.scope.ring:
            terms = [reduce(partial(combine, "*"), terms)]
        shape = self.shape if self.scope.ring else (len(terms),)
        return self.composed(terms, shape, [self], f"the switches of {self.label}")

    @staticmethod
    def composed(
        terms: list[Term], shape: tuple[int, ...], parts: Sequence["Expressions"], label: str
    ) -> "Expressions":
        """`terms`, row by row, which were put together from those of `parts`. The parts have one scope."""
        whole = Expressions.__new__(Expressions)
        whole.dim, whole.parameters, whole.label, whole.shape = parts[0].dim, parts[0].parameters, label, shape
        whole.entries, whole.scope = [part.entries for part in parts], copy.copy(parts[0].scope)
        whole.scope.used = {name for part in parts for name in part.scope.used}
        whole._set_terms(terms)
        return whole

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

    def look_up(self, y: Tensor, t: Tensor | float, values: Values) -> "LookUp":
        """What the steps of a term stand for in one call."""
        named = dict(values)
        if self.depends_on_time:
            # Terms in t alone keep t's precision: at t = 1e9, float32 moves in steps of 64.
            time = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device="cpu")
            named[TIME] = time.to(torch.promote_types(time.dtype, y.dtype))
        return LookUp(y, named, self.scope.ring, self.has_branches)

    def __repr__(self) -> str:
        return f"Expressions({shown(self.entries)}, dim={self.dim})"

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


class LookUp:
    """The value of each key of a term, at the states `y` and the `named` values. Definitions are computed once.

    Attributes:
        guards_slopes: Whether a value that is not finite may be dropped, and must then not spoil a gradient.
    """

    def __init__(self, y: Tensor, named: Values, ring: tuple[int, ...], guards_slopes: bool) -> None:
        self.y, self.named, self.ring, self.guards_slopes = y, named, ring, guards_slopes
        self._computed: dict[str, Tensor] = {}

    def __call__(self, key: Key) -> Any:
        if key == CALLER:
            return self
        if not isinstance(key, Definition):
            return self._on_ring(key) if self.ring else self._plain(key)
        if key.label not in self._computed:
            self._computed[key.label] = key.term.evaluate(self)
        return self._computed[key.label]

    def _plain(self, key: int | str) -> Tensor:
        return self.y[..., key] if isinstance(key, int) else self.named[key]

    def _on_ring(self, key: int | str) -> Tensor:
        """Values have a last axis for the sites. A neighbour is named by its shifts, as in "+1,-2"."""
        y, ring = self.y, self.ring
        if key in INDICES[: len(ring)]:
            site = torch.arange(y.shape[-1], device=y.device)
            return (site // math.prod(ring[1:]) if key == INDICES[0] else site % ring[1]).to(y.dtype)
        if isinstance(key, str) and key[0] in "+-":
            if key not in self._computed:
                shifted = y.unflatten(-1, ring)
                for axis, shift in enumerate(map(int, key.split(",")), -len(ring)):
                    shifted = shifted.roll(-shift, axis) if shift else shifted
                self._computed[key] = shifted.flatten(-len(ring))
            return self._computed[key]
        value = self._plain(key)
        return value[..., None] if value.ndim else value


def _spread(value: Value, like: Tensor, shape: torch.Size) -> Tensor:
    """Adding a 0-d tensor spreads it over the batch with no copy between devices."""
    return (value if isinstance(value, Tensor) and value.shape == shape else like.new_zeros(shape) + value).to(
        like.dtype
    )
