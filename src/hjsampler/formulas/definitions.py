"""Named formulas, which every other formula may use: the `define` section of a problem."""

import copy
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from hjsampler.errors import InputError
from hjsampler.formulas.networks import Network
from hjsampler.formulas.parser import MAX_DEPTH, Parser, names_in
from hjsampler.formulas.scope import Scope, spelling
from hjsampler.formulas.terms import Definition
from hjsampler.formulas.texts import formula_text, shown

# A result holds each definition at every kept time of every draw, so there should be no more of them than coordinates.
MAX_DEFINITIONS = 1000
MAX_TOTAL_LENGTH = 200_000  # characters, which take about a second to parse
KEPT_SCOPES = 8  # whose readings are remembered. A problem has a few, and each fixing of its parameters adds some.


def in_order(needs: Mapping[Any, Collection[Any]], label: str) -> list[Any]:
    """The keys of `needs`, each after those that it needs. A circle is refused, with its members in turn."""
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = [str(name) for name in reversed(error.args[1])]
        circle = circle if len(circle) <= 12 else [*circle[:10], "...", circle[-1]]
        raise InputError(
            f"{label} holds a circle: {' uses '.join(circle)}. Write one of them without the others."
        ) from None


class Definitions:
    """Formulas by name, in any order. Each is parsed when a formula first uses it, in that formula's scope.

    Args:
        stated: Maps each name to a formula or a number. With none, the object is false.

    Attributes:
        texts: The formulas, by their names.
    """

    def __init__(self, stated: Any = None) -> None:
        stated = {} if stated is None else stated
        if not isinstance(stated, Mapping):
            raise InputError(f'define must map names to formulas, as in {{force: "beta * I"}}, not {shown(stated)}.')
        if len(stated) > MAX_DEFINITIONS:
            raise InputError(f"define has {len(stated):,} entries; the limit is {MAX_DEFINITIONS:,}.")
        for name in stated:
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"define: {shown(name)} needs another name: a letter, then letters, digits or _.")
        self.texts = {str(name): formula_text(text, f"define.{name}") for name, text in stated.items()}
        if sum(map(len, self.texts.values())) > MAX_TOTAL_LENGTH:
            raise InputError(f"define is longer than {MAX_TOTAL_LENGTH:,} characters. Write the model in Python.")
        self.names = tuple(self.texts)
        self._stated_name = {spelling(name): name for name in self.names}
        self._parsed: dict[Any, dict[str, Definition]] = {}
        self.networks: dict[tuple[str, int], Network] = {}  # by the definition, and the place in its text
        self._free_names = self._find_free_names()

    def __len__(self) -> int:
        return len(self.names)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_parsed": {}}

    def _find_free_names(self) -> dict[str, frozenset[str]]:
        """`free_names` of each definition. On the way, circles and deep nesting are refused."""
        needs = {name: self.named_in(text) for name, text in self.texts.items()}
        depths: dict[str, int] = {}
        free: dict[str, frozenset[str]] = {}
        for name in in_order(needs, "define"):
            depths[name] = 1 + max((depths[other] for other in needs[name]), default=0)
            if depths[name] > MAX_DEPTH:
                raise InputError(f"define.{name} rests on a chain of more than {MAX_DEPTH} definitions. Merge some.")
            own = frozenset(names_in(self.texts[name]) - self._stated_name.keys())
            free[name] = own.union(*(free[other] for other in needs[name]))
        return free

    def named_in(self, text: str) -> list[str]:
        """The definitions that `text` itself names."""
        return sorted(self._stated_name[name] for name in names_in(text) if name in self._stated_name)

    def free_names(self, text: str) -> frozenset[str]:
        """The names that would be left in `text`, if all definitions were written out. Functions do not count."""
        own = frozenset(names_in(text) - self._stated_name.keys())
        return own.union(*(self._free_names[name] for name in self.named_in(text)))

    def parsed(self, name: str, scope: Scope) -> Definition:
        """The definition `name`, as `scope` reads it."""
        if scope.signature not in self._parsed and len(self._parsed) == KEPT_SCOPES:
            self._parsed.clear()
        known = self._parsed.setdefault(scope.signature, {})
        if name not in known:
            own, label = copy.copy(scope), f"define.{name}"
            own.used = set()
            known[name] = Definition(label, Parser(self.texts[name], own, label).parse(), frozenset(own.used))
        return known[name]
