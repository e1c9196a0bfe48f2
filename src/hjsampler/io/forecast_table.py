"""A table of rows after the last measurement, which continues a problem's data: a forecast, or a scenario."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError, notify, unknown, warn
from hjsampler.io import nonmem
from hjsampler.io.cells import is_missing
from hjsampler.io.columns import Table, bare
from hjsampler.io.dates import join_clock
from hjsampler.io.formats import read_table
from hjsampler.io.input_file import refuse_gaps
from hjsampler.io.series import USUAL_TIMES, find_time_column, read_labels, read_rows_by
from hjsampler.labels import plain_label
from hjsampler.model.doses import NONMEM_COLUMNS, Doses, read_doses, resolved
from hjsampler.model.input_table import InputTable
from hjsampler.model.observations import MAX_MEASUREMENTS, Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults

# What the column of subjects may be called, if the data came from no file that says.
_USUAL_SERIES = ("series", "subject", "id")


@torch_defaults()
def continued(problem: Problem, forecast: Any) -> Problem:
    """`problem` with the rows of `forecast` added to its data, where `is_forecast` marks them, and its span extended.

    Nothing changes up to the last measurement, so a fit of `problem` is a fit of the result.

    Args:
        forecast: A file, a data frame, a mapping of columns, or just the times. It has the data's time and input
            columns, and may have those of `inputs`, whose later values it then replaces. With no column of subjects,
            every subject gets all rows. With `per_subject` it may name new subjects, who then come last.
    """
    if (data := problem.data) is None:
        raise InputError("A forecast continues the data, and this problem has none. Ask for later times instead.")
    shared = problem.input_table.names if problem.input_table else ()
    table = _open(forecast, data, [*data.inputs, *shared])
    time, inputs, of_table, stds, series = _columns(table, data, shared)
    numeric = [*inputs.values(), *of_table.values(), *stds]
    rows = read_rows_by(table, time, numeric, data.clock, data.reading.get("day_first"))
    records = nonmem.read_records(table, problem.names) if _takes_doses(data) else None
    if records is None:
        refuse_gaps(table, numeric, rows.numbers)
    else:
        refuse_gaps(table, numeric[len(inputs) :], rows.numbers[:, len(inputs) :])
    times, numbers = torch.from_numpy(rows.times.copy()), torch.from_numpy(rows.numbers.copy())
    own, subjects, newcomers = _rows_of_subjects(table, series, data, bool(problem.per_subject))
    if newcomers:
        data = copy.copy(data)
        data.subjects = (*(data.subjects or ()), *newcomers)
    doses = _doses(table, records, problem) if records else None
    _check_times(table, time, times, own, subjects, data, doses)

    new = copy.copy(data)
    new.times, new.subject_of_row, new.rows = times[own], subjects, torch.tensor(list(table.rows))[own]
    levels = dict(zip(inputs, numbers[own, : len(inputs)].T, strict=True))
    for name in data.inputs.keys() if records else ():
        if records and name.upper() in records.numbers:
            levels[name] = torch.from_numpy(records.numbers[name.upper()].astype(float))[own]
    new.inputs = {name: levels.get(name, torch.full_like(new.times, torch.nan)) for name in data.inputs}
    _check_newcomers(table, time, own, new, len(newcomers), problem.start)
    new.doses = doses and doses.select(own)
    new.noise_std = _noise(data, numbers[own, len(numeric) - len(stds) :], table.source)
    later = dict(zip(of_table, numbers[:, len(inputs) :].T, strict=False))
    end = max(problem.end, float(times.max()))
    return problem.extended(
        end, _joined(data, new, table.source), _later_inputs(problem, table, time, times, later, end)
    )


def _takes_doses(data: Observations) -> bool:
    return data.doses is not None or data.reading.get("layout") == "nonmem"


def _open(forecast: Any, data: Observations, wanted: list[str]) -> Table:
    time_column = data.reading.get("time_column")
    if not isinstance(forecast, str) and hasattr(forecast, "__len__") and getattr(forecast, "ndim", 1) == 1:
        forecast = forecast if isinstance(forecast, Mapping) else {time_column or "time": forecast}
    wanted = [*wanted, *([time_column] if time_column else USUAL_TIMES)]
    if _takes_doses(data):
        table = nonmem.open_table(forecast, wanted)
    else:
        table = read_table(forecast, wanted, 1 + len(data.inputs), as_text=bool(data.subjects))
        join_clock(table)
    table.source = "forecast" if hasattr(forecast, "keys") else table.source
    return table


def _columns(
    table: Table, data: Observations, shared: Sequence[str]
) -> tuple[int, dict[str, int], dict[str, int], list[int], int | None]:
    """The columns of the time, of the data's inputs, of those in a table of their own, of noise_std and of subjects."""

    present = {bare(table.name(column)) for column in range(table.width)}

    def found(names: Sequence[str]) -> dict[str, int]:
        names = [name for name in names if bare(name) in present]  # a field has too many to seek each
        return {name: column for name in names if (column := table.find([name])[0]) is not None}

    is_dosed, reading = _takes_doses(data), data.reading
    inputs = found([name for name in data.inputs if not (is_dosed and name.upper() in nonmem.COLUMNS[3:])])
    for name in (
        () if reading.get("layout") == "nonmem" else sorted(data.inputs.keys() - found(list(data.inputs)).keys())
    ):
        raise InputError(f"{table.source} needs a column {name!r}, which says what that input of the data will be.")
    of_table, stds = found(shared), found(reading.get("std_columns", ()))
    groups = found([reading["series_column"]] if "series_column" in reading else _USUAL_SERIES if data.subjects else ())
    times = found([reading["time_column"]] if "time_column" in reading else ())
    time = next(iter(times.values())) if times else find_time_column(table, (), [*inputs, *of_table, *stds, *groups])

    measured = found(data.columns)
    if any(not is_missing(cell) and cell != "0" for column in measured.values() for cell in table.texts(column)):
        notify(f"{table.source} holds measurements, which a forecast does not use. To fit them, add them to the data.")
    known = [
        inputs,
        of_table,
        stds,
        groups,
        measured,
        found([*nonmem.COLUMNS, *nonmem.UNSUPPORTED] if is_dosed else ()),
    ]
    taken = {time, *(column for each in known for column in each.values())}
    if others := [c for c in range(table.width) if c not in taken and not table.is_blank(c) and not table.is_index(c)]:
        warn(
            f"{table.source}: column {table.describe(others)} is no input of the model, so it changes nothing. "
            f"The inputs are: {', '.join([*data.inputs, *shared]) or 'none'}."
        )
    has_all_stds = len(stds) == len(set(reading.get("std_columns", ())))
    std_columns = [stds[name] for name in reading.get("std_columns", ())] if has_all_stds else []
    return time, inputs, of_table, std_columns, next(iter(groups.values()), None)


