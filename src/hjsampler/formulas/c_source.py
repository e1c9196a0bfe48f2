"""Writes formulas as C. Only operations of the allow-list and numbered slots appear there, never a user's text."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.operations import COMPARISONS, OPERATIONS
from hjsampler.formulas.terms import INDICES, TIME, Definition, Step, definitions_in

_NAMES = {function: name for name, (function, _) in reversed(OPERATIONS.items())}
_SPELLINGS = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in (*"+-*/", *COMPARISONS)},
    "negate": "-{0}",
    "abs": "fabs{f}({0})",
    "sigmoid": "1 / (1 + exp{f}(-{0}))",
    "sign": "({0} > 0) - ({0} < 0)",
    "step": "{0} < 0 ? 0 : 1",
    "min": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",  # NaN wins, as it does in torch
    "max": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "round": "rint{f}({0})",  # a half goes to the even neighbour, as it does in torch
    "mod": "{0} - {1} * floor{f}({0} / {1})",
    "where": "{0} != 0 ? {1} : {2}",
    "pow": "pow{f}({0}, {1})",
    "atan2": "atan2{f}({0}, {1})",
}
MAX_PRODUCT = 8  # a whole power up to this is written as a product


class _Operand(NamedTuple):
    """A value in C, and whether it differs from path to path."""

    text: str
    varies: bool


class Translator:
    """Turns `Expressions` into statements that fill `out[entry][k]` from the states `y[coordinate][k]`.

    What does not depend on the state is worked out once, in double precision, before the loop `EACH` over `k`.
    A definition is computed once, ahead of the entries: into one number, or into an array over the `LANES` paths.

    Args:
        own_values: Whether each path has its own time `t[k]` and values `v[name][k]`, as paths of different models do.

    Attributes:
        constants: The numbers of all formulas so far. They are read from `c`, so that other numbers give the same code.
        names: The parameters and inputs, in the order in which they are read from `v`.
    """

    def __init__(self, single: bool, own_values: bool = False) -> None:
        self.real, self.suffix, self.own_values = "real", "f" * single, own_values
        self.constants: list[float] = []
        self.names: list[str] = []

    def in_double(self) -> "Translator":
        """One that shares these constants and names, for states in double precision."""
        other = copy.copy(self)
        other.real, other.suffix = "double", ""
        return other

    def slots(self, values: Sequence[float]) -> int:
        """Where `values` start among the constants."""
        self.constants.extend(values)
        return len(self.constants) - len(values)

    def statements(self, formulas: Expressions, each: str = "EACH", site: str | None = None) -> str:
        """One block of C, in which `each` opens the loop over the paths `k`. On a ring, `site` may pick one."""
        ring = formulas.scope.ring
        defined: dict[str, _Operand] = {}
        blocks, at_site = [], []
        for number, definition in enumerate(definitions_in(formulas.terms)):
            name = f"d{number}"
            shared, own, value = self._program(definition.term.steps, ring, defined, f"{name}_")
            blocks.append(shared)
            if value.varies and not ring:
                blocks.append(f"{self.real} {name}[LANES]; {each} {{ {own} {name}[k] = {value.text}; }}")
                value = _Operand(f"{name}[k]", True)
            else:  # A ring has one entry, and the loop over its sites takes these in.
                at_site.append(own)
            defined[definition.label] = value
        sites = f"for (int i = 0; i < {math.prod(ring)}; i++) " if ring else ""
        sites = f"const int i = {site}; " if site else sites
        for entry, term in enumerate(formulas.terms):
            shared, own, value = self._program(term.steps, ring, defined, "a")
            body = f"{''.join(at_site)} {own} out[{'i' if ring and not site else entry}][k] = {value.text};"
            blocks.append(f"{{ {shared} {sites}{each} {{ {body} }} }}")
        return f"{{ {' '.join(blocks)} }}"

    def _program(
        self, steps: Sequence[Step], ring: tuple[int, ...], defined: Mapping[str, _Operand], prefix: str
    ) -> tuple[str, str, _Operand]:
        """The statements that all paths share, those of one path, and the result. Variables start with `prefix`."""
        lines: dict[bool, list[str]] = {False: [], True: []}
        stack: list[_Operand] = []
        for number, step in enumerate(steps):
            if isinstance(step, tuple):
                operands, stack = stack[-step[1] :], stack[: -step[1]]
                varies = any(own for _, own in operands)
                names = [name if own or not varies else f"({self.real}){name}" for name, own in operands]
                text = _spelling(_NAMES[step[0]], steps[number - 1]).format(*names, f=self.suffix * varies)
            else:
                text, varies = defined[step.label] if isinstance(step, Definition) else self._operand(step, ring)
            lines[varies].append(f"const {self.real if varies else 'double'} {prefix}{number} = {text};")
            stack.append(_Operand(f"{prefix}{number}", varies))
        return " ".join(lines[False]), " ".join(lines[True]), stack[0]

    def _operand(self, step: float | int | str, ring: tuple[int, ...]) -> tuple[str, bool]:
        if isinstance(step, float):
            return f"c[{self.slots([step])}]", False
        if isinstance(step, int):
            return f"y[{step}][k]", True
        if step == TIME:
            return "t" + "[k]" * self.own_values, self.own_values
        strides = [math.prod(ring[axis + 1 :]) for axis in range(len(ring))]
        if step in INDICES[: len(ring)]:
            return f"i / {strides[INDICES.index(step)]} % {ring[INDICES.index(step)]}", True
        if step[0] in "+-":
            axes = zip(map(int, step.split(",")), strides, ring, strict=True)
            return "y[{}][k]".format("+".join(f"(i / {a} + {by % n}) % {n} * {a}" for by, a, n in axes)), True
        self.names += [step] * (step not in self.names)
        return f"v[{self.names.index(step)}]" + "[k]" * self.own_values, self.own_values


def _spelling(name: str, last_operand: Step) -> str:
    if name == "pow" and last_operand in range(2, MAX_PRODUCT + 1) and isinstance(last_operand, float):
        return " * ".join(["{0}"] * int(last_operand))
    if name == "pow" and last_operand == 0.5:
        name = "sqrt"
    return _SPELLINGS.get(name, name.replace("arc", "a") + "{f}({0})")
