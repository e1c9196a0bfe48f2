"""Turns users' arguments into checked tensors and numbers."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, Literal

import numpy as np
import psutil
import torch
from torch import Tensor

from hjsampler.errors import InputError, unknown
from hjsampler.labels import labels_of, positions

MAX_AXES = 5  # no argument has more, so deeper nesting is a mistake
MAX_DIM = 4096  # a covariance of this size takes 134 MB
MAX_SITES = 65_536  # of a field, which needs no covariance; a hundred paths at a hundred times take 2.6 GB


Missing = bool | Literal["marked"]
Names = Sequence[str] | None


def _as_numpy(value: Any, name: str) -> Any:
    """An array of any library as NumPy's, with None in cells that are masked or NA. Anything else is left alone."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        return (value if value.is_complex() else value.double()).numpy()
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiub":
        return np.where(value.mask, np.array(None), value.data) if value.mask.any() else value.data
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind not in "mM":
        return value.tolist()
    if not hasattr(value, "__array__"):
        return value
    if hasattr(value, "isna") and not all(isinstance(kind, np.dtype) for kind in _dtypes(value)):
        value = value.astype(object)  # NumPy would turn pandas' NA into NaN
    value = np.asarray(value)
    if value.dtype.kind in "mM":
        raise _not_a_number(value, name)
    return value.tolist() if value.dtype.names else value


def _dtypes(value: Any) -> list[Any]:
    return [value.dtype] if hasattr(value, "dtype") else list(value.dtypes)


def _not_a_number(value: Any, name: str) -> InputError:
    if isinstance(value, date | timedelta) or (isinstance(value, np.ndarray) and value.dtype.kind in "mM"):
        return InputError(f"{name} must hold numbers in the model's units, not dates or durations.")
    return InputError(f"{name} must be a number, but is {reprlib.repr(value)}.")


def _numbers(value: Any, name: str, missing: Missing, names: Names, depth: int = 0) -> Any:
    """A float, an array of floats or nested lists of these, with labelled entries in the order of `names`."""
    if depth > MAX_AXES:
        raise InputError(f"{name} is nested more than {MAX_AXES} lists deep.")
    if names and not isinstance(value, list | tuple) and (labels := labels_of(value)):
        order = positions(labels, names, name, strict=isinstance(value, Mapping))
        if order is not None:
            if None in order and not missing:
                raise InputError(f"{name} has no entry for {names[order.index(None)]!r}.")
            # Only the named columns are read, since a table may have others that hold text.
            table = list(value.values()) if isinstance(value, Mapping) else _as_numpy(value, name)
            if not (isinstance(table, np.ndarray) and table.dtype.kind in "fiu"):  # else no cell needs its own look
                table = np.array(table, object)
            columns = table if isinstance(value, Mapping) else np.moveaxis(table, -1, 0)
            picked = [np.full(columns.shape[1:], None) if i is None else columns[i] for i in order]
            entries = [_numbers(c, f"{name}[{n!r}]", missing, None) for c, n in zip(picked, names, strict=True)]
            return np.stack(entries, -1)
    value = _as_numpy(value, name)
    if isinstance(value, np.ndarray):
        numeric = value.dtype.kind in "fiu" or (value.dtype.kind == "b" and value.ndim > 0)
        if numeric and not (missing == "marked" and np.isnan(value).any()):
            return value
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_numbers(entry, f"{name}[{i}]", missing, names, depth + 1) for i, entry in enumerate(value)]
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    try:
        result = None if isinstance(value, bool | np.datetime64 | np.timedelta64) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = None
    if result is None:
        raise _not_a_number(value, name)
    if missing == "marked" and math.isnan(result):
        raise InputError(f"{name} is nan. Mark an unobserved coordinate with null (None in Python).")
    return result