def _rows_of_subjects(
    table: Table, column: int | None, data: Observations, is_open: bool
) -> tuple[Tensor, Tensor, list[str]]:
    """For each new row of the data: the row of the table that it is, and the index of its subject.

    Also the labels of any new subjects, which are allowed if the study `is_open`.
    """
    count, subjects = len(table.rows), data.subjects or ("",)
    total = count * (len(subjects) if column is None else 1) + len(data.times)
    if total > MAX_MEASUREMENTS:
        raise InputError(f"With {table.source}, the data have {total:,} rows; the limit is {MAX_MEASUREMENTS:,}.")
    if column is None:
        return torch.arange(count).repeat(len(subjects)), torch.arange(len(subjects)).repeat_interleave(count), []
    indices, labels = {label: k for k, label in enumerate(subjects)}, list(map(plain_label, read_labels(table, column)))
    for row, label in enumerate(labels):
        if label not in indices and not is_open:
            raise table.error(row, column, str(unknown("subject", label, subjects[:50])))
        indices.setdefault(label, len(indices))
    return torch.arange(count), torch.tensor([indices[label] for label in labels]), list(indices)[len(subjects) :]


def _check_newcomers(table: Table, column: int, own: Tensor, new: Observations, count: int, start: float) -> None:
    """The last `count` subjects have no earlier row from which an input could hold."""
    labels = new.subjects or ()
    for subject in range(len(labels) - count, len(labels)):
        rows = (new.subject_of_row == subject).nonzero()[:, 0]
        for name in (name for name, values in new.inputs.items() if values[rows].isnan().all()):
            raise InputError(
                f"{table.source} needs a column {name!r} with a value for the new subject {labels[subject]!r}."
            )
        for k in rows[new.times[rows] < start][:1].tolist():
            raise table.error(int(own[k]), column, f"the time {new.times[k]:.10g} is before the start, {start:.10g}.")
    if count:
        shown = ", ".join(map(repr, labels[-count:][:5])) + ", ..." * (count > 5)
        notify(
            f"{table.source} names subjects that are not in the data, so they are drawn from the population: {shown}."
        )


def _doses(table: Table, records: nonmem.Records, problem: Problem) -> Doses:
    def place(row: int, part: str) -> str:
        return f"{table.source}, row {table.rows[row]}, column {NONMEM_COLUMNS[part]!r}"

    return resolved(*read_doses(records.doses, torch.arange(len(table.rows)), place), problem.names, place)


def _last_measured(data: Observations) -> Tensor:
    """The time `(subject,)` of each subject's last measurement; minus infinity if there is none."""
    measured = ~data.values.isnan().all(1)
    never = data.times.new_full((len(data.subjects or "1"),), -torch.inf)
    return never.scatter_reduce(0, data.subject_of_row[measured], data.times[measured], "amax")


