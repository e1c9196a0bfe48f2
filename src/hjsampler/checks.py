"""Turns users' arguments into checked tensors and numbers."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from hjsampler.errors import InputError, unknown

MAX_AXES = 5
MAX_DIM = 4096


def _to_lists(value: Any, name: str, depth: int = 0) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        if depth == MAX_AXES:
            raise InputError(f"{name} is nested more than {MAX_AXES} lists deep.")
        return [_to_lists(entry, f"{name}[{i}]", depth + 1) for i, entry in enumerate(value)]
    if value is None:
        return math.nan
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a number, but is {reprlib.repr(value)}.")


def array(value: Any, name: str, *, missing: bool = False) -> Tensor:
    """A float64 CPU copy of `value`. With `missing`, None and NaN stay as NaN."""
    if not isinstance(value, Tensor) and hasattr(value, "__array__"):
        value = np.asarray(value)
    if isinstance(value, Tensor) and not value.is_complex():
        result = value.detach().to("cpu", torch.float64, copy=True)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        result = torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    else:
        lists = _to_lists(value, name)
        try:
            result = torch.from_numpy(np.array(lists, dtype=np.float64))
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


def shaped(value: Any, name: str, *shape: int | None) -> Tensor:
    """`array`, of the given shape; None stands for any length. A lone number fills axes of length 1."""
    result = array(value, name)
    if result.numel() == 1 and result.ndim < len(shape) and all(n in (1, None) for n in shape):
        return result.reshape([1] * len(shape))
    if result.ndim != len(shape) or any(n not in (m, None) for n, m in zip(shape, result.shape, strict=True)):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} must have shape ({wanted}), but has shape {tuple(result.shape)}.")
    return result


def per_coordinate(value: Any, name: str, dim: int) -> Tensor:
    """One number for all coordinates, or one for each, as a `(dim,)` tensor."""
    result = array(value, name)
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
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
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
    if not isinstance(value, str) or value not in known:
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
