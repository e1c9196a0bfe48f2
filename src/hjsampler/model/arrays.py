"""The columns of data as they come from Python: lists, arrays and frames of numbers, truth values and limits."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.formulas.terms import INDICES
from hjsampler.labels import labels_of, plain_label
from hjsampler.model.censoring import split_sign

TIME_AXES = ("t", "time", "times", "date", "datetime")  # what an axis of times is usually called


class Cells(NamedTuple):
    """Measured columns.

    Attributes:
        numbers: Shape `(K, p)`, with NaN where nothing was measured, and the limit in a censored cell.
        sides: Shape `(K, p)`, as `model.censoring` counts them.
        labels: Those of the columns, if they had any.
    """

    numbers: Tensor
    sides: Tensor
    labels: tuple[str, ...] | None


def read_cells(values: Any, likelihood: Any) -> Cells:
    """The columns of `values` that a `likelihood` which is a mapping names, in its order; else all of them."""
    keys = list(likelihood) if isinstance(likelihood, Mapping) else []
    wanted = [str(key) for key in keys]
    if hasattr(values, "set_axis") and set(wanted) & set(map(str, getattr(values, "columns", ()))):
        values = values.set_axis(list(map(str, values.columns)), axis=1)  # only labels that are text are looked up
    labels = None if getattr(values, "ndim", 2) == 1 and hasattr(values, "index") else labels_of(values)
    for name in wanted if labels else ():
        if name not in (labels or ()):
            raise unknown("column in data.likelihood", name, labels or ())
    labels = labels and tuple(wanted or labels)

    def read(cells: Any) -> Tensor:
        return checks.array(cells, "data.values", missing=True, names=labels)

    if _holds_only_numbers(values):
        numbers = read(values)
        sides = torch.zeros_like(numbers)
    else:
        numbers, sides = read(_mapped(values, _number)), read(_mapped(values, _side))
    numbers, sides = (part.reshape(-1, 1) if part.ndim < 2 else part for part in (numbers, sides))
    if not labels and len(keys) == numbers.shape[1] and all(isinstance(key, int | np.integer) for key in keys):
        # Whole numbers count the columns of a plain array, whatever the order in which they are written.
        places = np.argsort(np.argsort(keys)).tolist()
        numbers, sides = numbers[:, places], sides[:, places]
    return Cells(numbers, sides.nan_to_num(0.0).long(), labels)


def time_axis_first(array: Any, axis: Any, what: str) -> tuple[np.ndarray, Any]:
    """The times of an xarray `DataArray`, and the array as `(time, ...)`.

    Args:
        axis: The name of the time axis, or of a coordinate along it. By default the one named so, or that holds dates.
    """
    along = {str(name): each for name, each in array.coords.items() if each.ndim == 1}
    found = [str(axis)] if axis is not None else [name for name in along if name.lower() in TIME_AXES]
    found = found or [name for name, each in along.items() if each.dtype.kind in "mM"]
    if len(found) != 1 or found[0] not in along:
        raise InputError(
            f"{what} needs one axis whose coordinate holds the times. Its axes are {list(array.dims)}, and its "
            f"coordinates {list(along)}. Call that one time, or name it in data.time_column."
        )
    sites = [name for name in array.dims if name not in along[found[0]].dims]
    if len(sites) > 2:
        raise InputError(f"{what} has the axes {sites} beside the time, but a field has one or two. Select a slice.")
    sites = list(INDICES) if set(sites) == set(INDICES) else sites
    return along[found[0]].values, array.transpose(*along[found[0]].dims, *sites)


def with_flat_sites(cells: Any) -> Any:
    """An array `(K, rows, columns)` of a plane as `(K, sites)`, row by row. Anything else is left alone."""
    if getattr(cells, "ndim", 0) != 3:
        return cells
    return (cells.values if hasattr(cells, "dims") else cells).reshape(len(cells), -1)


def read_column(column: Any, name: str) -> Tensor:
    """An input `(K,)`, with NaN for a gap. True and False are 1 and 0."""
    numbers = column if _holds_only_numbers(column) else _mapped(column, _truth_as_number)
    return checks.array(numbers, name, missing=True).reshape(-1)


def in_order_of(values: Any, other: Any, axis: int = -1) -> Any:
    """`other` in the order of the columns of the frame `values`, if both have the same labels and these are numbers.

    `checks.array` does that for labels that are text. `other` may be a mapping, a frame or a pandas Series.
    """
    columns = list(getattr(values, "columns", ()))
    if len(columns) < 2 or any(isinstance(label, str) for label in columns):
        return other
    if isinstance(other, Mapping) and set(other) == set(columns):
        return [other[label] for label in columns]
    if hasattr(other, "iloc") and len(other.axes[axis]) == len(columns) and set(other.axes[axis]) == set(columns):
        return other.reindex(columns, axis=axis % other.ndim)
    return other


def read_subjects(series: Any, count: int) -> tuple[tuple[str, ...] | None, Tensor]:
    """The labels in order of first appearance, and the index `(count,)` of each row's."""
    if series is None:
        return None, torch.zeros(count, dtype=torch.long)
    labels = series.tolist() if hasattr(series, "tolist") else series
    if not isinstance(labels, list | tuple) or len(labels) != count:
        raise InputError(f"data.series must hold one label for each of {count} times.")
    for row, label in enumerate(labels):
        if label is None or type(label).__name__ == "NAType" or label != label:
            raise InputError(f"data.series[{row}] is missing. Every row needs the label of its subject.")
    texts = list(map(str, labels))
    plain = {text: plain_label(text) for text in dict.fromkeys(texts)}
    numbers = {label: number for number, label in enumerate(dict.fromkeys(plain.values()))}
    return tuple(numbers), torch.tensor([numbers[plain[text]] for text in texts])


def _truth_as_number(entry: Any) -> Any:
    return float(entry) if isinstance(entry, bool | np.bool_) else entry


def _number(entry: Any) -> Any:
    if isinstance(entry, str):
        return None if entry.strip() == "." else split_sign(entry)[1]
    return _truth_as_number(entry)


def _side(entry: Any) -> int:
    return split_sign(entry)[0] if isinstance(entry, str) else 0


def _holds_only_numbers(values: Any) -> bool:
    if hasattr(values, "iloc"):
        return all(kind.kind in "fiu" for kind in ([values.dtype] if values.ndim == 1 else values.dtypes))
    return hasattr(values, "__array__") and getattr(getattr(values, "dtype", None), "kind", "f") not in "OU"


def _mapped(values: Any, function: Callable[[Any], Any], depth: int = 0) -> Any:
    """`values` with `function` applied to each cell, and with its labels kept."""
    if depth > checks.MAX_AXES:
        return values
    if isinstance(values, Mapping):
        return {key: _mapped(entry, function, depth + 1) for key, entry in values.items()}
    if hasattr(values, "iloc"):
        return values.astype(object).map(function)
    if hasattr(values, "indexes"):  # xarray's
        return values.copy(data=np.array(_mapped(values.values, function, depth), dtype=object))
    is_array = isinstance(values, np.ndarray | Tensor) and getattr(values.dtype, "kind", "f") not in "mM"
    entries = values.tolist() if is_array else values
    if isinstance(entries, list | tuple | range):
        return [_mapped(entry, function, depth + 1) for entry in entries]
    return function(entries)
