"""A table of measurements in time."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.labels import labels_of, positions
from hjsampler.model.clock import to_times
from hjsampler.model.doses import Doses
from hjsampler.model.likelihoods import NOISE
from hjsampler.model.measurements import LinearData, LinearMeasurement
from hjsampler.numerics import torch_defaults

MAX_MEASUREMENTS = 1_000_000


class Observations:
    """A measured time series, or those of many subjects.

    Either `values[k] = matrix @ Y(times[k]) + noise`, or `values[k]` is drawn from `likelihood`.

    Args:
        times: Shape `(K,)`, in any order; a time may repeat. Numbers, or dates or durations with a `time_unit`.
            None takes the index of a pandas `values`.
        values: Shape `(K, p)`, or `(K,)` for `p = 1`. NaN means not measured. With no `matrix`, the columns of
            a data frame that are named after coordinates measure those.
        noise_std: One number, one for each column, or one for each cell. 0 is an exact measurement.
        matrix: Shape `(p, dim)`; None for the identity.
        time_label: What pictures call the time axis.
        likelihood: Instead of `noise_std` and `matrix`: a function of `(y)`, `(y, t)` or `(y, t, values)` that
            returns a torch distribution, a formula such as "poisson(exp(y))", a mapping from each column to one of
            those, or a `Likelihood`.
        inputs: Known columns, as a mapping from name to `(K,)` or a data frame.
        series: Shape `(K,)`: the label of the subject that each row belongs to.
        source, rows: What messages call the table and each of its rows.

    Attributes:
        subjects: The labels in order of first appearance, or None for a single series.
        subject_of_row: Shape `(K,)`. Rows are sorted by subject, and then by time.
        doses: What the rows give, if any gives a dose. Rows at one time happen in their order.
        reset: The names of the coordinates that return to 0 after each row.
        lag, bioavailability: Map the name of a coordinate that is dosed to a formula.
    """

    doses: Doses | None = None
    reset: tuple[str, ...] = ()
    lag: Mapping[str, Any] | None = None
    bioavailability: Mapping[str, Any] | None = None

    @torch_defaults()
    def __init__(
        self,
        times: Any,
        values: Any,
        noise_std: Any = None,
        matrix: Any = None,
        time_label: str = "t",
        *,
        likelihood: Any = None,
        inputs: Any = None,
        series: Any = None,
        time_unit: Any = None,
        time_origin: Any = None,
        source: str = "data.values",
        rows: Any = None,
    ) -> None:
        if (noise_std is None) == (likelihood is None) or (likelihood is not None and matrix is not None):
            raise InputError("data needs either noise_std (with matrix, if you like) or likelihood, and not both.")
        times = values.index if times is None and hasattr(values, "iloc") else times
        times, self.clock = to_times(times, "data.times", time_unit, time_origin)
        times = checks.shaped(times, "data.times", None)
        if len(times) > MAX_MEASUREMENTS:
            raise InputError(f"data has {len(times):,} times; the limit is {MAX_MEASUREMENTS:,}.")
        self.time_label = self.clock.label if self.clock and time_label == "t" else str(time_label)
        self.source, self.likelihood = source, likelihood
        self._stated: tuple[Any, ...] = (noise_std, matrix)  # until the names of the coordinates are known
        values = self._read_values(values, len(times))
        self.subjects, subject_of_row = _subjects(series, len(times))

        order = times.argsort(stable=True)
        self._order = order = order[subject_of_row[order].argsort(stable=True)]
        self.times, self.values, self.subject_of_row = times[order], values[order], subject_of_row[order]
        self.rows = order if rows is None else torch.tensor(list(rows))[order]
        self.inputs = {str(name): self._read_input(str(name), inputs[name]) for name in _names_of(inputs)}
        self.noise_std: Tensor | None = None
        self.matrix: Tensor | None = None
        if likelihood is None:
            self._read_linear(self._labels)

    def _read_values(self, values: Any, count: int) -> Tensor:
        wanted = [str(name) for name in self.likelihood] if isinstance(self.likelihood, Mapping) else None
        self._labels = None if getattr(values, "ndim", 2) == 1 and hasattr(values, "index") else labels_of(values)
        for name in (wanted or ()) if self._labels else ():
            if name not in (self._labels or ()):
                raise unknown("column in data.likelihood", name, self._labels or ())
        self._labels = self._labels and tuple(wanted or self._labels)
        table = checks.array(values, "data.values", missing=True, names=self._labels)
        table = table.reshape(-1, 1) if table.ndim < 2 else table
        if table.ndim != 2 or len(table) != count:
            raise InputError(f"data.values must have one row for each of {count} times: it is {tuple(table.shape)}.")
        if table.isnan().all():
            raise InputError("data.values holds no measurement: every cell is missing.")
        self.columns = tuple(wanted or self._labels or (f"column{j}" for j in range(table.shape[1])))
        if len(self.columns) != table.shape[1]:
            raise InputError(f"data.likelihood names {len(self.columns)} columns, but values has {table.shape[1]}.")
        return table

    def _read_input(self, name: str, column: Any) -> Tensor:
        if not name.isidentifier():
            raise InputError(f"The input {name!r} needs another name: a letter, then letters, digits or _.")
        column = checks.array(column, f"data.inputs.{name}", missing=True).reshape(-1)
        if len(column) != len(self._order):
            raise InputError(f"data.inputs.{name} must have one entry for each of {len(self._order)} times.")
        for row in column[self._order].isnan().nonzero().flatten()[:1].tolist():
            raise InputError(f"{self.place(row, name)}: the input is missing. An input needs a value in every row.")
        return column[self._order]

    def _read_linear(self, columns: checks.Names, coordinates: checks.Names = None) -> None:
        (noise_std, matrix), count = self._stated, len(self.columns)
        std = checks.array(noise_std, "data.noise_std", missing=True, names=columns)
        std = std[:, None] if count == 1 and std.ndim == 1 else std
        if std.numel() != 1 and std.shape not in ((count,), self.values.shape):
            raise InputError(
                f"data.noise_std must be one number, {count} (one a column) or one a cell: it is {tuple(std.shape)}."
            )
        self.noise_std = std = (std.reshape(()) if std.numel() == 1 else std).expand_as(self.values)[self._order]
        for row, column in (~(std >= 0) & ~self.values.isnan()).nonzero()[:1].tolist():
            raise InputError(
                f"data.noise_std must be positive or 0, but is {std[row, column]:g} at the time {self.times[row]:.10g}."
            )
        matrix = torch.eye(count) if matrix is None else matrix
        self.matrix = checks.shaped(matrix, "data.matrix", count, None, names=coordinates, rows=self._labels)

    def matched(self, names: Sequence[str], named: bool) -> "Observations":
        """The same data, with labels that name coordinates put to use.

        Names that the user did not choose count only if all are there: y1 alone may well mean the first.
        """
        if self.likelihood is not None or not self._stated:
            return self
        other, labels, plain = copy.copy(self), self._labels or (), self._stated[1] is None
        other._read_linear(self._labels or (names if plain and len(self.columns) == len(names) else None), names)
        if plain and len(labels) >= (1 if named else len(names)) and set(labels) <= set(names):
            other.matrix = torch.eye(len(names), dtype=torch.float64)[[names.index(label) for label in labels]]
        elif plain and len(labels) == len(names):
            positions(labels, names, "data.values")  # refuses labels that contradict the order
        other._stated = ()
        return other

    def place(self, row: int, column: str) -> str:
        """Where a cell stands in the user's table."""
        subject = f", subject {self.subjects[int(self.subject_of_row[row])]!r}" if self.subjects else ""
        return f"{self.source}, row {int(self.rows[row])} (t = {self.times[row]:.10g}{subject}), column {column!r}"

    def row_values(self) -> dict[str, Tensor]:
        """What a likelihood may read of each row, `(K,)` each: the inputs, and the noise of each column."""
        noise = () if self.noise_std is None else self.noise_std.nan_to_num(1.0).T
        return {**self.inputs, **{NOISE.format(j): column for j, column in enumerate(noise)}}

    def of_subject(self, index: int) -> "Observations":
        """The rows of one subject, as a single series."""
        other, own = copy.copy(self), self.subject_of_row == index
        other.times, other.values, other.rows = self.times[own], self.values[own], self.rows[own]
        other.noise_std = None if self.noise_std is None else self.noise_std[own]
        other.inputs = {name: column[own] for name, column in self.inputs.items()}
        other.doses = self.doses and Doses(*(column[own] for column in self.doses))
        other.subjects, other.subject_of_row = None, torch.zeros_like(other.rows)
        return other

    def measurements(self) -> dict[float, LinearMeasurement]:
        """What one series with a `noise_std` measured at each distinct time. `Problem.measurements` serves all."""
        if self.matrix is None or self.noise_std is None or self.subjects:
            raise InputError("These measurements need a model to be read. Use problem.measurements.")
        data = LinearData(self.times, self.values, self.noise_std, self.matrix.expand(len(self.times), -1, -1))
        return {t: data.measurement(rows) for t, rows in self.rows_by_time(self.times)}

    def rows_by_time(self, times: Tensor) -> Iterator[tuple[float, list[int]]]:
        """The rows that hold a measurement, grouped by `times` `(K,)`."""
        measured = (~self.values.isnan().all(1)).nonzero().flatten().tolist()
        return ((t, list(rows)) for t, rows in groupby(measured, times.tolist().__getitem__))

    def spec(self) -> dict[str, Any]:
        """The `data` section of a problem file. A likelihood that is Python code is left out."""
        stated = self.likelihood
        each = list(stated.values()) if isinstance(stated, Mapping) else stated
        each = each if isinstance(each, list | tuple) else [each] * len(self.columns)
        in_formulas = all(isinstance(entry, str) for entry in each)
        return {
            **{key: getattr(self, key) for key in ("times", "values", "noise_std", "matrix", "time_label")},
            "likelihood": dict(zip(self.columns, each, strict=True)) if in_formulas else None,
            "inputs": self.inputs or None,
            "series": self.subjects and [self.subjects[i] for i in self.subject_of_row.tolist()],
            **(self.clock.spec() if self.clock else {}),
        }


def _names_of(inputs: Any) -> list[Any]:
    if inputs is not None and not hasattr(inputs, "keys"):
        raise InputError("data.inputs must map each name to its column, as in {dose: [0, 5, 0]}.")
    return [] if inputs is None else list(inputs.keys())


def _subjects(series: Any, count: int) -> tuple[tuple[str, ...] | None, Tensor]:
    if series is None:
        return None, torch.zeros(count, dtype=torch.long)
    labels = series.tolist() if hasattr(series, "tolist") else series
    if not isinstance(labels, list | tuple) or len(labels) != count:
        raise InputError(f"data.series must hold one label for each of {count} times.")
    for row, label in enumerate(labels):
        if label is None or type(label).__name__ == "NAType" or label != label:
            raise InputError(f"data.series[{row}] is missing. Every row needs the label of its subject.")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(map(str, labels)))}
    return tuple(numbers), torch.tensor([numbers[str(label)] for label in labels])
