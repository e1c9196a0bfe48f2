"""Keeps the warnings about an answer's accuracy, so that they travel with the answer.

A warning in a terminal is gone by the time that somebody opens the result. So each stage runs inside
`collect_doubts`, and what it collects is stored in the solution, the checkpoint, the result and the picture. Code that
has a doubt only needs to call `errors.warn`.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hjsampler.errors import HJNotice, HJWarning


@contextmanager
def collect_doubts(reissue: bool = True) -> Iterator[list[str]]:
    """Collect the text of each distinct `HJWarning` in the block, whatever the caller's filters would do with it.

    An `HJNotice` or another library's warning is no doubt, and is always passed on. Code inside the block can still
    silence its own warnings, or turn them into errors, and those are not collected.

    Args:
        reissue: Whether each doubt is also passed on at once, to the caller's filters and to any enclosing block.
            A caller who may throw the answer away gives False, and calls `errors.warn` for the doubts that it keeps.

    Yields:
        The list of doubts, which grows as they are raised.
    """
    doubts: list[str] = []
    notices: list[str] = []
    outer_filters, outer_show = list(warnings.filters), warnings.showwarning

    def pass_on(message: Warning | str, category: type[Warning], filename: str, lineno: int) -> None:
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = list(outer_filters), outer_show
            warnings.warn_explicit(message, category, filename, lineno)

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        if not issubclass(category, HJWarning):
            outer_show(message, category, filename, lineno, *rest)
            return
        is_notice = issubclass(category, HJNotice)
        seen = notices if is_notice else doubts
        if str(message) not in seen:
            seen.append(str(message))
            if reissue or is_notice:
                pass_on(message, category, filename, lineno)

    with warnings.catch_warnings():
        warnings.simplefilter("always", HJWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield doubts
