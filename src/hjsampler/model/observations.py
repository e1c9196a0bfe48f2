"""Linear measurements of the state with Gaussian noise."""

import copy
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.measurements import LinearMeasurement, Measurement

MAX_MEASUREMENTS = 1_000_000


class Observations:
    """A measured time series: `values[k] = matrix @ Y(times[k]) + noise`.

    Args:
        times: Shape `(K,)`, in any order; a time may repeat.
        values: Shape `(K, p)`, or `(K,)` for `p = 1`. NaN means not measured. With no `matrix`, the columns of
            a data frame that are named after coordinates measure those.
        noise_std: Positive: one number, one for each column, or one for each cell.
        matrix: Shape `(p, dim)`; None for the identity.
        time_label: What pictures call the time axis.
    """

    def __init__(self, times: Any, values: Any, noise_std: Any, matrix: Any = None, time_label: str = "t") -> None:
        if getattr(getattr(times, "dtype", None), "kind", None) in ("M", "m"):
            raise InputError(
                "data.times must be numbers in the process's unit of time, not dates. "
                "Convert them, as in (dates - dates[0]) / np.timedelta64(1, 'D')."
            )
        times = checks.shaped(times, "data.times", None)
        self._columns = list(getattr(values, "columns", ())) if matrix is None else []
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        if len(times) > MAX_MEASUREMENTS:
            raise InputError(f"data has {len(times):,} times; the limit is {MAX_MEASUREMENTS:,}.")
        values = checks.array(values, "data.values", missing=True)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.ndim != 2 or len(values) != len(times):
            raise InputError(
                f"data.values must have one row for each of {len(times)} times: it is {tuple(values.shape)}."
            )
        if values.isnan().all():
            raise InputError("data.values holds no measurement: every cell is missing.")
        columns = values.shape[1]
        std = checks.array(noise_std, "data.noise_std", missing=True)
        std = std[:, None] if columns == 1 and std.ndim == 1 else std
        if std.numel() != 1 and std.shape not in ((columns,), values.shape):
            raise InputError(
                f"data.noise_std must be one number, {columns} (one a column) or one a cell: it is {tuple(std.shape)}."
            )
        std = (std.reshape(()) if std.numel() == 1 else std).expand_as(values)
        bad = ~(std > 0) & ~values.isnan()
        if bad.any():
            raise InputError(
                f"data.noise_std must be positive, but is {std[bad][0]:g} at the time {times[bad.any(1)][0]:.10g}. "
                "For exact measurements, give a small value."
            )
        order = times.argsort(stable=True)
        self.times, self.values = times[order], values[order]
        self.noise_std = std[order]
        self.matrix = checks.shaped(torch.eye(columns) if matrix is None else matrix, "data.matrix", columns, None)
        self.time_label = str(time_label)

    def matched(self, names: Sequence[str], named: bool) -> "Observations":
        """The same data, with each column of a data frame measuring the coordinate that it is named after.

        Names that the user did not choose count only if all are there: y1 alone may well mean the first.
        """
        if len(self._columns) < (1 if named else len(names)) or not set(self._columns) <= set(names):
            return self
        other = copy.copy(self)
        other.matrix = torch.eye(len(names), dtype=torch.float64)[[names.index(name) for name in self._columns]]
        return other

    def measurements(self) -> dict[float, Measurement]:
        """All that was measured at each distinct time, in ascending order of time."""
        times, result = self.times.tolist(), dict[float, Measurement]()
        for time, group in groupby((~self.values.isnan()).nonzero().tolist(), key=lambda cell: times[cell[0]]):
            rows, columns = (list(axis) for axis in zip(*group, strict=True))
            result[time] = LinearMeasurement(
                self.matrix[columns], self.values[rows, columns], self.noise_std[rows, columns]
            )
        return result

    def spec(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("times", "values", "noise_std", "matrix", "time_label")}
