"""What the names in a formula mean."""

import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from hjsampler.formulas.terms import INDICES, TIME

if TYPE_CHECKING:
    from hjsampler.formulas.definitions import Definitions

DEFINED = "a definition"


def spelling(name: str) -> str:
    """One form for the names that look the same: composed accents, and mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


class Scope:
    """Every meaning of every name.

    Args:
        parameters: Named constants.
        variables: The parameters whose values come with each call.
        inputs: The names whose values come with each call, and change with time.
        ring: The shape of a ring or a torus, if one formula serves every coordinate `y[i]` or `y[i, j]`.
        definitions: Named formulas.

    Attributes:
        meanings: For each name, what it is in words and the step that gives its value. A name with two is refused
            where it is used.
        used: The names that the formulas parsed so far hold, directly or in their definitions.
    """

    definitions: "Definitions | None" = None

    def __init__(
        self,
        dim: int,
        names: Sequence[str],
        parameters: Mapping[str, float],
        variables: Collection[str] = (),
        inputs: Collection[str] = (),
        ring: tuple[int, ...] = (),
        definitions: "Definitions | None" = None,
    ) -> None:
        self.dim, self.ring, self.timed, self.used = dim, ring, {TIME, *inputs}, set[str]()
        self.variables, self.definitions = set(variables), definitions
        # Two scopes with the same signature read a definition alike.
        self.signature = (dim, tuple(names), tuple(parameters.items()), tuple(variables), tuple(inputs), ring)
        defined = definitions.names if definitions else ()
        self.meanings: dict[str, list[tuple[str, float | int | str]]] = {}
        for index, name in enumerate(names):
            self._add(name, f"the coordinate y[{index}]", index)
        if dim == 1 and "y" not in (*names, *defined):
            self._add("y", "the coordinate y[0]", 0)
        for name, value in parameters.items():
            self._add(name, "a parameter", value)
        for name in variables:
            self._add(name, "a parameter", name)
        for name in inputs:
            self._add(name, "an input", name)
        for name in INDICES[: len(ring)]:
            self._add(name, "the index on the ring", name)
        self._add(TIME, "the time", TIME)
        self._add("pi", "the number 3.14159...", math.pi)
        for name in defined:
            self._add(name, DEFINED, name)

    def _add(self, name: str, description: str, value: float | int | str) -> None:
        if name.isidentifier():
            self.meanings.setdefault(spelling(name), []).append((description, value))

    def uses(self, name: str) -> bool:
        return spelling(name) in self.used
