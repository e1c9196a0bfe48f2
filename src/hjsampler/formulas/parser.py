"""The grammar of expressions.

    formula = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ("+" | "-") factor | atom [("**" | "^") factor]
    atom    = number | name | "y[" place "]" | function "(" formula {"," formula} ")" | "(" formula ")"
    place   = index | "i" [("+" | "-") index] ["," "j" [("+" | "-") index]]

Python's own parser would give `^` the wrong precedence and refuse a rate called `lambda`.
"""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from hjsampler.errors import InputError
from hjsampler.formulas.networks import MAX_ARGUMENTS, NETWORK, Network, networks_in
from hjsampler.formulas.operations import COMPARISONS, FUNCTIONS
from hjsampler.formulas.scope import DEFINED, Scope, spelling
from hjsampler.formulas.terms import AFFINE, CALLER, INDICES, NONLINEAR, Term, combine

MAX_DEPTH = 64  # of brackets, and of definitions: both together stay inside Python's limit on recursion
MAX_REPEATED = 64  # steps of the middle of `a < b < c`, which is computed twice

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
# Signs as they arrive from a typeset formula. One character each, so that places stay right.
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")
_TYPESET_COMPARISONS = {"\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
# The cure for a sign or a word that other languages have.
_HINTS = {
    "=": " Write only the right-hand side of an equation, and == for a comparison.",
    ",": " Write decimals with a point, and each expression as an entry of its own.",
    ".": " Write functions with no prefix: sin(x), not np.sin(x).",
    "%": " Write a remainder as mod(a, b).",
    **dict.fromkeys(("&", "and"), " For both of two conditions, multiply them: (a < b) * (c < d)."),
    **dict.fromkeys(("|", "or"), " For either of two conditions, write max(a < b, c < d)."),
    **dict.fromkeys(("?", "if"), " Write a choice as where(condition, a, b)."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> list[_Token]:
    """The tokens of `text`, and one for its end."""
    matches = _TOKEN.finditer(text.translate(_TYPESET))
    found = [_Token(str(m.lastgroup), _TYPESET_COMPARISONS.get(m[0], m[0]), m.start()) for m in matches]
    return [*found, _Token("end", "", len(text.rstrip()))]


def names_in(text: str) -> set[str]:
    """The names that stand for values in `text`, which leaves out those of functions and distributions."""
    pairs = pairwise(_tokens(text))
    return {spelling(token.text) for token, following in pairs if token.kind == "name" and following.text != "("}


def called_in(text: str) -> str | None:
    """The name of the function or distribution with which `text` opens, if it opens with one."""
    tokens = _tokens(text)
    return tokens[0].text if tokens[0].kind == "name" and tokens[1].text == "(" else None


class Parser:
    """Reads one expression. `label` says where it stands in the user's file."""

    def __init__(self, text: str, scope: Scope, label: str) -> None:
        self.text, self.scope, self.label = text, scope, label
        self.tokens = _tokens(text)[::-1]
        self.depth = 0
        self.is_skipped = False  # inside a branch of `where` that a constant condition rules out
        # These are read first, so that their nesting does not add to this formula's.
        known = scope.definitions
        self.defined = {name: known.parsed(name, scope) for name in known.named_in(text)} if known else {}

    def parse(self) -> Term:
        term = self._formula()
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

    def _arguments(self, branching: bool = False) -> list[Term]:
        """With `branching`, the first chooses between the next two, so that `where(k > 0, 1 / k, 0)` allows k = 0."""
        arguments, was_skipped = [self._formula()], self.is_skipped
        condition = arguments[0].constant if branching else None
        while self._accept(","):
            is_taken = condition is None or bool(condition) == (len(arguments) == 1)
            self.is_skipped = was_skipped or not is_taken
            arguments.append(self._formula())
        self.is_skipped = was_skipped
        self._expect(")", "')'")
        return arguments

    def _formula(self) -> Term:
        """A chain such as `a < b <= c` holds if each of its links does."""
        left, chain = self._sum(), None
        while sign := self._accept(*COMPARISONS):
            right = self._sum()
            if self.tokens[-1].text in COMPARISONS and len(right.steps) > MAX_REPEATED:
                raise self._error(sign, "The middle of this chain is too long. Give it a name under `define`.")
            link = self._combine(sign, sign.text, left, right)
            left, chain = right.copy(), link if chain is None else self._combine(sign, "*", chain, link)
        return left if chain is None else chain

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
        term = self._formula()
        self._expect(")", "')'")
        return term

    def _call(self, token: _Token) -> Term:
        name = token.text
        if meanings := self.scope.meanings.get(spelling(name)):
            if name in FUNCTIONS:
                raise self._error(token, f"{name!r} is both a function and {meanings[0][0]}. Rename it.")
            raise self._error(token, f"{name!r} is {meanings[0][0]}, not a function. Write {name}*(...).")
        if name == NETWORK:
            return self._network(token)
        if name not in FUNCTIONS:
            raise self._unknown(token, "function", sorted([*FUNCTIONS, NETWORK]))
        arguments = self._arguments(branching=name == "where")
        while name in ("min", "max") and len(arguments) > 2:
            arguments[:2] = [self._combine(token, name, *arguments[:2])]
        if len(arguments) != (count := FUNCTIONS[name][1]):
            raise self._error(token, f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return self._combine(token, name, *arguments)

    def _network(self, token: _Token) -> Term:
        """Each use is another function. One in a definition stays the same function wherever that is read."""
        arguments, texts = list[Term](), []
        while not arguments or self._accept(","):
            first = self.tokens[-1].place
            arguments.append(self._formula())
            texts.append(self.text[first : self.tokens[-1].place].strip())
        self._expect(")", "')'")
        faults = {
            f"A network takes at most {MAX_ARGUMENTS} arguments.": len(arguments) > MAX_ARGUMENTS,
            "Each argument of a network must vary: a coordinate, an input, the time or a formula of those.": not all(
                each.degree or each.uses_time for each in arguments
            ),
            "A network cannot be an argument of another.": networks_in(arguments),
            "A field of process.dim cannot hold a network.": self.scope.ring,
        }
        for fault in filter(faults.get, faults):
            raise self._error(token, fault)
        network, definitions = Network(f"{NETWORK}({', '.join(texts)})", texts), self.scope.definitions
        if definitions and self.label.startswith("define."):
            network = definitions.networks.setdefault((self.label, token.place), network)
        steps = [CALLER, *(step for each in arguments for step in each.steps), (network, len(arguments) + 1)]
        switches = [switch for each in arguments for switch in each.own_switches]
        return Term(steps, NONLINEAR, any(each.uses_time for each in arguments), switches)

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
        meanings = self.scope.meanings.get(spelling(name), [])
        if len(meanings) > 1:
            both = f"{meanings[0][0]} and {meanings[1][0]}"
            raise self._error(token, f"{name!r} is both {both}. Rename one of them.")
        if meanings:
            description, value = meanings[0]
            self.scope.used.add(spelling(name))
            if description == DEFINED:
                self.scope.used |= self.defined[str(value)].used
                return self.defined[str(value)].reference()
            return Term([value], AFFINE * isinstance(value, int), value in self.scope.timed)
        if name in (*FUNCTIONS, NETWORK):
            raise self._error(token, f"{name!r} is a function. Write {name}(...).")
        if re.fullmatch("y_?[0-9]*", name):
            last = self.scope.dim - 1
            raise self._error(token, f"Unknown name {name!r}. Write a coordinate as y[i], with i from 0 to {last}.")
        raise self._unknown(token, "name", list(self.scope.meanings))

    def _combine(self, token: _Token, name: str, *terms: Term) -> Term:
        if self.is_skipped:
            return combine(name, *terms)
        if name in ("/", "mod") and terms[1].constant == 0:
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
        is_operand = token.kind in ("number", "name") or token.text == "("
        if text != "]" and is_operand and token.text not in _HINTS:
            raise self._error(token, "An operator is missing. Write a product with *, as in 2*y[0].")
        raise self._unexpected(token, description)

    def _unexpected(self, token: _Token, expected: str) -> InputError:
        if token.kind == "end":
            hint = " In a YAML list, put quotes around an expression with a comma." * (expected == "')'")
            return self._error(token, f"Expected {expected}, but the expression ends.{hint}")
        return self._error(token, f"Expected {expected}, not {token.text[:40]!r}.{_HINTS.get(token.text, '')}")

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