def _check_times(
    table: Table, column: int, times: Tensor, own: Tensor, subjects: Tensor, data: Observations, doses: Doses | None
) -> None:
    """A dose may be given at the very time of the last measurement, which then comes before it."""
    last = _last_measured(data)[subjects]
    is_event = (doses.amounts > 0) | doses.clears if doses else torch.zeros(len(times), dtype=torch.bool)
    for k in ((times[own] < last) | ((times[own] == last) & ~is_event[own])).nonzero()[:1, 0].tolist():
        whose = f" of subject {data.subjects[int(subjects[k])]!r}" if data.subjects else ""
        raise table.error(
            int(own[k]),
            column,
            f"the time {times[own[k]]:.10g} is not after the last measurement{whose}, at {last[k]:.10g}. "
            "A forecast holds only later rows.",
        )


def _noise(data: Observations, stated: Tensor, source: str) -> Tensor | None:
    """The `noise_std` `(row, p)` of the new rows: their own columns, or else the median of the data's."""
    if data.noise_std is None:
        return None
    if stated.shape[1]:
        if (stated < 0).any():
            raise InputError(f"{source} has a negative noise_std, {stated.min():g}.")
        return stated.expand(-1, len(data.columns))
    return data.noise_std.where(~data.values.isnan(), torch.nan).nanmedian(0).values.expand(len(stated), -1)


def _joined(data: Observations, new: Observations, source: str) -> Observations:
    """The rows of both, by subject and time. Where an input has no new value, it keeps its last one."""
    count, added = len(data.times), len(new.times)
    times, subjects = torch.cat([data.times, new.times]), torch.cat([data.subject_of_row, new.subject_of_row])
    order = times.argsort(stable=True)
    order = order[subjects[order].argsort(stable=True)]

    def both(first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([first, second])[order]

    joined = copy.copy(data)
    joined.times, joined.subject_of_row, joined.rows = times[order], subjects[order], both(data.rows, new.rows)
    joined.values = both(data.values, data.values.new_full((added, len(data.columns)), torch.nan))
    earlier = torch.zeros(count, dtype=torch.bool) if data.is_forecast is None else data.is_forecast
    joined.is_forecast, joined.forecast_source = both(earlier, torch.ones(added, dtype=torch.bool)), source
    joined._order = torch.arange(count + added)
    if data.censored is not None:
        joined.censored = both(data.censored, data.censored.new_zeros(added, len(data.columns)))
    if data.noise_std is not None and new.noise_std is not None:
        joined.noise_std = both(data.noise_std, new.noise_std)
    if data.doses or (new.doses and (new.doses.amounts.any() or new.doses.clears.any())):
        joined.doses = Doses(*map(both, data.doses or Doses.none(count), new.doses or Doses.none(added)))
    joined.inputs = {}
    for name, column in data.inputs.items():
        column = both(column, new.inputs[name])
        given = ~column.isnan()
        # A subject's first row is one of the data, unless it has no measurement, and then its next row stands in.
        before = torch.arange(len(column)).where(given, -1).cummax(0).values
        after = torch.arange(len(column)).where(given, len(column) - 1).flip(0).cummin(0).values.flip(0)
        is_own = (before >= 0) & (joined.subject_of_row[before] == joined.subject_of_row)
        joined.inputs[name] = column[before.where(is_own, after)]
    return joined


def _later_inputs(
    problem: Problem, table: Table, column: int, times: Tensor, later: Mapping[str, Tensor], end: float
) -> InputTable | None:
    """The problem's table of inputs, in which the columns `later` take over from the first of their `times`."""
    if (known := problem.input_table) is None or not later:
        return known
    assert problem.data is not None
    last = float(_last_measured(problem.data).max())
    distinct, which = times.unique(return_inverse=True)
    columns = {name: values.new_zeros(len(distinct)).scatter(0, which, values) for name, values in later.items()}
    for name, values in later.items():
        for row in ((columns[name][which] != values) | (times < last)).nonzero()[:1, 0].tolist():
            reason = "one value at each time, and no new one before the last measurement of any"
            raise table.error(row, column, f"all subjects share the input {name!r}, so it has {reason}.")
    if len(later) < len(known.names):
        known.check_covers(problem.start, end)
    # The row at the last measurement keeps a straight line from bending before it.
    knots = torch.cat([known.times, distinct, times.new_tensor([last])]).unique()
    old, new = known.at(knots), InputTable(distinct, columns, known.interpolate).at(knots)
    merged = {name: new[name].where(knots >= distinct[0], old[name]) if name in new else old[name] for name in old}
    return InputTable(knots, merged, known.interpolate)
