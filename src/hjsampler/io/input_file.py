"""The `inputs` section of a problem file, when it names a table."""

from collections.abc import Collection
from typing import Any

import numpy as np

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.columns import Table
from hjsampler.io.dates import join_clock
from hjsampler.io.formats import read_table
from hjsampler.io.series import USUAL_TIMES, find_time_column, look_up, read_rows_by
from hjsampler.model.input_table import InputTable
from hjsampler.model.observations import Observations


def read_inputs(section: Any, data: Observations | None, used: Collection[str]) -> InputTable:
    """The columns that formulas name, which are among `used`; all of them if they name none, as in Python code.

    Dates are counted as those of `data` are.
    """
    section = checks.keys(section, "inputs with a file", ["file"], ["time_column", "interpolate"])
    stated = section.get("time_column")
    table = read_table(section["file"], [*used, *(USUAL_TIMES if stated is None else [str(stated)])], 2)
    join_clock(table)
    if table.header is None:
        raise InputError(f"{table.source} needs a header, which gives the inputs their names.")
    found = {name: column for name in sorted(used) if (column := table.find([name])[0]) is not None}
    if stated is None:
        time = find_time_column(table, (), [name for name in found if name.lower() not in USUAL_TIMES], "inputs")
    else:
        (time,) = look_up(table, [stated], "inputs.time_column")
    columns = {name: column for name, column in found.items() if column != time} or {
        table.name(column): column
        for column in range(table.width)
        if column != time and table.name(column).isidentifier()
    }
    clock, day_first = (data.clock, data.reading.get("day_first")) if data else (None, None)
    rows = read_rows_by(table, time, list(columns.values()), clock, day_first)
    refuse_gaps(table, list(columns.values()), rows.numbers)
    order = rows.times.argsort(kind="stable")
    for k in np.flatnonzero(np.diff(rows.times[order]) == 0)[:1]:
        raise table.error(order[k + 1], time, f"row {table.rows[order[k]]} has the same time. Keep one of them.")
    return InputTable(rows.times, dict(zip(columns, rows.numbers.T, strict=True)), section.get("interpolate", "hold"))


def refuse_gaps(table: Table, columns: list[int], numbers: np.ndarray) -> None:
    """`numbers` `(K, len(columns))` are inputs."""
    for row, k in np.argwhere(np.isnan(numbers))[:1]:
        raise table.error(row, columns[k], "the input is missing. An input needs a value in every row.")
