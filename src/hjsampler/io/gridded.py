"""Measurements from NetCDF or xarray: one variable with a time axis, and one or two axes for the sites."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.io.cells import is_number
from hjsampler.io.columns import listing
from hjsampler.io.formats import MAX_ARRAY_BYTES, check_size, damage
from hjsampler.model.arrays import time_axis_first
from hjsampler.model.observations import Observations

# The first bytes of NetCDF 4 and of the classic formats, and the engine by which xarray reads each.
ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
KEYS = ("noise_std", "likelihood", "matrix", "columns", "time_column", "time_unit", "time_origin")


def as_dataset(file: Any) -> Any:
    """The variables of a NetCDF file or of an xarray object, in memory; None for anything else."""
    if hasattr(file, "data_vars"):
        return file
    if hasattr(file, "to_dataset"):
        return file.to_dataset(name=file.name or "values")
    path = Path(file).expanduser() if isinstance(file, str | os.PathLike) else None
    if path is None or not path.is_file() or not os.access(path, os.R_OK):
        return None
    with path.open("rb") as opened:
        engine = ENGINES.get(opened.read(4))
    if engine is None:
        return None
    import xarray as xr  # which takes a second to import

    options: dict[str, Any] = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    with (
        damage(str(file), "NetCDF"),
        xr.open_dataset(path, engine=engine, decode_timedelta=False, **options) as dataset,
    ):
        check_size(str(file), dataset.nbytes, MAX_ARRAY_BYTES)
        return dataset.load()


def is_gridded(dataset: Any) -> bool:
    """Whether some variable has sites. If none has, the variables are the columns of a table."""
    return any(variable.ndim > 1 for variable in dataset.data_vars.values())


def as_columns(dataset: Any) -> dict[str, Any]:
    """The variables that have one axis."""
    return {str(name): variable.values for name, variable in dataset.variables.items() if variable.ndim == 1}


def read_gridded(dataset: Any, section: Mapping[str, Any], source: str) -> Observations:
    """`data.columns` names the variable, `data.time_column` its time axis, and `data.noise_std` may name another."""
    given = {key: value for key, value in section.items() if not (isinstance(value, list) and not value)}
    keys = checks.keys(given, f"data from the arrays of {source}", (), ("file", "layout", *KEYS))
    std, time = keys.get("noise_std"), keys.get("time_column")
    std_name = std if isinstance(std, str) and not is_number(std) else None
    variables = [str(name) for name, each in dataset.data_vars.items() if each.ndim > 1 and name != std_name]
    if "columns" in keys:
        variables = [
            str(name) for name in (keys["columns"] if isinstance(keys["columns"], list) else [keys["columns"]])
        ]
    else:  # leave out what describes an axis, such as the bounds of the times
        bounds = {axis.attrs.get("bounds", axis.encoding.get("bounds")) for axis in dataset.coords.values()}
        variables = [name for name in variables if name not in bounds]
    if len(variables) != 1:
        raise InputError(f"{source} has the variables {listing(variables)}. Name the measured one in data.columns.")
    for name in filter(None, (variables[0], std_name)):
        if name not in dataset:
            raise unknown(f"variable of {source}", name, map(str, dataset.data_vars))
    times, values = time_axis_first(dataset[variables[0]], time, f"{source}: {variables[0]!r}")
    if std_name:
        if not set(dataset[std_name].dims) <= set(values.dims):
            raise InputError(f"{source}: {std_name!r} has an axis that {variables[0]!r} lacks.")
        std = dataset[std_name].broadcast_like(values).transpose(*values.dims).values
    clock = {key: keys.get(key) for key in ("time_unit", "time_origin")}
    if times.dtype.kind in "fiu":  # which count the model's own unit already
        clock = {}
    label = "t" if clock else str(values.dims[0])
    return Observations(
        times, values, std, keys.get("matrix"), label, likelihood=keys.get("likelihood"), source=source, **clock
    )
