"""Formulas as postfix programs, which share their definitions and know where they switch."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas import operations
from hjsampler.formulas.operations import COMPARISONS, FUNCTIONS, OPERATIONS, SHARP_LEVELS, Operation, Value

__all__ = ["FUNCTIONS", "OPERATIONS", "SHARP_LEVELS", "Definition", "Term", "Value", "combine"]

TIME, INDICES = "t", ("i", "j")
AFFINE, NONLINEAR = 1, 2
CALLER = "the call itself"  # a key whose value is the `LookUp`, from which a network takes the batch and the draw


def __getattr__(name: str) -> Any:
    """A pickle of an earlier release looks for the functions of its operations here."""
    return getattr(operations, name)


@dataclass(frozen=True, eq=False)
class Definition:
    """A formula that others use, and that is computed once for all of them.

    Attributes:
        label: Where it stands in the user's file. No two definitions have the same.
        used: The names in it and in the definitions that it uses, those of known parameters included.
    """

    label: str
    term: "Term" = field(repr=False)
    used: frozenset[str] = frozenset()

    def reference(self) -> "Term":
        """A term that stands for it. A lone number or name stands for itself."""
        term = self.term
        return Term(list(term.steps) if len(term.steps) == 1 else [self], term.degree, term.uses_time)


# A coordinate's index, a variable's name or a definition.
Key = int | str | Definition
# A constant to push, a key to look up, or a function and how many values it pops.
Step = float | Key | Operation
# A function of `SHARP_LEVELS`, and its argument.
Switch = tuple[str, "Term"]


@dataclass
class Term:
    """A postfix program.

    Attributes:
        degree: In the state: 0, `AFFINE` or `NONLINEAR`, and never too low.
        uses_time: Whether it holds the time or an input.
        own_switches: Those of `switches` that lie outside its definitions.
    """

    steps: list[Step]
    degree: int = 0
    uses_time: bool = False
    own_switches: list[Switch] = field(default_factory=list)

    @property
    def constant(self) -> float | None:
        first = self.steps[0]
        return first if len(self.steps) == 1 and isinstance(first, float) else None

    @cached_property
    def switches(self) -> list[Switch]:
        """The functions of `SHARP_LEVELS` that it applies to the time alone, with their arguments, innermost first."""
        inner = [switch for each in definitions_in([self]) for switch in each.term.own_switches]
        return [*inner, *self.own_switches]

    @cached_property
    def reads(self) -> frozenset[int | str]:
        """The coordinates and the variables that its value depends on, also by way of definitions."""
        terms = [self, *(each.term for each in definitions_in([self]))]
        return frozenset(step for term in terms for step in term.steps if isinstance(step, int | str))

    @property
    def coordinates(self) -> set[int | str]:
        """Those of `reads` that belong to the state."""
        return set(filter(is_coordinate, self.reads))

    def copy(self) -> "Term":
        """A term that `combine` may use up in place of this one."""
        return Term(list(self.steps), self.degree, self.uses_time, list(self.own_switches))

    def evaluate(self, look_up: Callable[[Key], Tensor]) -> Tensor:
        """Its value, given those of its keys by `Expressions.look_up`. A constant comes back as a float."""
        stack: list[Any] = []
        guarded = getattr(look_up, "guards_slopes", False)
        for step in self.steps:
            if isinstance(step, tuple):
                function, count = step
                stack[-count:] = [_guarded(function, stack[-count:]) if guarded else function(*stack[-count:])]
            else:
                stack.append(step if isinstance(step, float) else look_up(step))
        return stack[0]


def is_coordinate(step: Step) -> bool:
    """Whether `step` reads the state: by an index, or on a ring by the shifts to a neighbour, as in "+1,-2"."""
    return isinstance(step, int) or (isinstance(step, str) and step[0] in "+-")


def _guarded(function: Callable[..., Tensor], operands: list[Value]) -> Tensor:
    """`function(*operands)`, through which no slope flows back where the value is not finite.

    Autograd gives the branch that `where` did not take a weight of 0, and 0 times the slope of `sqrt(-1)` is NaN.
    """
    value = function(*operands)
    if not value.requires_grad:
        return value
    finite = value.isfinite()
    return function(
        *(x.where(finite, x.detach()) if isinstance(x, Tensor) and x.requires_grad else x for x in operands)
    )


def definitions_in(terms: Iterable[Term]) -> list[Definition]:
    """All that `terms` need, once each, and each after those that it needs itself."""
    found: dict[str, Definition] = {}
    for term in terms:
        _collect(term, found)
    return list(found.values())


def _collect(term: Term, found: dict[str, Definition]) -> None:
    for step in term.steps:
        if isinstance(step, Definition) and step.label not in found:
            _collect(step.term, found)
            found[step.label] = step


def combine(name: str, *terms: Term) -> Term:
    """The operation `name` applied to `terms`, which it uses up. Constants are folded in float64."""
    operation = OPERATIONS[name]
    if name == "where" and terms[0].constant is not None:
        return terms[1] if terms[0].constant else terms[2]
    if all(term.constant is not None for term in terms):
        values = (torch.tensor(term.constant, dtype=torch.float64, device="cpu") for term in terms)
        return Term([float(operation[0](*values))])
    if name == "pow" and terms[1].constant == 1:
        return terms[0]

    degree, uses_time = _degree(name, [term.degree for term in terms]), any(term.uses_time for term in terms)
    new_switches = _switches(name, terms) if uses_time and not degree else []
    # The lists of the first term are extended in place, so that a long sum is built in linear time.
    steps, switches = terms[0].steps, terms[0].own_switches
    for term in terms[1:]:
        steps.extend(term.steps)
        switches.extend(term.own_switches)
    steps.append(operation)
    switches.extend(new_switches)
    return Term(steps, degree, uses_time, switches)


def _degree(name: str, degrees: list[int]) -> int:
    """The degree in the state of an operation's result, from those of its operands."""
    if name in ("+", "-", "negate") or (name == "/" and degrees[1] == 0) or (name == "where" and degrees[0] == 0):
        return max(degrees)
    if name == "*":
        return min(sum(degrees), NONLINEAR)
    return NONLINEAR if any(degrees) else 0


def _switches(name: str, terms: tuple[Term, ...]) -> list[Switch]:
    """Where the operation `name` is sharp. `where` adds nothing to the switches of its condition."""

    def joined(sign: str, left: Term, right: Term) -> Term:
        return Term([*left.steps, *right.steps, OPERATIONS[sign]], uses_time=True)

    if name in COMPARISONS:
        # step(x) counts x = 0 with the positive side. That matters where two sides stay equal for a while.
        a, b = terms
        below, above = ("step", joined("-", a, b)), ("step", joined("-", b, a))
        return {"<": [below], ">=": [below], ">": [above], "<=": [above]}.get(name, [below, above])
    if name == "mod":
        return [("floor", joined("/", *terms))]
    if name == "round":
        # Its own value passes a whole number exactly where it jumps, on whichever side a half falls.
        return [("floor", Term([*terms[0].steps, OPERATIONS[name]], uses_time=True))]
    if name in ("min", "max"):
        return [(name, joined("-", *terms))]
    return [(name, Term(list(terms[0].steps), uses_time=True))] if name in SHARP_LEVELS else []
