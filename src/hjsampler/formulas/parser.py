"""The grammar of expressions.

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ("+" | "-") factor | atom [("**" | "^") factor]
    atom    = number | name | "y[" place "]" | function "(" sum {"," sum} ")" | "(" sum ")"
    place   = index | "i" [("+" | "-") index] ["," "j" [("+" | "-") index]]

Python's own parser would give `^` the wrong precedence and refuse a rate called `lambda`.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from hjsampler.errors import InputError
from hjsampler.formulas.terms import AFFINE, FUNCTIONS, INDICES, TIME, Term, combine

MAX_DEPTH = 64

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|\S)"
)
# Signs as they arrive from a typeset formula. One character each, so that places stay right.
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")


def _spelling(name: str) -> str:
    """One form for the names that look the same: composed accents, and mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


class Scope:
    """Every meaning of every name.

    Args:
        parameters: Named constants.
        variables: The parameters whose values come with each call.
        inputs: The names whose values come with each call, and change with time.
        ring: The shape of a ring or a torus, if one formula serves every coordinate `y[i]` or `y[i, j]`.

    Attributes:
        used: The names that the formulas parsed so far hold.
    """

    def __init__(
        self,
        dim: int,
        names: Sequence[str],
        parameters: Mapping[str, float],
        variables: Collection[str] = (),
        inputs: Collection[str] = (),
        ring: tuple[int, ...] = (),
    ) -> None:
        self.dim, self.ring, self.timed, self.used = dim, ring, {TIME, *inputs}, set[str]()
        self.variables = set(variables)
        self.meanings: dict[str, list[tuple[str, float | int | str]]] = {}
        for index, name in enumerate(names):
            self._add(name, f"the coordinate y[{index}]", index)
        if dim == 1 and "y" not in names:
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

    def _add(self, name: str, description: str, value: float | int | str) -> None:
        if name.isidentifier():
            self.meanings.setdefault(_spelling(name), []).append((description, value))

    def uses(self, name: str) -> bool:
        return _spelling(name) in self.used


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class Parser:
    """Reads one expression. `label` says where it stands in the user's file."""

    def __init__(self, text: str, scope: Scope, label: str) -> None:
        self.text, self.scope, self.label = text, scope, label
        matches = _TOKEN.finditer(text.translate(_TYPESET))
        self.tokens = [_Token(str(match.lastgroup), match[0], match.start()) for match in matches]
        self.tokens.append(_Token("end", "", len(text.rstrip())))
        self.tokens.reverse()
        self.depth = 0

    def parse(self) -> Term:
        term = self._sum()
        self._expect("", "an operator (+ - * / ^)")
        return term

    def parse_call(self, signatures: Mapping[str, Sequence[str]]) -> tuple[str, list[Term]]:
        """A whole text such as `normal(0, 1)`: one name of `signatures`, and the arguments that it lists."""
        token = self.tokens.pop()
        name = token.text.lower()
        if token.kind != "name":
            raise self._unexpected(token, "a distribution, such as normal(0, 1)")
        if name not in signatures:
            raise self._unknown(token, "distribution", list(signatures))
        self._expect("(", "'('")
        arguments = self._arguments()
        if len(arguments) != len(signatures[name]):
            raise self._error(token, f"Write {name}({', '.join(signatures[name])}).")
        self._expect("", "nothing after the distribution")
        return name, arguments

    def _arguments(self) -> list[Term]:
        arguments = [self._sum()]
        while self._accept(","):
            arguments.append(self._sum())
        self._expect(")", "')'")
        return arguments

    def _sum(self) -> Term:
        term = self._product()
        while sign := self._accept("+", "-"):
            term = self._combine(sign, sign.text, term, self._product())
        return term

    def _product(self) -> Term:
        term = self._factor()
        while sign := self._accept("*", "/"):
            term = self._combine(sign, sign.text, term, self._factor())
        return term

    def _factor(self) -> Term:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self._error(self.tokens[-1], f"Nested more than {MAX_DEPTH} deep. Simplify the expression.")
        if sign := self._accept("+", "-"):
            term = self._factor() if sign.text == "+" else self._combine(sign, "negate", self._factor())
        else:
            term = self._atom()
            if sign := self._accept("**", "^"):
                term = self._combine(sign, "pow", term, self._factor())
        self.depth -= 1
        return term

    def _atom(self) -> Term:
        token = self.tokens.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self._error(token, "This number is too large.")
            return Term([float(token.text)])
        if token.kind == "name":
            if self._accept("("):
                return self._call(token)
            return self._coordinate(token) if self._accept("[") else self._variable(token)
        if token.text != "(":
            raise self._unexpected(token, "a number, a name or '('")
        term = self._sum()
        self._expect(")", "')'")
        return term

    def _call(self, token: _Token) -> Term:
        name = token.text
        if meanings := self.scope.meanings.get(_spelling(name)):
            if name in FUNCTIONS:
                raise self._error(token, f"{name!r} is both a function and {meanings[0][0]}. Rename it.")
            raise self._error(token, f"{name!r} is {meanings[0][0]}, not a function. Write {name}*(...).")
        if name not in FUNCTIONS:
            raise self._unknown(token, "function", sorted(FUNCTIONS))
        arguments = self._arguments()
        while name in ("min", "max") and len(arguments) > 2:
            arguments[:2] = [self._combine(token, name, *arguments[:2])]
        if len(arguments) != (count := FUNCTIONS[name][1]):
            raise self._error(token, f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return self._combine(token, name, *arguments)

    def _coordinate(self, token: _Token) -> Term:
        if token.text != "y":
            raise self._error(token, "Only the state y takes an index, as in y[0].")
        index = self.tokens.pop()
        if self.scope.ring and index.text == INDICES[0]:
            shifts = [self._shift()]
            if len(self.scope.ring) == 2:
                if not (self._accept(",") and self._accept(INDICES[1])):
                    raise self._error(self.tokens[-1], "Write a site of a grid with both indices, as in y[i+1, j].")
                shifts.append(self._shift())
            self._expect("]", "']'")
            return Term([",".join(shifts)], AFFINE)
        if not re.fullmatch("[0-9]{1,9}", index.text) or int(index.text) >= self.scope.dim:
            raise self._error(index, f"The index must be a whole number from 0 to {self.scope.dim - 1}.")
        self._expect("]", "']'")
        return Term([int(index.text)], AFFINE)

    def _shift(self) -> str:
        if not (sign := self._accept("+", "-")):
            return "+0"
        if not re.fullmatch("[0-9]{1,9}", (distance := self.tokens.pop()).text):
            raise self._error(distance, "Write a neighbour with a whole number, as in y[i+1] or y[i-2].")
        return sign.text + distance.text

    def _variable(self, token: _Token) -> Term:
        name = token.text
        meanings = self.scope.meanings.get(_spelling(name), [])
        if len(meanings) > 1:
            both = f"{meanings[0][0]} and {meanings[1][0]}"
            raise self._error(token, f"{name!r} is both {both}. Rename the coordinate or the parameter.")
        if meanings:
            value = meanings[0][1]
            self.scope.used.add(_spelling(name))
            return Term([value], AFFINE * isinstance(value, int), value in self.scope.timed)
        if name in FUNCTIONS:
            raise self._error(token, f"{name!r} is a function. Write {name}(...).")
        if re.fullmatch("y_?[0-9]*", name):
            last = self.scope.dim - 1
            raise self._error(token, f"Unknown name {name!r}. Write a coordinate as y[i], with i from 0 to {last}.")
        raise self._unknown(token, "name", list(self.scope.meanings))

    def _combine(self, token: _Token, name: str, *terms: Term) -> Term:
        if name == "/" and terms[1].constant == 0:
            raise self._error(token, "Division by zero.")
        term = combine(name, *terms)
        if term.constant is not None and not math.isfinite(term.constant):
            raise self._error(token, f"This gives {term.constant}, not a finite real number.")
        return term

    def _accept(self, *texts: str) -> _Token | None:
        return self.tokens.pop() if self.tokens[-1].text in texts else None

    def _expect(self, text: str, description: str) -> None:
        if self._accept(text):
            return
        token = self.tokens[-1]
        if text != "]" and (token.kind in ("number", "name") or token.text == "("):
            raise self._error(token, "An operator is missing. Write a product with *, as in 2*y[0].")
        raise self._unexpected(token, description)

    def _unexpected(self, token: _Token, expected: str) -> InputError:
        if token.kind == "end":
            hint = " In a YAML list, put quotes around an expression with a comma." * (expected == "')'")
            return self._error(token, f"Expected {expected}, but the expression ends.{hint}")
        hints = {
            "<": " For a switch, use step(x), min or max.",
            ">": " For a switch, use step(x), min or max.",
            "=": " Write only the right-hand side of the equation.",
            ",": " Write decimals with a point, and each expression as an entry of its own.",
            ".": " Write functions with no prefix: sin(x), not np.sin(x).",
        }
        return self._error(token, f"Expected {expected}, not {token.text[:40]!r}.{hints.get(token.text, '')}")

    def _unknown(self, token: _Token, what: str, known: list[str]) -> InputError:
        name = token.text[:40]
        near = [other for other in known if other.lower() == name.lower()]
        if near := near or difflib.get_close_matches(name, known, n=1):
            hint = f"Did you mean {near[0]!r}?"
        elif self.tokens[-1].text == ".":
            hint = "Write functions with no prefix: sin(x), not np.sin(x)."
        else:
            hint = f"Known: {', '.join(known[:40])}{', ...' * (len(known) > 40)}."
            hint += " Give other constants a value under `parameters`." * (what == "name")
        return self._error(token, f"Unknown {what} {name!r}. {hint}")

    def _error(self, token: _Token, message: str) -> InputError:
        start, end = max(token.place - 50, 0), token.place + 40
        before = "..." * (start > 0) + self.text[start : token.place]
        line = before + self.text[token.place : end] + "..." * (end < len(self.text))
        line = "".join(character if character.isprintable() else " " for character in line)
        return InputError(f"{self.label}: {message}\n    {line}\n    {' ' * len(before)}^")
