"""Where and when the training series of a field are measured: as the example is, and in many other ways."""

import math

import numpy as np
import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import DENSEST, NOISE_FACTOR, SLACK, FieldDesign
from hjsampler.methods.amortized.fields.model import lattice_of
from hjsampler.model.problem import Problem

# The shares of batches whose knots are those of the example, even and the longest apart, even and closer, or uneven.
SPACINGS = {"example": 0.35, "longest": 0.25, "closer": 0.2, "uneven": 0.2}
# The share of series that are measured just as the example is, in space and in time, since the next data will be too.
AS_EXAMPLE = 0.3
# The shares of the other series whose sensors stand as in the example, on a grid, at random, or anew at each time.
PATTERNS = {"example": 0.1, "grid": 0.3, "fixed": 0.25, "moving": 0.35}
STRIDES = (1, 2, 2, 3, 4)  # of such a grid
FEWEST = 0.04  # the lowest share of the sites that has sensors, unless the example has fewer
OWN_RHYTHM, EVERY_KNOT = 0.1, 0.15  # the shares of those that are measured as often as the example, and at each knot
EVEN_RHYTHM = 0.7  # the share of series whose measured knots are evenly spread
HOLES = 0.15  # the share of series that have a region with no sensor, and of those that pause
OTHER_NOISE = 0.2  # the share of series whose `noise_std` is not the example's
REPEATS = 0.03  # the share of uneven knots that repeat a time, as when two sensors read one site


def _pick(shares: dict[str, float]) -> str:
    return str(np.random.choice(list(shares), p=list(shares.values())))


def _log_uniform(low: float, high: float) -> float:
    return float(np.exp(np.random.uniform(math.log(low), math.log(high))))


class Layouts:
    """Draws times and sensors for a field of `shape`, with NumPy's global generator."""

    def __init__(self, example: Problem, design: FieldDesign, shape: tuple[int, ...]) -> None:
        sensors = example.sensors
        assert sensors
        self.design, self.shape, self.start = design, shape, example.start
        seen = ~sensors.values.isnan()
        self.rows = seen[seen.any(1)].unflatten(1, lattice_of(example).shape).numpy()
        self.noises = None if sensors.noise_std is None else sensors.noise_std[seen].numpy()
        self.fewest = min(FEWEST, self.rows.mean() / 2)
        self.breaks = example.varied_process.breaks(example.start, design.horizon)

    def times(self, count: int) -> list[float]:
        """Up to `count` knots from the start. None lies beyond the horizon."""
        design, spacing = self.design, _pick(SPACINGS)
        shortest = min(DENSEST, design.gaps[0] / design.longest)
        if spacing == "uneven":
            shares = np.random.exponential(np.random.uniform(0.3, 1.5), count - 1).clip(shortest / 4, 1)
            shares[1:] *= np.random.rand(count - 2) > REPEATS
        else:
            own = design.knots([0, design.gap])[1] / design.longest
            share = {"example": own, "longest": 1.0, "closer": np.random.uniform(shortest, 1)}[spacing]
            shares = np.full(count - 1, share)
        times = [self.start, *(self.start + design.longest * shares.cumsum()).tolist()]
        times = [t for t in times if t <= design.horizon] if times[2] <= design.horizon else times[:3]
        return sorted([*times, *(t for t in self.breaks if t < times[-1] and t not in times)])

    def _rhythm(self, times: list[float]) -> np.ndarray:
        """Which knots `(knot,)` are measured."""
        count, interval = len(times), (times[-1] - times[0]) / (len(times) - 1)
        chance = np.random.rand()
        gap = self.design.gap if chance < OWN_RHYTHM else _log_uniform(interval, self.design.gaps[1])
        period = 1 if chance > 1 - EVERY_KNOT else max(round(gap / interval), 1)
        is_even = np.random.rand() < EVEN_RHYTHM
        measured = np.arange(count) % period == 0 if is_even else np.random.rand(count) < 1 / period
        measured[0] = np.random.rand() < 0.3
        if np.random.rand() < HOLES:
            first, last = np.sort(np.random.randint(count + 1, size=2))
            measured[first:last] = False
        return measured

    def _own_rhythm(self, times: list[float]) -> np.ndarray:
        """The first knot after each of the example's usual gaps."""
        gaps = np.floor((np.array(times) - self.start) / self.design.gap + SLACK)
        return np.diff(gaps, prepend=0) > 0

    def _of_example(self, count: int) -> np.ndarray:
        """Consecutive rows of the example, in a window of this field's shape."""
        rows = self.rows[(np.random.randint(len(self.rows)) + np.arange(count)) % len(self.rows)]
        for axis, side in enumerate(self.shape, 1):
            first = np.random.randint(rows.shape[axis] - side + 1)
            rows = rows.take(first + np.arange(side), axis)
        return rows

    def _sites(self, count: int, fewest: float) -> np.ndarray:
        """Which sites `(row, *shape)` have a sensor in each of `count` rows."""
        pattern, places = _pick(PATTERNS), np.indices(self.shape)
        if pattern == "example":
            return self._of_example(count)
        if pattern == "grid":
            stride = np.random.choice(STRIDES)
            seen = np.all([along % stride == np.random.randint(stride) for along in places], 0)[None]
        else:
            share = _log_uniform(fewest, 1) if np.random.rand() < 0.5 else np.random.uniform(fewest, 1)
            seen = np.random.rand(count if pattern == "moving" else 1, *self.shape) < share
        if np.random.rand() < HOLES:
            ends = (np.sort(np.random.randint(side + 1, size=2)) for side in self.shape)
            seen[(slice(None), *(slice(first, last) for first, last in ends))] = False
        return np.broadcast_to(seen, (count, *self.shape))

    def seen(self, times: list[float], series: int) -> Tensor:
        """The cells `(knot, series, site)` that are measured."""
        seen = np.zeros((len(times), series, *self.shape), dtype=bool)
        for one in range(series):
            if np.random.rand() < AS_EXAMPLE:
                measured = self._own_rhythm(times)
                seen[measured, one] = self._of_example(int(measured.sum()))
                continue
            measured = self._rhythm(times)
            # Few sensors that are also seldom read would leave nothing to learn.
            seen[measured, one] = self._sites(int(measured.sum()), self.fewest ** math.sqrt(measured.mean()))
        return torch.from_numpy(seen).flatten(2)

    def noise(self, cells: torch.Size) -> Tensor | None:
        """The `noise_std` of the cells `(knot, series, site)`; None if the example has a likelihood."""
        if self.noises is None:
            return None
        factors = [_log_uniform(1 / NOISE_FACTOR, NOISE_FACTOR) for _ in range(cells[1])]
        factor = np.where(np.random.rand(cells[1]) < OTHER_NOISE, factors, 1.0)
        # Some series have the example's whole mix of levels, and others just one of them.
        mixed, single = np.random.choice(self.noises, cells), np.random.choice(self.noises, (cells[1], 1))
        return torch.from_numpy(factor[:, None] * np.where(np.random.rand(cells[1], 1) < 0.5, mixed, single))
