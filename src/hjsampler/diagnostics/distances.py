"""Distances between sets of draws."""

from typing import Any

import numpy as np
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError

MAX_DIRECTIONS = 10_000  # each sorts all draws
# Draws are projected this many numbers at a time, so that float32 input is never copied whole.
BLOCK_VALUES = 2**18


def wasserstein(a: Any, b: Any, directions: int = 50, seed: int = 0) -> float:
    """W1 in one dimension; otherwise sliced W1, the mean of W1 over random `directions`.

    One direction is held at a time, so memory is a few arrays of `n` numbers.

    Args:
        a: Equally weighted draws, `(n, dim)` or `(n,)`. The count in `b` may differ.
    """
    import ot

    a, b = _draws(a, "a"), _draws(b, "b")
    if a.shape[1] != b.shape[1]:
        raise InputError(f"a has {a.shape[1]} coordinates, but b has {b.shape[1]}. Give one draw a row.")
    count = checks.integer(directions, "directions", high=MAX_DIRECTIONS)
    seed, dim = checks.integer(seed, "seed", 0) % 2**32, a.shape[1]
    axes = np.ones((1, 1)) if dim == 1 else ot.sliced.get_random_projections(dim, count, seed).T
    masses = np.full(len(a), 1 / len(a)), np.full(len(b), 1 / len(b))
    # POT's compiled solver for sorted points. Its wrappers argsort, which takes several times longer.
    costs = [
        ot.lp.emd_1d_sorted(*masses, _sorted(a, axis, "a"), _sorted(b, axis, "b"), metric="cityblock")[-1]
        for axis in axes
    ]
    return float(np.mean(costs))


def _draws(value: Any, name: str) -> np.ndarray:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if not (isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size):
        value = checks.array(value, name).numpy()
    if value.ndim not in (1, 2):
        raise InputError(
            f"{name} must have shape (n, dim), but has shape {value.shape}. "
            "Pick one observation and one time, as in samples[0, :, 0]."
        )
    return value.reshape(len(value), -1)


def _sorted(draws: np.ndarray, axis: np.ndarray, name: str) -> np.ndarray:
    rows = max(1, BLOCK_VALUES // len(axis))
    with np.errstate(invalid="ignore"):
        projected = np.concatenate([draws[i : i + rows] @ axis for i in range(0, len(draws), rows)])
    projected.sort()
    if not np.isfinite(projected[[0, -1]]).all():
        raise InputError(f"{name} holds draws that are not finite.")
    return projected
