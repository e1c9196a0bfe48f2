"""Marks pickles with the layout of their objects, so that those of an earlier release can be told apart."""

from importlib import import_module
from typing import Any

LAYOUT_KEY = "pickle layout"  # no attribute can have this name
# Raise it when a class gains an attribute that has no default, and say in `old_pickles.py` how to supply that.
# The first two releases wrote no mark.
LAYOUT = 3


class Versioned:
    """A base for the classes that users hold and may pickle. An object from an earlier release is built afresh."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), LAYOUT_KEY: LAYOUT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop(LAYOUT_KEY, 0) < LAYOUT:
            # By name, because that module needs the whole package and this one lies beneath it.
            import_module("hjsampler.old_pickles").rebuild(self)
