"""A table of measurements in time."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.parser import names_in
from hjsampler.labels import positions
from hjsampler.model.arrays import in_order_of, read_cells, read_column, read_subjects, time_axis_first, with_flat_sites
from hjsampler.model.censoring import SIDE, read_sides
from hjsampler.model.clock import to_times
from hjsampler.model.doses import NONMEM_COLUMNS, Doses, formulas_by_coordinate, read_doses, resolved
from hjsampler.model.likelihoods import NOISE
from hjsampler.model.measurements import LinearData, LinearMeasurement
from hjsampler.model.originals import Originals
from hjsampler.model.site_likelihoods import identity
from hjsampler.numerics import torch_defaults
from hjsampler.pickling import Versioned

MAX_MEASUREMENTS = 1_000_000  # the Kalman filter takes seconds for as many, and any other method hours
MAX_WRITTEN_OUT = 256  # columns; the identity matrix of more is formed only if a method asks for it
# The keys of a `data` section that say how to find things in its file.
READING_KEYS = ("layout", "time_column", "series_column", "day_first", "std_columns", "site_columns")
# The keys of a `data` section that holds its own `times` and `values`. They are arguments of `Observations`.
DATA_KEYS = (
    *("noise_std", "matrix", "time_label", "likelihood", "inputs", "series", "time_unit", "time_origin"),
    *("censored", "reset", "doses", "lag", "bioavailability", "columns", "reading"),
)


class Observations(Versioned):
    """A measured time series, or those of many subjects.

    Either `values[k] = matrix @ Y(times[k]) + noise`, or `values[k]` is drawn from `likelihood`.

    Args:
        times: Shape `(K,)`, in any order; a time may repeat. Numbers, or dates or durations with a `time_unit`.
            None takes the index of a pandas `values`, or the time axis of an xarray one.
        values: Shape `(K, p)`, or `(K,)` for `p = 1`. NaN means not measured, and a text such as "<0.5" or ">100"
            is a censored cell. With no `matrix`, the columns of a data frame that are named after coordinates
            measure those. A field has one column for each site; a plane may also come as `(K, rows, columns)`.
        noise_std: One number, one for each column, or one for each cell. 0 is an exact measurement.
        matrix: Shape `(p, dim)`; None for the identity.
        time_label: What pictures call the time axis.
        likelihood: Instead of `noise_std` and `matrix`: a function of `(y)`, `(y, t)` or `(y, t, values)` that
            returns a torch distribution, a formula such as "poisson(exp(y))", a mapping from each column to one of
            those, or a `Likelihood`. One formula in `y[i]` serves every site of a field.
        inputs: Known columns, as a mapping from name to `(K,)` or a data frame.
        series: Shape `(K,)`: the label of the subject that each row belongs to.
        censored: Like `values`, whose cells are then limits: 1 or "<" if the measurement lies below its limit, -1 or
            ">" if above, "<=" or ">=" to include the limit, and 0 for an ordinary cell.
        reset: The names of the coordinates that return to 0 after each row, which makes a total an incidence.
        doses: Maps `amounts`, and any of `rates`, `coordinates` (names, or indices from 0), `intervals`,
            `additional` and `clears`, to one value or to `(K,)`; see `Doses`. Rows at one time happen in their order.
        lag, bioavailability: Map the name of a coordinate that is dosed to a number or a formula, which is taken at
            the row of each dose. The dose starts `lag` later, and its amount is multiplied by `bioavailability`.
        columns: What results call the columns of `values`.
        source, rows: What messages call the table and each of its rows.
        reading: The keys under which a file was read, such as `time_column`. Later tables are read alike.

    Attributes:
        subjects: The labels in order of first appearance, or None for a single series.
        subject_of_row: Shape `(K,)`. Rows are sorted by subject, and then by time.
        censored: Shape `(K, p)`, with the numbers of `model.censoring`; None if no cell is censored.
        is_direct: Whether each column is the coordinate at its place plus noise, so that `matrix` is the identity.
        plane: The rows and columns of the sites, if `values` came with both.
        doses: What the rows give, or None.
        is_forecast: Shape `(K,)`: the rows that a forecast table added; None if none did.
    """

    # What an earlier release pickled has none of these.
    censored: Tensor | None = None
    doses: Doses | None = None
    reset: tuple[str, ...] = ()
    lag: Mapping[str, Any] | None = None
    bioavailability: Mapping[str, Any] | None = None
    reading: Mapping[str, Any] = MappingProxyType({})
    is_forecast: Tensor | None = None
    _dosed: Sequence[int | str] = ()  # the coordinates that take doses, until the problem's names are known
    _stated_rows: int | None = None
    is_direct = False
    plane: tuple[int, ...] | None = None
    forecast_source = ""
    live = Originals()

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
        censored: Any = None,
        reset: Any = (),
        doses: Any = None,
        lag: Mapping[str, Any] | None = None,
        bioavailability: Mapping[str, Any] | None = None,
        columns: Sequence[str] | None = None,
        source: str = "data.values",
        rows: Any = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        if (noise_std is None) == (likelihood is None) or (likelihood is not None and matrix is not None):
            raise InputError("data needs either noise_std (with matrix, if you like) or likelihood, and not both.")
        if times is None and hasattr(values, "dims") and hasattr(values, "transpose"):
            times, values = time_axis_first(values, None, source)
            if hasattr(noise_std, "dims"):
                noise_std = noise_std.broadcast_like(values).transpose(*values.dims).values
        self.plane = tuple(values.shape[1:]) if getattr(values, "ndim", 0) == 3 else None
        values, noise_std, censored = map(with_flat_sites, (values, noise_std, censored))
        times = values.index if times is None and hasattr(values, "iloc") else times
        times, self.clock = to_times(times, "data.times", time_unit, time_origin)
        times = checks.shaped(times, "data.times", None)
        if len(times) > MAX_MEASUREMENTS:
            raise InputError(f"data has {len(times):,} times; the limit is {MAX_MEASUREMENTS:,}.")
        self.time_label = self.clock.label if self.clock and time_label == "t" else str(time_label)
        self.source, self.likelihood = source, likelihood
        self.live = Originals.among(noise_std=noise_std, matrix=matrix)
        self.reading = checks.keys(reading or {}, "data.reading", (), READING_KEYS)
        noise_std, matrix, censored = (
            in_order_of(values, noise_std),
            in_order_of(values, matrix, axis=0),
            in_order_of(values, censored),
        )
        self._stated: tuple[Any, ...] = (noise_std, matrix)  # until the names of the coordinates are known
        self._stated_rows = len(times)
        values, sides = self._read_values(values, censored, columns, len(times))
        self.subjects, subject_of_row = read_subjects(series, len(times))

        order = times.argsort(stable=True)
        self._order = order = order[subject_of_row[order].argsort(stable=True)]
        self.times, self.values, self.subject_of_row = times[order], values[order], subject_of_row[order]
        self.rows = order if rows is None else torch.tensor(list(rows))[order]
        self.inputs = {str(name): self._read_input(str(name), inputs[name]) for name in _names_of(inputs)}
        self.censored = sides[order] if sides.any() else None
        for row, column in ((sides[order] != 0) & self.values.isnan()).nonzero()[:1].tolist():
            raise InputError(f"{self.place(row, self.columns[column])}: the cell is censored, so it needs its limit.")
        self._read_events(reset, doses, lag, bioavailability)
        self.noise_std: Tensor | None = None
        if likelihood is None:
            self._read_linear(self._labels)

    @cached_property
    def matrix(self) -> Tensor | None:
        """Shape `(p, dim)`; None with a `likelihood`. Code that serves large fields asks `is_direct` first."""
        return identity(len(self.columns)) if self.is_direct else None

    @property
    def is_large_and_direct(self) -> bool:
        return self.is_direct and len(self.columns) > MAX_WRITTEN_OUT

    def _set_matrix(self, matrix: Tensor | None) -> None:
        """None stands for the identity."""
        count = len(self.columns)
        self.is_direct = matrix is None or (matrix.shape == (count, count) and torch.equal(matrix, identity(count)))
        vars(self).pop("matrix", None)
        if not self.is_direct:
            self.matrix = matrix

    def _read_values(self, values: Any, censored: Any, columns: Any, count: int) -> tuple[Tensor, Tensor]:
        """The numbers and the sides, in the stated order of the rows."""
        table, sides, self._labels = read_cells(values, self.likelihood)
        if table.ndim != 2 or len(table) != count:
            raise InputError(f"data.values must have one row for each of {count} times: it is {tuple(table.shape)}.")
        if table.isnan().all():
            raise InputError("data.values holds no measurement: every cell is missing.")
        key = "likelihood" if isinstance(self.likelihood, Mapping) else "columns"
        wanted = self.likelihood if key == "likelihood" else _listed(columns, "data.columns")
        self.columns = tuple(map(str, wanted or self._labels or (f"column{j}" for j in range(table.shape[1]))))
        if len(self.columns) != table.shape[1]:
            raise InputError(f"data.{key} names {len(self.columns)} columns, but values has {table.shape[1]}.")
        if censored is None:
            return table, sides
        if sides.any():
            raise InputError("data.values has cells such as '<0.5', and data.censored is given too. Keep one of them.")
        return table, read_sides(censored, self._labels, table.shape)

    def _read_events(self, reset: Any, doses: Any, lag: Any, bioavailability: Any) -> None:
        self.reset = tuple(dict.fromkeys(_listed(reset, "data.reset")))
        self.lag = formulas_by_coordinate(lag, "data.lag")
        self.bioavailability = formulas_by_coordinate(bioavailability, "data.bioavailability")
        if doses is not None:
            self.doses, self._dosed = read_doses(doses, self._order, self.place_of_dose)
        elif self.lag or self.bioavailability:
            key = "lag" if self.lag else "bioavailability"
            raise InputError(f"data.{key} applies to doses, and the data give none. Use data.layout: nonmem.")

    def _read_input(self, name: str, column: Any) -> Tensor:
        if not name.isidentifier():
            raise InputError(f"The input {name!r} needs another name: a letter, then letters, digits or _.")
        column = read_column(column, f"data.inputs.{name}")
        if len(column) != len(self._order):
            raise InputError(f"data.inputs.{name} must have one entry for each of {len(self._order)} times.")
        for row in column[self._order].isnan().nonzero().flatten()[:1].tolist():
            raise InputError(f"{self.place(row, name)}: the input is missing. An input needs a value in every row.")
        return column[self._order]

    def _read_linear(self, columns: checks.Names, coordinates: checks.Names = None) -> None:
        (noise_std, matrix), count = self._stated, len(self.columns)
        std = checks.array(noise_std, "data.noise_std", missing=True, names=columns)
        std = std[:, None] if count == 1 and std.ndim == 1 else std
        cells = (self._stated_rows or len(self.times), count)
        if std.numel() != 1 and std.shape not in ((count,), cells):
            raise InputError(
                f"data.noise_std must be one number, {count} (one a column) or one a cell: it is {tuple(std.shape)}."
            )
        self.noise_std = std = (std.reshape(()) if std.numel() == 1 else std).expand(cells)[self._order]
        for row, column in (~(std >= 0) & ~self.values.isnan()).nonzero()[:1].tolist():
            raise InputError(
                f"data.noise_std must be positive or 0, but is {std[row, column]:g} at the time {self.times[row]:.10g}."
            )
        if self.censored is not None:
            for row, column in ((std == 0) & (self.censored != 0)).nonzero()[:1].tolist():
                raise InputError(f"{self.place(row, self.columns[column])}: a censored cell needs a noise_std above 0.")
        if matrix is not None:
            matrix = checks.shaped(matrix, "data.matrix", count, None, names=coordinates, rows=self._labels)
        self._set_matrix(matrix)

    def with_live_tensors(self) -> "Observations":
        """The same data, with the user's own `noise_std` and `matrix` where those need gradients."""
        other, count = copy.copy(self), len(self.columns)
        if (std := self.live.get("noise_std")) is not None:
            cells = std.reshape(-1, count if std.numel() > 1 else 1).expand(self._stated_rows or len(self.times), count)
            other.noise_std = cells.to("cpu", torch.float64)[self._order]
        if (matrix := self.live.get("matrix")) is not None:
            other.matrix, other.is_direct = matrix.reshape(count, -1).to("cpu", torch.float64), False
        return other

    def matched(self, names: Sequence[str], named: bool) -> "Observations":
        """The same data, with labels that name coordinates put to use.

        Names that the user did not choose count only if all are there: y1 alone may well mean the first.
        """
        other = copy.copy(self) if self._dosed else self
        if self.doses and self._dosed:
            other.doses, other._dosed = resolved(self.doses, self._dosed, names, self.place_of_dose), ()
        if self.likelihood is not None or not self._stated:
            return other
        other, labels, plain = copy.copy(other), self._labels or (), self._stated[1] is None
        other._read_linear(self._labels or (names if plain and len(self.columns) == len(names) else None), names)
        if plain and len(labels) >= (1 if named else len(names)) and set(labels) <= set(names):
            other._set_matrix(None if tuple(labels) == tuple(names) else selection(labels, names))
        elif plain and len(labels) == len(names):
            positions(labels, names, "data.values")  # refuses labels that contradict the order
        other._stated = ()
        return other

    def place(self, row: int, column: str) -> str:
        """Where a cell stands in the user's table."""
        subject = f", subject {self.subjects[int(self.subject_of_row[row])]!r}" if self.subjects else ""
        source = self.forecast_source if self.is_forecast is not None and self.is_forecast[row] else self.source
        return f"{source}, row {int(self.rows[row])} (t = {self.times[row]:.10g}{subject}), column {column!r}"

    def place_of_dose(self, row: int, part: str) -> str:
        """`place`, for one of the parts of `Doses`."""
        return self.place(row, NONMEM_COLUMNS[part] if self.reading.get("layout") == "nonmem" else f"doses.{part}")

    def row_values(self) -> dict[str, Tensor]:
        """What a likelihood may read of each row, `(K,)` each: the inputs, and each column's noise and side."""
        noise = () if self.noise_std is None else self.noise_std.nan_to_num(1.0).T
        sides = () if self.censored is None else self.censored.double().T
        return {
            **self.inputs,
            **{NOISE.format(j): column for j, column in enumerate(noise)},
            **{SIDE.format(j): column for j, column in enumerate(sides)},
        }

    def select(self, rows: Tensor) -> "Observations":
        """Some of the rows, given as a mask `(K,)` or as ascending indices. A subject with no row left is dropped."""
        other = copy.copy(self)
        for name in ("times", "values", "rows", "noise_std", "censored", "is_forecast", "_order"):
            if (part := getattr(self, name)) is not None:
                setattr(other, name, part[rows])
        if other.censored is not None and not other.censored.any():
            other.censored = None
        other.inputs = {name: column[rows] for name, column in self.inputs.items()}
        other.doses = self.doses and self.doses.select(rows)
        kept, other.subject_of_row = self.subject_of_row[rows].unique(return_inverse=True)
        other.subjects = self.subjects and tuple(self.subjects[index] for index in kept.tolist())
        return other

    def of_subject(self, index: int) -> "Observations":
        """The rows of one subject, as a single series."""
        other = self.select(self.subject_of_row == index)
        other.subjects = None
        return other

    def marks(self) -> list[Tensor]:
        """What the rows hold beside their times, values, noise and inputs, as float64. It tells two tables apart."""
        return [part.double() for part in (self.censored, *(self.doses or ())) if part is not None]

    def measurements(self) -> dict[float, LinearMeasurement]:
        """What one series with a `noise_std` measured at each distinct time. `Problem.measurements` serves all."""
        if self.matrix is None or self.noise_std is None or self.subjects or self.censored is not None:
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
        by_column = dict(zip(self.columns, each, strict=True)) if in_formulas else None
        return {
            **{key: getattr(self, key) for key in ("times", "values", "noise_std", "time_label")},
            "matrix": None if self.is_large_and_direct else self.matrix,
            "likelihood": stated if isinstance(stated, str) and {"y", "i"} <= names_in(stated) else by_column,
            "inputs": self.inputs or None,
            "series": self.subjects and [self.subjects[i] for i in self.subject_of_row.tolist()],
            **(self.clock.spec() if self.clock else {}),
            "censored": self.censored,
            "reset": list(self.reset),
            "doses": self._doses_spec(),
            "lag": self.lag,
            "bioavailability": self.bioavailability,
            "columns": list(self.columns),
            "reading": dict(self.reading),
        }

    def _doses_spec(self) -> dict[str, Any] | None:
        if self.doses is None:
            return None
        coordinates = self.doses.coordinates
        stated = [self._dosed[k] for k in coordinates.tolist()] if self._dosed else coordinates
        return {**self.doses._asdict(), "coordinates": stated}


def selection(labels: Sequence[str], names: Sequence[str]) -> Tensor:
    """The matrix `(label, name)` that picks out the coordinates with these labels."""
    place = {name: index for index, name in enumerate(names)}
    checks.fits_in_memory(8 * len(labels) * len(names), "data.matrix", "Give one column for each site, in order.")
    return torch.nn.functional.one_hot(torch.tensor([place[label] for label in labels]), len(names)).double()


def _names_of(inputs: Any) -> list[Any]:
    if inputs is not None and not hasattr(inputs, "keys"):
        raise InputError("data.inputs must map each name to its column, as in {dose: [0, 5, 0]}.")
    return [] if inputs is None else list(inputs.keys())


def _listed(names: Any, key: str) -> list[str]:
    names = names.tolist() if hasattr(names, "tolist") else names
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of names, as in [C].")
    return list(map(str, names))
