"""The states of a truncated lattice. They are only ever appended, so an index keeps its meaning."""

import numpy as np
import torch

from hjsampler.errors import InputError
from hjsampler.model.jumps import JumpProcess, as_written

MAX_STATES = 500_000  # beyond this, counts are large enough for an SDE or for particles, which are far cheaper
# The spacing may be this many times finer than the smallest jump.
MAX_REFINEMENT = 100
# Each growth adds this share, so that all the repeated work is a fixed multiple of the last.
GROWTH = 0.2


def too_large(reason: str) -> InputError:
    """The error for a lattice that is beyond a limit."""
    return InputError(
        f"The lattice is too large: {reason}. Shorten t_span, narrow the prior, lower or bound the rates, "
        "or describe such large counts by an SDE."
    )


def is_multiple(values: np.ndarray, origin: np.ndarray | float, spacing: np.ndarray | float) -> np.ndarray:
    """Whether `values` are `origin` plus a whole number of spacings, to the precision of float32."""
    steps = (values - origin) / spacing
    return abs(steps - steps.round()) <= np.minimum(1e-5 + 3e-7 * (abs(values) + np.abs(origin)) / spacing, 0.01)


def _axis(jumps: np.ndarray, points: np.ndarray, name: str) -> tuple[float, float]:
    """The origin and the widest spacing that hold the jumps and the prior's points of one coordinate."""
    points = np.unique(points)
    origin = float(as_written(points[[np.abs(points).argmin()]])[0])
    sizes = abs(jumps[jumps != 0]) if jumps.any() else np.diff(as_written(points[:10_000]))
    unit = float(sizes.min()) if len(sizes) else abs(origin) or 1.0
    for spacing in (unit / np.arange(1, MAX_REFINEMENT + 1)).tolist():
        if all(
            is_multiple(x, zero, spacing).all() for x, zero in ((jumps, 0), (points[:99], origin), (points, origin))
        ):
            return origin, spacing
    raise InputError(
        f"In {name}, the jumps {jumps.tolist()[:6]} and the prior's values {points[:4].tolist()} are not on one "
        "lattice. Make them multiples of one spacing, for example by rounding the prior's draws."
    )


class Lattice:
    """States `origin + spacing * index`, beginning with none.

    Attributes:
        states: Shape `(n, dim)`.
        targets: Shape `(n, r)`: where each jump leads, or -1 for a state that is not held.
    """

    def __init__(self, process: JumpProcess, points: np.ndarray, names: tuple[str, ...]) -> None:
        self.process, jumps = process, process.jumps.numpy()
        self.origin, self.spacing = np.array([_axis(jumps[:, i], points[:, i], n) for i, n in enumerate(names)]).T
        # The indices of a state are the digits of one integer, its key, so a jump is one addition.
        self._radix = 2 ** (62 // process.dim)
        self._places = self._radix ** np.arange(process.dim)
        self._moves = self._encode(jumps / self.spacing)
        self._keys = np.empty(0, dtype=np.int64)
        self._numbers: dict[int, int] = {}
        self.states = np.empty((0, process.dim))
        self.targets = np.empty((0, len(jumps)), dtype=np.int64)

    def __len__(self) -> int:
        return len(self._keys)

    def _encode(self, indices: np.ndarray) -> np.ndarray:
        if abs(indices).max() >= self._radix // 4:
            raise too_large(f"it is over {self._radix // 4:,} spacings wide")
        return indices.round().astype(np.int64) @ self._places

    def keys_of(self, y: np.ndarray) -> np.ndarray:
        return self._encode((y - self.origin) / self.spacing)

    def _states_of(self, keys: np.ndarray) -> np.ndarray:
        half = self._radix // 2
        indices = (keys[:, None] + half * self._places.sum()) // self._places % self._radix - half
        self._encode(indices)
        return self.process.rounded(torch.from_numpy(self.origin + self.spacing * indices)).numpy()

    def rates(self, y: np.ndarray, t: float) -> np.ndarray:
        return self.process.rates(torch.from_numpy(y), t).numpy()

    def add(self, keys: np.ndarray) -> None:
        """Append distinct new states."""
        count = len(self) + len(keys)
        if count > MAX_STATES:
            raise too_large(f"the process spreads over more than {MAX_STATES:,} states")
        self._numbers.update(zip(keys.tolist(), range(len(self), count), strict=True))
        self._keys = np.concatenate([self._keys, keys])
        self.states = np.concatenate([self.states, self._states_of(keys)])
        self.targets = np.concatenate([self.targets, np.full((len(keys), len(self._moves)), -1)])
        missing = self.targets < 0
        self.targets[missing] = [self._numbers.get(key, -1) for key in self._beyond(missing)]

    def _beyond(self, exits: np.ndarray) -> list[int]:
        rows, jumps = exits.nonzero()
        return (self._keys[rows] + self._moves[jumps]).tolist()

    def grow(self, exits: np.ndarray, t: float) -> None:
        """Add the states behind `exits`, a mask `(n, r)`, and those that they lead to at time `t`."""
        wanted = min(max(8, GROWTH * len(self)), MAX_STATES - len(self) - exits.sum() * 2)
        new: dict[int, None] = {}
        front = self._beyond(exits)
        while front := [key for key in dict.fromkeys(front) if key not in new and key not in self._numbers]:
            new.update(dict.fromkeys(front))
            if len(new) >= wanted:
                break
            keys = np.array(front)
            front = (keys[:, None] + self._moves)[self.rates(self._states_of(keys), t) > 0].tolist()
        self.add(np.array(list(new)))
