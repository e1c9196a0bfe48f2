"""Labels on users' values, such as the index of a pandas Series. Where they name coordinates, they decide the order."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hjsampler.errors import InputError, unknown, warn

Labels = tuple[str, ...]


def plain_label(text: str) -> str:
    """One spelling for the labels that look the same: in their kinds of space, and in how accents are composed."""
    visible = re.sub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def labels_of(*values: Any, axis: int = -1) -> Labels | None:
    """The labels along the last axis, or the one before it, of the first of `values` that has any.

    Only text counts: the row numbers and dates that pandas keeps in an index name no coordinate.
    """
    for value in values:
        if isinstance(value, Mapping):
            axes: Any = [list(value)]
        elif isinstance(value, list | tuple):
            axes = [labels_of(*value[:1]) or ()]
        elif hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray's
            axes = [value.indexes.get(dim, ()) for dim in value.dims]
        else:
            fields = getattr(getattr(value, "dtype", None), "names", None)
            axes = getattr(value, "axes", None) or [fields or getattr(value, "columns", ())]
        found = axes[axis] if len(axes) >= -axis else ()
        if any(isinstance(label, str) for label in found):
            return tuple(map(str, found))
    return None


def positions(labels: Labels, names: Sequence[str], what: str, *, strict: bool = False) -> list[int | None] | None:
    """Where each of `names` stands among `labels`, with None for one that is absent.

    The result is None if the labels are about something else, so that the order has to decide; `strict` refuses that.
    The default names y0, y1, ... count only if all are there, because y1 alone may well mean the first coordinate.
    """
    counts, places, known = Counter(labels), {label: place for place, label in enumerate(labels)}, set(names)
    if repeated := [name for name in names if counts[name] > 1]:
        raise InputError(f"{what} has the label {repeated[0]!r} more than once.")
    found = [places.get(name) for name in names]
    strangers = [label for label in labels if label not in known]
    if None not in found and not (strict and strangers):
        return found
    if not strict and (len(names) == 1 or all(name == f"y{i}" for i, name in enumerate(names))):
        return None
    if not strangers:
        return found
    if strict or any(place not in (None, i) for i, place in enumerate(found)):
        raise unknown(f"label of {what}", strangers[0], names)
    if len(labels) == len(names):
        warn(f"{what} has the labels {', '.join(labels)}, which are read in that order as {', '.join(names)}.")
    return None
