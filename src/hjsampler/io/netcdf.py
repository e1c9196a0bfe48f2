"""A result as the groups of a `.nc` file, in the layout that ArviZ reads."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from hjsampler.model.sensors import large_sensors
from hjsampler.result import Result

# The names that the file uses for its own arrays and axes. A user's name gets underscores until it is free.
RESERVED = ("y", "y_obs", "chain", "draw", "observation", "time", "coordinate", "parameter")
RESERVED_WITH_DEFINITIONS = (*RESERVED, "defined", "definition")
# For each array of paths: its group, its variable there, its last axis, and the array that labels that axis.
PATHS = {
    "samples": ("posterior", "y", "coordinate", "names"),
    "defined": ("posterior", "defined", "definition", "defined_names"),
    "predicted": ("predictions", "predicted", "column", "predicted_names"),
}
# ArviZ needs two chains for r_hat, and four draws in each. The first of these that divides the draws is taken.
CHAIN_COUNTS, MIN_DRAWS_IN_CHAIN = (4, 2, 3, 5, 7), 4


def _free_names(names: Iterable[str], taken: Collection[str]) -> list[str]:
    """A user's names as those of variables: allowed by HDF5, distinct, and none among `taken`."""
    found: list[str] = []
    used = set(taken)
    for name in names:
        name = re.sub(r"^\W|/|[\x00-\x1f]", "_", name) or "_"
        while name in used:
            name += "_"
        found.append(name)
        used.add(name)
    return found


def _parameter_variables(arrays: Mapping[str, Any]) -> list[str]:
    reserved = RESERVED_WITH_DEFINITIONS if "defined_names" in arrays else RESERVED
    return _free_names(map(str, arrays.get("parameter_names", ())), reserved)


