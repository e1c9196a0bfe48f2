"""The Jacobian of formulas, as formulas. Only the entries that are not always 0 are kept."""

from collections.abc import Sequence
from functools import cache

from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.operations import OPERATIONS
from hjsampler.formulas.terms import NONLINEAR, Definition, Term, combine

_NAMES = {operation: name for name, operation in reversed(OPERATIONS.items())}
# The slope of each operation in its operands a and b. Those that are left out are constant between their jumps.
_SLOPES: dict[str, tuple[str, ...]] = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "negate": ("-1",),
    "*": ("b", "a"),
    "/": ("1 / b", "-a / b / b"),
    "pow": ("b * a^(b - 1)", "a^b * log(a)"),
    "sqrt": ("0.5 / sqrt(a)",),
    "abs": ("sign(a)",),
    "min": ("a < b", "a >= b"),
    "max": ("a > b", "a <= b"),
    "mod": ("1", "-floor(a / b)"),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1 / a",),
    "log1p": ("1 / (1 + a)",),
    "log2": ("1 / (a * log(2))",),
    "log10": ("1 / (a * log(10))",),
    "sigmoid": ("sigmoid(a) * sigmoid(-a)",),
    "erf": ("2 / sqrt(pi) * exp(-a^2)",),
    "erfc": ("-2 / sqrt(pi) * exp(-a^2)",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 / cos(a)^2",),
    **dict.fromkeys(("asin", "arcsin"), ("1 / sqrt(1 - a^2)",)),
    **dict.fromkeys(("acos", "arccos"), ("-1 / sqrt(1 - a^2)",)),
    **dict.fromkeys(("atan", "arctan"), ("1 / (1 + a^2)",)),
    "atan2": ("b / (a^2 + b^2)", "-a / (a^2 + b^2)"),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)^2",),
    "asinh": ("1 / sqrt(a^2 + 1)",),
    "acosh": ("1 / sqrt(a^2 - 1)",),
    "atanh": ("1 / (1 - a^2)",),
}

# The derivative of one value in each coordinate that it depends on.
Gradient = dict[int, Term]


def jacobian(formulas: Expressions) -> tuple[list[tuple[int, int]], Expressions]:
    """The places (row, column) of a vector's Jacobian, with the whole diagonal, and their formulas."""
    of_definitions: dict[str, Gradient] = {}
    entries: dict[tuple[int, int], Term] = {}
    for row, term in enumerate(formulas.terms):
        gradient = {row: Term([0.0])} | _gradient(term, of_definitions)
        entries |= {(row, column): slope for column, slope in sorted(gradient.items())}
    label = f"the Jacobian of {formulas.label}"
    return list(entries), Expressions.composed(list(entries.values()), (len(entries),), [formulas], label)


def _gradient(term: Term, of_definitions: dict[str, Gradient]) -> Gradient:
    """By the chain rule, forward through the program. A definition's derivatives are definitions too."""
    # For each value on the stack: the index of the step at which its program starts, and its gradient.
    stack: list[tuple[int, Gradient]] = []
    for index, step in enumerate(term.steps):
        if isinstance(step, Definition):
            if step.label not in of_definitions:
                slopes = _gradient(step.term, of_definitions).items()
                of_definitions[step.label] = {i: Definition(f"{step.label}/{i}", x).reference() for i, x in slopes}
            stack.append((index, {i: slope.copy() for i, slope in of_definitions[step.label].items()}))
        elif isinstance(step, tuple):
            firsts, gradients = zip(*stack[-step[1] :], strict=True)
            places = [slice(first, stop) for first, stop in zip(firsts, [*firsts[1:], index], strict=True)]
            stack[-step[1] :] = [(firsts[0], _chained(_NAMES[step], term, places, gradients))]
        else:
            stack.append((index, {step: Term([1.0])} if isinstance(step, int) else {}))
    return stack[0][1]


def _chained(name: str, term: Term, operands: Sequence[slice], gradients: Sequence[Gradient]) -> Gradient:
    """The gradient of the operation `name`, whose operands are those parts of `term`'s program."""

    def operand(number: int) -> Term:
        return Term(term.steps[operands[number]], NONLINEAR, term.uses_time)

    if name == "where":  # A product with 0 would keep a NaN of the branch that is not taken.
        branches = {i: [each.get(i, Term([0.0])) for each in gradients[1:]] for i in {*gradients[1], *gradients[2]}}
        return {i: combine(name, operand(0), *both) for i, both in branches.items()}
    total: Gradient = {}
    for text, gradient in zip(_SLOPES.get(name, ()), gradients, strict=False):
        for i, inner in gradient.items():
            stack: list[Term] = []
            for step in _parsed(text).steps:
                if isinstance(step, tuple):
                    stack[-step[1] :] = [combine(_NAMES[step], *stack[-step[1] :])]
                else:
                    stack.append(operand(step) if isinstance(step, int) else Term([step]))
            outer = stack[0]
            slope = inner if outer.constant == 1 else outer if inner.constant == 1 else combine("*", outer, inner)
            total[i] = combine("+", total[i], slope) if i in total else slope
    return total


@cache
def _parsed(text: str) -> Term:
    return Expressions([text], dim=2, names=["a", "b"]).terms[0]
