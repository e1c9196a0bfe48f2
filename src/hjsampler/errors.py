"""The errors and warnings that users are meant to read. The commands print them without a traceback."""

import difflib
import warnings
from collections.abc import Iterable


class HJError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(HJError, ValueError):
    """An argument, a config or a file is wrong."""


class MisfitError(InputError):
    """A method found during its work that it cannot do this problem right. Another method may."""


class DivergenceError(HJError, RuntimeError):
    """Simulated paths or training left the finite numbers."""


class HJWarning(UserWarning):
    """The result exists, but may not be right."""


class HJNotice(HJWarning):
    """Something that the user should know, but that has no bearing on the answer, such as a slower route."""


def warn(message: str) -> None:
    """Raise a doubt. One that is raised while an answer is made stays with that answer, in its files and pictures."""
    warnings.warn(message, HJWarning, stacklevel=3)


def notify(message: str) -> None:
    """Warn of something that casts no doubt on the answer."""
    warnings.warn(message, HJNotice, stacklevel=3)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    choices = list(known)
    given = str(name)[:80]
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(given.casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Known: {', '.join(choices) or 'none'}.")