def _in_chains(draws: np.ndarray) -> np.ndarray:
    """`(draw, ...)` as `(chain, draw, ...)`. Any equal parts of independent draws are independent chains."""
    count = len(draws)
    chains = next((n for n in CHAIN_COUNTS if count % n == 0 and count >= MIN_DRAWS_IN_CHAIN * n), 1)
    return draws.reshape(chains, count // chains, *draws.shape[1:])


def _row_labels(
    result: Result, rows: Tensor, column: int, variable: str, taken: set[str]
) -> tuple[str, dict[str, Any]]:
    """The axis of a variable that has a value for each of these rows of the data, and the labels along it.

    Their names are added to `taken`. They hold no spaces, because netCDF lists labels with spaces between them.
    """
    data, stem = result.require_data()[1], re.sub(r"\s", "_", variable)
    wanted = [f"{variable}_row", f"{stem}_time", f"{stem}_subject", f"{stem}_censored"]
    axis, time, subject, censored = _free_names(wanted, taken)
    taken.update((axis, time, subject, censored))
    labels = {axis: data.rows[rows].numpy(), time: (axis, data.times[rows].numpy())}
    if data.subjects:
        labels[subject] = (axis, np.array(data.subjects)[data.subject_of_row[rows].numpy()])
    if data.censored is not None:
        labels[censored] = (axis, data.censored[rows, column].numpy())
    return axis, labels


def _measurement_groups(result: Result) -> dict[str, xr.Dataset]:
    """The data, their posterior predictive draws, their residuals and their log-likelihoods."""
    data = result.problem.data if result.problem else None
    if data is None or not result.y_obs.isnan().all():  # several observations would each have their own
        return {}
    if large_sensors(result.require_data()[0]):
        return _sensor_groups(result)
    (rows, replicated), residuals = result.replicated_data(), result.residuals()
    groups = {name: xr.Dataset() for name in ("observed_data", "posterior_predictive", "residuals")}
    variables = _free_names(data.columns, RESERVED)
    taken = {*RESERVED, *variables}
    for j, name in enumerate(variables):
        seen = ~data.values[rows, j].isnan()
        if len(own := rows[seen]):
            axis, labels = _row_labels(result, own, j, name, taken)
            groups["observed_data"][name] = xr.DataArray(data.values[own, j].numpy(), labels, (axis,))
            groups["residuals"][name] = xr.DataArray(residuals[own, j].numpy(), labels, (axis,))
            draws = _in_chains(replicated[:, seen, j].numpy())
            groups["posterior_predictive"][name] = xr.DataArray(draws, labels, ("chain", "draw", axis))
    if result.lacks_log_likelihood() is None:
        groups["log_likelihood"] = _log_likelihood_group(result, groups["observed_data"])
    return {name: group for name, group in groups.items() if group}


def _sensor_groups(result: Result) -> dict[str, xr.Dataset]:
    """Those of a large field, with one variable for all sensors. There are no residuals."""
    data, (rows, replicated) = result.require_data()[1], result.replicated_data()
    places, sites = (~data.values[rows].isnan()).nonzero().T
    labels = {"row": data.rows[rows[places]], "time": data.times[rows[places]], "site": sites}
    labels |= {} if data.censored is None else {"censored": data.censored[rows[places], sites]}
    along = {f"measurement_{name}": ("measurement", label.numpy()) for name, label in labels.items()}
    if data.subjects:
        along["measurement_subject"] = (
            "measurement",
            np.array(data.subjects)[data.subject_of_row[rows[places]].numpy()],
        )
    coordinates = {"measurement": np.arange(len(sites)), **along}
    drawn = {"posterior_predictive": replicated[:, places, sites]}
    if result.lacks_log_likelihood() is None:
        drawn["log_likelihood"] = result.log_likelihood().values
    variables = {name: (("chain", "draw", "measurement"), _in_chains(draws.numpy())) for name, draws in drawn.items()}
    observed = {"observed_data": (("measurement",), data.values[rows[places], sites].numpy())}
    return {name: xr.Dataset({"measured": each}, coordinates) for name, each in (observed | variables).items()}


def _log_likelihood_group(result: Result, observed: xr.Dataset) -> xr.Dataset:
    """One variable for all measurements, since `az.loo` and `az.compare` would otherwise take just one column."""
    data, (rows, columns, values) = result.require_data()[1], result.log_likelihood()
    draws = _in_chains(values.numpy())
    if len(observed) == 1:
        ((name, column),) = observed.items()
        return xr.Dataset({name: (("chain", "draw", *column.dims), draws)}, column.coords)
    labels = {"row": data.rows[rows].numpy(), "time": data.times[rows].numpy()}
    if columns is not None:
        labels["column"] = np.array(data.columns)[columns.numpy()]
    if data.subjects:
        labels["subject"] = np.array(data.subjects)[data.subject_of_row[rows].numpy()]
    along = {name: ("measurement", label) for name, label in labels.items()}
    variable = {"measured": (("chain", "draw", "measurement"), draws)}
    return xr.Dataset(variable, {"measurement": np.arange(len(rows)), **along})


def _draw_groups(arrays: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """The paths and the parameters."""
    groups: dict[str, xr.Dataset] = {}
    shared_labels = {"observation": np.arange(len(arrays["samples"])), "time": arrays["times"]}
    for name, (group, variable, axis, names) in PATHS.items():
        if name in arrays:
            labels = shared_labels | {axis: arrays[names]}
            paths = xr.DataArray(_in_chains(arrays[name].swapaxes(0, 1)), labels, ("chain", "draw", *labels))
            groups.setdefault(group, xr.Dataset())[variable] = paths
    for k, name in enumerate(_parameter_variables(arrays)):
        values = _in_chains(arrays["parameters"][:, :, k].T)
        if (values == values[:, :, :1]).all():
            groups["posterior"][name] = ("chain", "draw"), values[:, :, 0]
        else:
            groups["posterior"][name] = ("chain", "draw", "observation"), values
    return groups


def write_groups(
    result: Result, arrays: dict[str, Any], axes: Mapping[str, tuple[str, ...]], version: int, path: Path
) -> None:
    """Write the `arrays` of a `.npz` file, whose `axes` have these names, and the groups about the measurements."""
    groups = {"/": xr.Dataset(), **_draw_groups(arrays), **_measurement_groups(result)}
    labels = {"observation": np.arange(len(result.samples)), "coordinate": arrays["names"]}
    elsewhere = (*PATHS, "parameters", "times", "names")
    constants = {name: (axes[name], value) for name, value in arrays.items() if name not in elsewhere}
    if "observed_data" in groups:
        # The `y_obs` of a series is empty. As a label it can be looked up, but ArviZ seeks no predictions of it.
        groups["observed_data"] = groups["observed_data"].assign_coords(labels | {"y_obs": constants["y_obs"]})
    else:
        groups["observed_data"] = xr.Dataset({"y_obs": constants.pop("y_obs")}, labels)
    groups["constant_data"] = xr.Dataset(constants, labels)

    attributes = {"inference_library": "hjsampler", "format_version": version}
    if result.doubts:  # so that printing any group shows them
        attributes["doubts"] = "\n".join(result.doubts)
    for group, dataset in groups.items():
        numbers = {axis: np.arange(dataset.sizes[axis]) for axis in ("chain", "draw") if axis in dataset.dims}
        # Unlike a zip file, HDF5 keeps no checksum of its values unless it is asked to.
        encoding = {name: {"fletcher32": True} for name in dataset} if numbers else None
        dataset.assign_coords(numbers).assign_attrs(attributes).to_netcdf(
            path, "w" if group == "/" else "a", group=group, engine="h5netcdf", encoding=encoding
        )


def _by_observation(dataset: xr.Dataset, variable: str, *axes: str) -> np.ndarray:
    """A variable as `(observation, draw, *axes)`, with its chains one after another."""
    values = dataset[variable].broadcast_like(dataset["observation"]).transpose("observation", "chain", "draw", *axes)
    return np.require(values.to_numpy().reshape(len(values), -1, *values.shape[3:]), requirements="W")


def read_groups(path: Path, check_header: Callable[[Any, int], None]) -> dict[str, np.ndarray]:
    """The arrays that `write_groups` was given. `check_header` gets the format version and a size before each read."""

    def opened(name: str) -> xr.Dataset:
        return xr.open_dataset(path, group=name, engine="h5netcdf", decode_times=False, phony_dims="sort")

    with opened("posterior") as posterior, opened("observed_data") as observed:
        is_ours = posterior.attrs.get("inference_library") == "hjsampler"
        version = posterior.attrs.get("format_version") if is_ours else None
        check_header(version, 2 * posterior.nbytes)
        with opened("constant_data") as constant:
            arrays = {str(name): value.to_numpy() for name, value in constant.items()}
        arrays |= {"times": posterior["time"].to_numpy(), "names": posterior["coordinate"].to_numpy()}
        if "y_obs" in observed:  # which a series of format 2 has among the constants alone
            arrays["y_obs"] = observed["y_obs"].to_numpy()
        if variables := _parameter_variables(arrays):
            arrays["parameters"] = np.stack([_by_observation(posterior, name) for name in variables], -1)
    for name, (group, variable, axis, names) in PATHS.items():
        if names in arrays:
            with opened(group) as dataset:
                check_header(version, 2 * dataset.nbytes)
                arrays[name] = _by_observation(dataset, variable, "time", axis)
    return arrays
