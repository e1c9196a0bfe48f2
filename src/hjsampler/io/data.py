"""The `data` section of a problem file, when it names a table."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.io.cells import is_number
from hjsampler.io.columns import bare, listing
from hjsampler.io.nonmem import read_nonmem
from hjsampler.io.tables import Series, read_series
from hjsampler.model.names import checked_names
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem

_READING = ("time_column", "columns", "time_unit", "time_origin", "day_first", "series_column")
_OF_EVENTS = ("reset", "lag", "bioavailability")
LAYOUTS = ("plain", "nonmem")


def listed(names: Any) -> list[str]:
    """One name or several, as a list."""
    return [str(name) for name in (names if isinstance(names, list | tuple | Mapping) else [names] if names else [])]


def read_data(section: Any, dim: int, names: tuple[str, ...] | None, used: Collection[str] = ()) -> Observations:
    """`used` are the names in formulas that mean nothing else. In NONMEM's layout, such a column is an input."""
    optional = ["noise_std", "matrix", "likelihood", "inputs", "layout", *_READING, *_OF_EVENTS]
    section = checks.keys(section, "data with a file", ["file"], optional)
    std, likelihood, inputs = section.get("noise_std"), section.get("likelihood"), listed(section.get("inputs"))
    if (std is None) == (likelihood is None):
        raise InputError("data needs exactly one of the keys 'noise_std' and 'likelihood'.")
    if isinstance(likelihood, Mapping):
        if "columns" in section:
            raise InputError("The keys of data.likelihood are the measured columns. Leave out data.columns.")
        section["columns"] = listed(likelihood)
    entries = std if isinstance(std, list) else [std]
    std_columns = entries if all(isinstance(entry, str) and not is_number(entry) for entry in entries) else []
    doses = None
    if checks.choice(section.get("layout", "plain"), "data.layout", LAYOUTS) == "nonmem":
        if likelihood is None and "matrix" not in section and dim > 1:
            raise InputError(
                'With data.layout: nonmem, say what DV measures, as in likelihood: {DV: "normal(y[1], 1)"}.'
            )
        keys = {**section, "inputs": inputs, "std_columns": std_columns}
        series, inputs, doses = read_nonmem(keys, checked_names(names, dim), listed(section.get("columns", "DV")), used)
        is_dosed = doses["amounts"].any() or doses["clears"].any() or section.keys() & {"lag", "bioavailability"}
        doses = doses if is_dosed else None
    else:
        reading = {key: section.get(key) for key in _READING}
        series = read_series(section["file"], names=names, std_columns=std_columns, inputs=inputs, **reading)

    values, sides, matrix = series.values, series.sides, section.get("matrix")
    columns = series.columns or [f"column{j}" for j in range(values.shape[1])]
    if likelihood is None and matrix is None and (coordinates := _coordinates(series, dim, names, section)) is not None:
        # A list of noise levels follows `columns` if that is given, else the coordinates: never the file's order.
        order = np.arange(values.shape[1]) if "columns" in section else np.argsort(coordinates)
        values, sides, matrix = values[:, order], sides[:, order], np.eye(dim)[np.array(coordinates)[order]]
        columns = [columns[j] for j in order]
    if std_columns and len(std_columns) not in (1, values.shape[1]):
        raise InputError(f"data.noise_std must name one column, or {values.shape[1]}: one for each measured column.")
    data = Observations(
        series.times,
        values,
        np.broadcast_to(series.stds, values.shape) if std_columns else std,
        matrix,
        series.time_label,
        # A key may be a column's number, which `Observations` would count from 0.
        likelihood={str(key): each for key, each in likelihood.items()}
        if isinstance(likelihood, Mapping)
        else likelihood,
        inputs=dict(zip(inputs, series.inputs.T, strict=True)),
        series=series.labels,
        censored=sides,
        doses=doses,
        columns=columns,
        source="data.file" if hasattr(section["file"], "keys") else str(section["file"]),
        rows=series.rows,
        reading=series.reading,
        **{key: section.get(key) for key in _OF_EVENTS},
    )
    data.clock = series.clock
    return data


def read_data_like(section: Any, problem: Problem) -> Observations:
    """Another table for `problem`, measured as its own data are unless `section` says otherwise."""
    assert problem.data
    known = problem.data.spec()
    section = dict(checks.keys(section, "data", ["file"], [*known, *_READING, "layout"]))
    usual = {
        "inputs": list(problem.data.inputs),
        "time_unit": known.get("time_unit"),
        "layout": problem.data.reading.get("layout"),
        **{key: known[key] for key in ("likelihood", *_OF_EVENTS)},
    }
    if (std := problem.data.noise_std) is not None:
        each = std.where(~problem.data.values.isnan(), torch.nan).nanmedian(0).values
        if "noise_std" not in section and ((std != each) & ~problem.data.values.isnan()).any():
            raise InputError("Give data.noise_std: it varied from row to row in the training data.")
        by_name = problem.named and set(problem.data.columns) <= set(problem.names)
        usual |= {"noise_std": each.tolist(), "matrix": None if by_name else known["matrix"]}
    return read_data(usual | section, problem.dim, problem.names if problem.named else None)


def _coordinates(series: Series, dim: int, names: tuple[str, ...] | None, section: dict[str, Any]) -> list[int] | None:
    """The coordinate that each column is named after. None leaves them in their order."""
    if series.coordinates is not None or series.columns is None or len(series.columns) != dim:
        return series.coordinates
    # With no names, y0, y1, ... count only if all are there: y1 alone may well mean the first.
    columns, numbered = list(map(bare, series.columns)), [f"y{i}" for i in range(dim)]
    if set(columns) == set(numbered):
        return list(map(numbered.index, columns))
    if names and dim > 1:
        order = f"{section['file']}: the columns {listing(series.columns)} are read in that order as {listing(names)}"
        wanted = list(map(bare, names))
        if any(column in wanted and column != name for column, name in zip(columns, wanted, strict=True)):
            raise InputError(f"{order}, against their names. Reorder data.columns, or give data.matrix.")
        if "columns" not in section:
            warn(f"{order}. Set data.columns to confirm or change that.")
    return None
