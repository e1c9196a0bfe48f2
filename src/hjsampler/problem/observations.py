"""Linear measurements of the state with Gaussian noise."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.numerics import normal_log_density

MAX_MEASUREMENTS = 1_000_000


@dataclass(frozen=True)
class Measurement:
    """`value = matrix @ Y + std * noise`, with `matrix` `(p, dim)`, and `value` and `std` `(p,)`."""

    matrix: Tensor
    value: Tensor
    std: Tensor

    def noisy_part(self) -> "Measurement":
        """Without the rows that are exact."""
        noisy = self.std > 0
        return Measurement(self.matrix[noisy], self.value[noisy], self.std[noisy])

    def log_likelihood(self, y: Tensor) -> Tensor:
        """Shape `(batch,)` at states `(batch, dim)`. Needs `std > 0`."""
        residual = (self.value.to(y) - y @ self.matrix.T.to(y)) / self.std.to(y)
        constant = float(self.std.log().sum()) + len(self.std) * math.log(2 * math.pi) / 2
        return -0.5 * residual.square().sum(-1) - constant

    def gradient(self, y: Tensor) -> Tensor:
        """The gradient of `log_likelihood`."""
        matrix = self.matrix.to(y)
        return (self.value.to(y) - y @ matrix.T) / self.std.to(y).square() @ matrix

    def update(self, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Kalman update of Gaussians `(k, dim)` with covariances `(k, dim, dim)` or one `(1, dim, dim)`.

        Returns:
            Their new means and covariances, and the log density `(k,)` of `value` under each.
        """
        noise = torch.diag(self.std.square())
        innovation = self.matrix @ covariances @ self.matrix.T + noise
        residual = (self.value - means @ self.matrix.T).reshape(len(covariances), -1, len(self.value))
        gain = torch.linalg.solve(innovation, self.matrix @ covariances).mT
        # Joseph's form stays positive semi-definite under rounding.
        kept = torch.eye(means.shape[1], dtype=torch.float64) - gain @ self.matrix
        return (
            means + (residual @ gain.mT).reshape_as(means),
            kept @ covariances @ kept.mT + gain @ noise @ gain.mT,
            normal_log_density(residual, innovation).flatten(),
        )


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
        times, result = self.times.tolist(), {}
        for time, group in groupby((~self.values.isnan()).nonzero().tolist(), key=lambda cell: times[cell[0]]):
            rows, columns = (list(axis) for axis in zip(*group, strict=True))
            result[time] = Measurement(self.matrix[columns], self.values[rows, columns], self.noise_std[rows, columns])
        return result

    def spec(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("times", "values", "noise_std", "matrix", "time_label")}
