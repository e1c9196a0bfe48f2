"""The `data` section of a problem file, when it names a table."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.formulas.parser import names_in
from hjsampler.io.cells import is_number
from hjsampler.io.columns import bare, listing
from hjsampler.io.formats import read_table
from hjsampler.io.gridded import as_columns, as_dataset, is_gridded, read_gridded
from hjsampler.io.nonmem import read_nonmem
from hjsampler.io.site_tables import from_long, from_wide, sites_of_columns
from hjsampler.io.tables import Series, read_series
from hjsampler.model.names import checked_names
from hjsampler.model.observations import MAX_WRITTEN_OUT, Observations
from hjsampler.model.problem import Problem

_READING = ("time_column", "columns", "time_unit", "time_origin", "day_first", "series_column")
_OF_EVENTS = ("reset", "lag", "bioavailability")
LAYOUTS = ("plain", "nonmem")


def listed(names: Any) -> list[str]:
    """One name or several, as a list."""
    return [str(name) for name in (names if isinstance(names, list | tuple | Mapping) else [names] if names else [])]


def read_data(
    section: Any,
    dim: int,
    names: tuple[str, ...] | None,
    used: Collection[str] = (),
    shape: tuple[int, ...] | None = None,
) -> Observations:
    """The measurements in the file that `section` names.

    Args:
        used: The names in formulas that mean nothing else. In NONMEM's layout, such a column is an input.
        shape: That of the field, if the process is one.
    """
    optional = ["noise_std", "matrix", "likelihood", "inputs", "layout", "site_columns", *_READING, *_OF_EVENTS]
    section = checks.keys(section, "data with a file", ["file"], optional)
    std, likelihood, inputs = section.get("noise_std"), section.get("likelihood"), listed(section.get("inputs"))
    if (std is None) == (likelihood is None):
        raise InputError("data needs exactly one of the keys 'noise_std' and 'likelihood'.")
    source = str(section["file"]) if isinstance(section["file"], str | PathLike) else "data.file"
    if (dataset := as_dataset(section["file"])) is not None:
        if is_gridded(dataset):
            return read_gridded(dataset, section, source)
        section["file"] = as_columns(dataset)
    if isinstance(likelihood, Mapping):
        if "columns" in section:
            raise InputError("The keys of data.likelihood are the measured columns. Leave out data.columns.")
        section["columns"] = listed(likelihood)
    entries = std if isinstance(std, list) else [std]
    std_columns = entries if all(isinstance(entry, str) and not is_number(entry) for entry in entries) else []
    doses = by_site = None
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
        reading: dict[str, Any] = {key: section.get(key) for key in _READING}
        reading |= {"std_columns": std_columns, "inputs": inputs}
        by_site = _by_site(section, source, reading, shape, names)
        series = by_site or read_series(section["file"], names=names, **reading)

    values, sides, matrix = series.values, series.sides, section.get("matrix")
    columns = series.columns or [f"column{j}" for j in range(values.shape[1])]
    is_by_name = likelihood is None and matrix is None and not by_site
    if is_by_name and (coordinates := _coordinates(series, dim, names, section)) is not None:
        # A list of noise levels follows `columns` if that is given, else the coordinates: never the file's order.
        order = np.arange(values.shape[1]) if "columns" in section else np.argsort(coordinates)
        values, sides, matrix = (
            values[:, order],
            sides[:, order],
            np.equal.outer(np.array(coordinates)[order], np.arange(dim)) * 1.0,
        )
        columns = [columns[j] for j in order]
    if std_columns and series.stds.shape[1] not in (1, values.shape[1]):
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
        source=source,
        rows=series.rows,
        reading=series.reading,
        **{key: section.get(key) for key in _OF_EVENTS},
    )
    data.clock = series.clock
    return data


def _by_site(
    section: dict[str, Any],
    source: str,
    reading: dict[str, Any],
    shape: tuple[int, ...] | None,
    names: tuple[str, ...] | None,
) -> Series | None:
    """The table with one column for each site of a field; None if it is not a table of sensors."""
    site_columns, sites = listed(section.get("site_columns")), math.prod(shape or ())
    is_general = "matrix" in section or isinstance(section.get("likelihood"), Mapping | list)
    if site_columns:
        if not shape or len(site_columns) != len(shape) or is_general:
            raise InputError(
                "data.site_columns names one column for each axis of a field: [i] for a process.dim such as 40, and "
                "[i, j] for [64, 64]. It goes with a noise_std or one likelihood for all sites, and no data.matrix."
            )
        reading = {**reading, "inputs": [*reading["inputs"], *site_columns]}
        series = read_series(section["file"], **reading)
        return replace(from_long(series, source, site_columns, shape), columns=list(checked_names(names, sites)))
    if not shape or is_general or names not in (None, numbered := checked_names(None, sites)):
        return None
    with warnings.catch_warnings(record=True) as caught:  # they would come twice, if the table is read again
        warnings.simplefilter("always")
        series = read_series(section["file"], has_idle_columns=True, **reading)
    of_columns, text = sites_of_columns(series, shape), section.get("likelihood")
    # A few named columns stay as they are, unless the field is large or the likelihood needs all sites.
    needs_all = sites > MAX_WRITTEN_OUT if text is None else not isinstance(text, str) or "i" in names_in(text)
    if of_columns is None or not (needs_all or len(of_columns) == sites):
        return None
    if "columns" in section and isinstance(section.get("noise_std"), list) and of_columns != list(range(sites)):
        return None  # The list follows data.columns.
    for each in caught:
        warnings.warn(each.message, each.category, stacklevel=2)
    return replace(from_wide(series, of_columns, sites), columns=list(numbered))


def read_data_like(section: Any, problem: Problem, shape: Sequence[int] | None = None) -> Observations:
    """Another table for `problem`, measured as its own data are unless `section` says otherwise.

    Args:
        shape: That of the field which the table measures, if it differs from the problem's.
    """
    assert problem.data
    known = problem.data.spec()
    section = dict(checks.keys(section, "data", ["file"], [*known, *_READING, "layout", "site_columns"]))
    usual = {
        "inputs": list(problem.data.inputs),
        "time_unit": known.get("time_unit"),
        "layout": problem.data.reading.get("layout"),
        **{key: known[key] for key in ("likelihood", *_OF_EVENTS)},
    }
    if problem.stated_process.shape and problem.sensors and not problem.named:
        shape = tuple(shape or problem.stated_process.shape)
        usual |= _usual_of_field(section, problem)
        return read_data(usual | section, math.prod(shape), checked_names(None, math.prod(shape)), (), shape)
    if (std := problem.data.noise_std) is not None:
        each = std.where(~problem.data.values.isnan(), torch.nan).nanmedian(0).values
        if "noise_std" not in section and ((std != each) & ~problem.data.values.isnan()).any():
            raise InputError("Give data.noise_std: it varied from row to row in the training data.")
        by_name = problem.named and set(problem.data.columns) <= set(problem.names)
        usual |= {"noise_std": each.tolist(), "matrix": None if by_name else known["matrix"]}
    return read_data(
        usual | section, problem.dim, problem.names if problem.named else None, (), problem.stated_process.shape
    )


def _usual_of_field(section: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The keys for another table of sensors, which may stand elsewhere, and be wide where the first was long."""
    assert problem.data and problem.sensors
    usual: dict[str, Any] = {"likelihood": problem.data.likelihood}
    if (std := problem.sensors.noise_std) is not None and "noise_std" not in section:
        low, high = std[~problem.sensors.values.isnan()].aminmax()
        if low < high:
            raise InputError("Give data.noise_std: it varied from sensor to sensor in the training data.")
        usual["noise_std"] = float(low)
    site_columns = problem.data.reading.get("site_columns") if "site_columns" not in section else None
    if site_columns and as_dataset(section["file"]) is None:
        is_long = None not in read_table(section["file"], site_columns, 2).find(site_columns)
        usual["site_columns"] = site_columns if is_long else None
    return usual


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
