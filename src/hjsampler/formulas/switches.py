"""Finds the surfaces in the state on which a formula jumps."""

import math
from collections.abc import Iterator

from hjsampler.formulas.operations import COMPARISONS, OPERATIONS, Operation
from hjsampler.formulas.terms import NONLINEAR, Definition, Step, Term, definitions_in, is_coordinate

_HALF_TURNS: list[Step] = [math.pi, OPERATIONS["*"]]
# For each operation that jumps: the steps that turn its operands into a value whose sign changes at each jump.
_SIGNALS: dict[Operation, list[Step]] = {
    **{operation: [OPERATIONS["-"]] for operation in COMPARISONS.values()},
    OPERATIONS["step"]: [],
    OPERATIONS["sign"]: [],
    OPERATIONS["floor"]: [*_HALF_TURNS, OPERATIONS["sin"]],
    OPERATIONS["ceil"]: [*_HALF_TURNS, OPERATIONS["sin"]],
    OPERATIONS["round"]: [*_HALF_TURNS, OPERATIONS["cos"]],
    OPERATIONS["mod"]: [OPERATIONS["/"], *_HALF_TURNS, OPERATIONS["sin"]],
}


def state_switches(terms: list[Term]) -> list[Term]:
    """Terms in the state, once each, such that `terms` jump with the state only where one of them changes sign.

    A kink, as of `abs` or `max`, is no jump. Control of the step size follows it.
    """
    programs = [*(each.term for each in definitions_in(terms)), *terms]
    distinct = {tuple(signal.steps): signal for program in programs for signal in _signals(program)}
    return list(distinct.values())


def _signals(term: Term) -> Iterator[Term]:
    # For each value on the stack: the index of the step at which its program starts, and whether it holds the state.
    stack: list[tuple[int, bool]] = []
    for index, step in enumerate(term.steps):
        if not isinstance(step, tuple):
            stack.append((index, step.term.degree > 0 if isinstance(step, Definition) else is_coordinate(step)))
            continue
        operands = stack[-step[1] :]
        first, holds_state = operands[0][0], any(holds for _, holds in operands)
        stack[-step[1] :] = [(first, holds_state)]
        if holds_state and step in _SIGNALS:
            yield Term([*term.steps[first:index], *_SIGNALS[step]], NONLINEAR, term.uses_time)