def array(value: Any, name: str, *, missing: Missing = False, names: Names = None) -> Tensor:
    """A float64 CPU copy of numbers held in lists, or by torch, NumPy, pandas or xarray.

    Args:
        missing: Whether NaN, None, `pd.NA`, masked cells and absent labels are let through, all as NaN.
            "marked" lets all but NaN through, which is more often the trace of an earlier mistake.
        names: What the last axis runs over. Labels on that axis, or the keys of a mapping, then decide the order.
    """
    entries = _numbers(value, name, missing, names)
    try:
        result = torch.from_numpy(np.array(entries, dtype=np.float64, order="C"))
    except ValueError:
        raise InputError(f"The rows of {name} differ in length.") from None
    if result.numel() == 0:
        raise InputError(f"{name} is empty.")
    bad = result.isinf() if missing else ~result.isfinite()
    if bad.any():
        index = bad.nonzero()[0].tolist()
        place = "".join(f"[{i}]" for i in index)
        raise InputError(f"{name}{place} must be a finite number, but is {result[tuple(index)].item()}.")
    return result


def shaped(value: Any, name: str, *shape: int | None, names: Names = None, rows: Names = None) -> Tensor:
    """`array`, of the given shape; None stands for any length. A lone number fills axes of length 1.

    `rows` is to the last axis but one what `names` is to the last.
    """
    if rows and isinstance(value, list | tuple) and len(shape) > 2:
        value = [shaped(part, f"{name}[{i}]", *shape[1:], names=names, rows=rows) for i, part in enumerate(value)]
    result = array(value, name, names=names)
    if rows and (labels := labels_of(value, axis=-2)) and (order := positions(labels, rows, name)):
        if None in order:
            raise InputError(f"{name} has no row for {rows[order.index(None)]!r}.")
        result = result[..., order, :]
    if result.numel() == 1 and result.ndim < len(shape) and all(n in (1, None) for n in shape):
        return result.reshape([1] * len(shape))
    if result.ndim != len(shape) or any(n not in (m, None) for n, m in zip(shape, result.shape, strict=True)):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} must have shape ({wanted}), but has shape {tuple(result.shape)}.")
    return result


def per_coordinate(value: Any, name: str, dim: int, names: Names = None) -> Tensor:
    """One number for all coordinates, or one for each, as a `(dim,)` tensor."""
    result = array(value, name, names=names)
    return result.expand(dim).clone() if result.ndim == 0 else shaped(result, name, dim)


def number(value: Any, name: str) -> float:
    result = array(value, name)
    if result.numel() != 1:
        raise InputError(f"{name} must be one number, but {result.numel()} were given.")
    return result.item()


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, but is {result:g}.")
    return result


def integer(value: Any, name: str, low: int = 1, high: int = 2**63 - 1) -> int:
    """A whole number in `[low, high]`; `1e6` counts as one."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
    result = value if exact else number(value, name)
    if result != int(result) or not low <= result <= high:
        bounds = f"of at least {low}" if result < low else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {reprlib.repr(value)}.")
    return int(result)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, but is {reprlib.repr(value)}.")
    return bool(value)


def choice(value: Any, name: str, known: Iterable[str]) -> str:
    """The one of `known` that `value` spells, in any letter case."""
    known = list(known)
    spelled = [entry for entry in known if isinstance(value, str) and entry.casefold() == value.casefold()]
    if len(spelled) == 1:
        return spelled[0]
    if not spelled or value not in spelled:
        raise unknown(name, value, known)
    return value


def keys(value: Any, name: str, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    """A mapping with all the required keys and no unknown one. Keys set to None count as absent."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping of keys to values, but is {reprlib.repr(value)}.")
    given = {key: entry for key, entry in value.items() if entry is not None}
    known = [*required, *optional]
    for key in given:
        if key not in known:
            raise unknown(f"key of {name}", key, known)
    for key in required:
        if key not in given:
            raise InputError(f"{name} needs the key {key!r}.")
    return given


def fits_in_memory(size: float, what: str, cure: str) -> None:
    """Refuse work that needs `size` bytes when the machine has fewer free."""
    free = psutil.virtual_memory().available
    if size > 0.8 * free:
        raise InputError(f"{what} needs {size / 1e9:,.1f} GB of memory, but {free / 1e9:.1f} GB is free. {cure}")
