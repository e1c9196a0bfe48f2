"""Tables in the layout of NONMEM and nlmixr2, whose rows are doses, measurements and other events."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hjsampler.errors import InputError, notify, unknown, warn
from hjsampler.io.cells import is_missing, is_number, take_signs, to_numbers
from hjsampler.io.columns import Table, folded
from hjsampler.io.dates import join_clock
from hjsampler.io.formats import read_table
from hjsampler.io.series import Series, look_up, read_labels, read_rows
from hjsampler.model.censoring import ABOVE, BELOW, EXACT

NUMERIC = ("AMT", "EVID", "MDV", "RATE", "II", "ADDL", "CENS")
COLUMNS = ("ID", "TIME", "DV", "CMT", *NUMERIC)
ENDPOINTS = ("DVID", "YTYPE", "CMT")  # the columns that may say what the DV of a row measures
_DATED = "Put each date into TIME, and set data.time_unit"
# The columns that would change the meaning of a row, and the cure. They may be there if they are empty or 0.
UNSUPPORTED = {
    "SS": "Give the earlier doses with II and ADDL",
    **dict.fromkeys(("DUR", "TINF"), "Give an infusion by its RATE, which is AMT over its duration"),
    "LIMIT": "A censored cell has one limit, which stands in DV",
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), _DATED),
}
MEASUREMENT, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)  # the values of EVID


class Records(NamedTuple):
    """What the rows of a table do.

    Attributes:
        doses: The argument `doses` of `Observations`.
        is_measured: Shape `(K,)`: the rows whose DV counts.
        sides: Shape `(K,)`: CENS.
        numbers: The columns of `NUMERIC` and CMT as a formula reads them, `(K,)` each.
    """

    doses: dict[str, Any]
    is_measured: np.ndarray
    sides: np.ndarray
    numbers: dict[str, np.ndarray]


def open_table(file: Any, wanted: Collection[str] = ()) -> Table:
    """The table, without the rows that a C in a first column of that name comments out."""
    table = read_table(file, [*COLUMNS, *wanted], None, as_text=True)
    join_clock(table)
    if table.header is None:
        raise InputError(f"{table.source} needs a header that names its columns, as in ID,TIME,AMT,DV.")
    if table.name(0) == "C" and (marked := np.array([cell.startswith("C") for cell in table.texts(0)])).any():
        notify(f"{table.source}: the {marked.sum():,} rows with a C in the column C are left out, as with IGNORE=C.")
        if marked.all():
            raise InputError(f"{table.source} has a C in every row of its column C, so no row is left.")
        table.cells, table.rows = table.cells[~marked], np.array(table.rows)[~marked].tolist()
    for (name, cure), column in zip(UNSUPPORTED.items(), table.find(list(UNSUPPORTED)), strict=True):
        if column is not None and folded(table.name(column)) not in map(folded, wanted):
            for row, cell in enumerate(table.texts(column)):
                if not is_missing(cell) and (name == "LIMIT" or cell.strip("+-0.,")):
                    raise table.error(row, column, f"{name} is not supported. {cure}.")
    return table


def read_records(table: Table, names: Sequence[str]) -> Records:
    """With no EVID, a row with an AMT is a dose, and any other is a measurement."""
    place = {name: column for name, column in zip(COLUMNS, table.find(COLUMNS), strict=True) if column is not None}
    present = [name for name in NUMERIC if name in place]
    read = dict(zip(present, to_numbers(table, [place[name] for name in present], allow_missing=True).T, strict=True))
    cells = {name: read.get(name, np.full(len(table.rows), np.nan)) for name in NUMERIC}
    numbers = {name: np.nan_to_num(column) for name, column in cells.items()}
    amounts = numbers["AMT"]
    numbers["EVID"] = kinds = np.where(np.isnan(cells["EVID"]), amounts != 0, cells["EVID"])
    is_dose = np.isin(kinds, (DOSE, RESET_AND_DOSE))
    faults = [
        ("EVID", ~np.isin(kinds, range(5)), "EVID must be 0, 1, 2, 3 or 4"),
        ("MDV", ~np.isin(numbers["MDV"], (0, 1)), "MDV must be 0 or 1"),
        ("CENS", ~np.isin(numbers["CENS"], (ABOVE, EXACT, BELOW)), "CENS must be 1 (below DV), -1 (above it) or 0"),
        ("AMT", amounts < 0, "a dose cannot be negative. To take something away, use events"),
        ("AMT", (amounts > 0) & ~is_dose, "the row has an amount, but its EVID is not that of a dose, 1 or 4"),
        ("AMT" if "AMT" in place else "EVID", is_dose & np.isnan(cells["AMT"]), "the dose needs its amount, AMT"),
    ]
    for name, wrong, reason in faults:
        if wrong.any():
            raise table.error(int(wrong.argmax()), place[name], f"{reason}.")
    numbers["CMT"] = _compartments(table, place.get("CMT"), names, is_dose)
    doses = {
        "amounts": amounts,
        "rates": numbers["RATE"] * is_dose,
        "coordinates": np.where(is_dose, np.maximum(numbers["CMT"] - 1, 0), 0),
        "intervals": numbers["II"] * is_dose,
        "additional": numbers["ADDL"] * is_dose,
        "clears": np.isin(kinds, (RESET, RESET_AND_DOSE)),
    }
    return Records(doses, (kinds == MEASUREMENT) & (numbers["MDV"] == 0), numbers["CENS"].astype(np.int64), numbers)


def _compartments(table: Table, column: int | None, names: Sequence[str], is_dose: np.ndarray) -> np.ndarray:
    """CMT `(K,)`, counted from 1, with 0 for none. A measurement's name that is no coordinate's gives NaN."""
    numbers, by_name = np.zeros(len(table.rows)), {folded(name): k for k, name in enumerate(names, 1)}
    for row, cell in enumerate([] if column is None else table.texts(column)):
        assert column is not None
        if cell in names or (folded(cell) in by_name and not is_number(cell)):
            numbers[row] = names.index(cell) + 1 if cell in names else by_name[folded(cell)]
        elif whole := re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", cell):
            numbers[row] = int(whole[1])
        elif is_number(cell):
            raise table.error(row, column, "CMT must be a whole number from 1. A negative one is not supported.")
        elif not is_missing(cell) and cell.lower() != "(default)":
            numbers[row] = np.nan
        if is_dose[row] and np.isnan(numbers[row]):
            raise table.error(row, column, str(unknown("coordinate", cell, names)))
        if is_dose[row] and numbers[row] > len(names):
            raise table.error(row, column, f"the dose goes into {cell}, but names lists {len(names)} coordinates.")
    return numbers


def read_nonmem(
    section: Mapping[str, Any], names: Sequence[str], measured: Sequence[Any], used: Collection[str]
) -> tuple[Series, list[str], dict[str, Any]]:
    """The series, the names of its inputs, and its doses. The rows keep the order of the file.

    Args:
        section: The keys under `data`, with `inputs` and `std_columns` as lists.
        measured: The measured columns.
        used: The names in formulas that mean nothing else. Those that are columns become inputs.
    """
    table = open_table(
        section["file"], [*map(str, measured), *section["inputs"], *used, str(section.get("time_column"))]
    )
    (time,) = look_up(table, [section.get("time_column") or "TIME"], "data.layout: nonmem")
    grouping = section.get("series_column") or (table.find(["ID"])[0] is not None and "ID")
    labels = read_labels(table, look_up(table, [grouping], "data.series_column")[0]) if grouping else None
    records = read_records(table, names)
    _spread_endpoints(table, records, measured)
    chosen = look_up(table, measured, "data.layout: nonmem")
    stds = [look_up(table, [name], "data.noise_std")[0] for name in section["std_columns"]]
    inputs = dict(zip(section["inputs"], look_up(table, section["inputs"], "data.inputs"), strict=True))
    for name in sorted(set(used) - set(inputs)):
        if (column := table.find([name])[0]) is not None and column not in (time, *chosen):
            inputs[name] = column

    sides = take_signs(table, chosen)
    _check_endpoints(table, records, chosen, inputs)
    _mention_values_beside_doses(table, records, chosen)
    if table.cells.dtype == object:  # What stands in the other rows is no measurement, and need not be a number.
        table.cells[np.flatnonzero(~records.is_measured)[:, None], chosen] = ""
    covariates = [column for name, column in inputs.items() if name.upper() not in records.numbers]
    keys = (section.get(key) for key in ("time_unit", "time_origin", "day_first"))
    times, numbers, clock, day_first = read_rows(table, time, [*chosen, *stds, *covariates], *keys)
    values, spreads, levels = np.hsplit(numbers, [len(chosen), len(chosen) + len(stds)])
    values[~records.is_measured] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{table.source} has no measurement: no row has a value, an EVID of 0 and an MDV of 0.")

    subjects = np.unique(labels or [""] * len(times), return_inverse=True)[1]
    times = _in_one_time_line(table, times, subjects, records.doses["clears"])
    order = np.lexsort((times, subjects))
    filled = {
        column: _filled(table, column, level, subjects, order)
        for column, level in zip(covariates, levels.T, strict=True)
    }
    columns = [filled[column] if column in filled else records.numbers[name.upper()] for name, column in inputs.items()]
    reading = {"layout": "nonmem", "time_column": table.name(time), "series_column": grouping or None}
    series = Series(
        times=times,
        values=values,
        columns=[table.name(column) for column in chosen],
        time_label=clock.label if clock else table.name(time),
        coordinates=None,
        stds=spreads,
        inputs=np.array(columns).reshape(len(inputs), len(times)).T,
        labels=labels,
        rows=np.array(table.rows),
        clock=clock,
        sides=_sides(table, records, sides, values),
        reading={**reading, "day_first": day_first, "std_columns": [table.name(column) for column in stds] or None},
    )
    return series, list(inputs), records.doses


def _spread_endpoints(table: Table, records: Records, measured: Sequence[Any]) -> None:
    """If the `measured` are no columns, but values of one such as DVID, gives each a column with its cells of DV."""
    keys, (dv, *markers) = [folded(str(key)) for key in measured], table.find(["DV", *ENDPOINTS])
    if dv is None or any(table.find([str(key)])[0] is not None for key in measured):
        return
    cells = np.array(table.texts(dv), dtype=object)
    counts = records.is_measured & ~np.array(list(map(is_missing, cells)))
    for column in (marker for marker in markers if marker is not None):
        kinds = np.array([re.sub(r"^(\d+)\.0*$", r"\1", folded(cell)) for cell in table.texts(column)])
        if (is_known := np.isin(kinds, keys))[counts].any():
            for row in np.flatnonzero(counts & ~is_known)[:1]:
                cure = "Give it a likelihood, or set its MDV to 1"
                raise table.error(row, column, f"{table.texts(column)[row]!r} is no key of data.likelihood. {cure}.")
            table.cells = np.column_stack([table.cells, *(np.where(kinds == key, cells, "") for key in keys)])
            table.header = [*(table.header or ()), *map(str, measured)]
            return


def _check_endpoints(table: Table, records: Records, chosen: list[int], inputs: Mapping[str, int]) -> None:
    """A column that tells kinds of measurement apart must not be ignored in silence."""
    markers = [column for column in table.find(ENDPOINTS) if column is not None]
    kinds = {column: set(np.array(table.texts(column))[records.is_measured].tolist()) for column in markers}
    varied = [column for column in markers if sum(not is_missing(cell) and cell != "0" for cell in kinds[column]) > 1]
    if varied and len(chosen) == 1 and set(markers).isdisjoint(inputs.values()):
        name = table.name(varied[0])
        warn(
            f"{table.source}: the measurements have different values of {name}, but all get the same likelihood. "
            "If they measure different things, make those values the keys of data.likelihood."
        )


def _mention_values_beside_doses(table: Table, records: Records, chosen: list[int]) -> None:
    """One row cannot be both, and NONMEM takes it for the dose. An MDV of 1 shows that the user knows."""
    rows = np.flatnonzero((records.numbers["AMT"] > 0) & (records.numbers["MDV"] == 0))
    for row, column in product(rows.tolist(), chosen):
        if is_number(cell := str(table.cells[row, column])) and cell.strip(" +-0.,"):
            reason = "a value in a dose's row is no measurement. If it is one, give it a row of its own."
            notify(str(table.error(row, column, reason)))
            return


def _sides(table: Table, records: Records, signs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """CENS holds for every measured column of its row. A cell may also have a sign of its own."""
    stated = (records.sides * records.is_measured)[:, None]
    faults = {
        "the row is censored, so DV must hold its limit": (stated[:, 0] != 0) & np.isnan(values).all(1),
        "CENS and the sign in the cell contradict each other": (stated * signs < 0).any(1),
    }
    for reason, wrong in faults.items():
        if wrong.any():
            raise table.error(int(wrong.argmax()), look_up(table, ["CENS"], "data")[0], f"{reason}.")
    return np.where(signs != 0, signs, stated) * ~np.isnan(values)


def _in_one_time_line(table: Table, times: np.ndarray, subjects: np.ndarray, clears: np.ndarray) -> np.ndarray:
    """A reset may turn the clock back. The rows from there on then follow those before, as they do in nlmixr2."""
    times, moved = times.copy(), []
    for rows in np.split(subjects.argsort(kind="stable"), np.bincount(subjects).cumsum()[:-1]):
        back = np.flatnonzero(np.diff(times[rows]) < 0) + 1
        for k in back if clears[rows[back]].all() else ():  # else the rows are just in no order
            times[rows[k:]] = times[rows[k:]] - times[rows[k]] + times[rows[k - 1]]
            moved.append(rows[k])
    if moved:
        notify(
            f"{table.source}, row {table.rows[moved[0]]}: TIME starts again at a reset, as it does {len(moved):,} "
            f"times in all. Each such occasion now follows the one before; this one starts at {times[moved[0]]:g}."
        )
    return times


def _filled(table: Table, column: int, values: np.ndarray, subjects: np.ndarray, order: np.ndarray) -> np.ndarray:
    """An input, whose gaps take the subject's last value, or before the first its first, as they do in nlmixr2."""
    values = values.copy()
    for rows in np.split(order, np.bincount(subjects).cumsum()[:-1]):
        given = ~np.isnan(values[rows])
        if not given.any():
            raise table.error(int(rows[0]), column, "the input is missing in every row of this subject. Fill it in.")
        values[rows] = values[rows][given][np.maximum(given.cumsum() - 1, 0)]
    return values
