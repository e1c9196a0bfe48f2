"""A result as the groups of a `.nc` file, in the layout that ArviZ reads."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hjsampler.result import Result

TAKEN = ("y", "y_obs", "chain", "draw", "observation", "time", "coordinate", "parameter")


def _variables(names: Collection[str]) -> list[str]:
    """A user's names as those of variables, which HDF5 and the file's own axes restrict."""
    found: list[str] = []
    for name in names:
        name = re.sub(r"^\W|/", "_", name) or "_"
        while name in (*TAKEN, *found):
            name += "_"
        found.append(name)
    return found


def _measurement_groups(result: Result, in_chains: Callable[[np.ndarray], np.ndarray]) -> dict[str, xr.Dataset]:
    """The data, their posterior predictive draws and their residuals: a variable for each measured column."""
    data = result.problem.data if result.problem else None
    if data is None or not result.y_obs.isnan().all():  # several observations would each have their own
        return {}
    (rows, replicated), residuals = result.replicated_data(), result.residuals()
    groups = {name: xr.Dataset() for name in ("observed_data", "posterior_predictive", "residuals")}
    for j, name in enumerate(_variables(data.columns)):
        seen, axis = ~data.values[rows, j].isnan(), f"{name}_row"
        own = rows[seen]
        labels: dict[str, Any] = {axis: data.rows[own].numpy(), f"{name}_time": (axis, data.times[own].numpy())}
        if data.subjects:
            labels[f"{name}_subject"] = (axis, np.array(data.subjects)[data.subject_of_row[own].numpy()])
        if len(own):
            groups["observed_data"][name] = xr.DataArray(data.values[own, j].numpy(), labels, axis)
            groups["residuals"][name] = xr.DataArray(residuals[own, j].numpy(), labels, axis)
            draws = in_chains(replicated[None, :, seen, j].numpy())[:, :, 0]
            groups["posterior_predictive"][name] = xr.DataArray(draws, labels, ("chain", "draw", axis))
    return {name: group for name, group in groups.items() if group}


def write_groups(
    result: Result, arrays: dict[str, Any], axes: Mapping[str, tuple[str, ...]], version: int, path: Path
) -> None:
    samples, parameters = arrays.pop("samples"), arrays.pop("parameters", None)
    count, draws = samples.shape[:2]
    # Any equal parts of independent draws are independent chains, and ArviZ needs two for r_hat.
    chains = next((n for n in (4, 2, 3, 5, 7) if draws % n == 0 and draws >= 4 * n), 1)
    numbers = {"chain": np.arange(chains), "draw": np.arange(draws // chains)}

    def in_chains(x: np.ndarray) -> np.ndarray:
        return np.moveaxis(x.reshape(len(x), chains, -1, *x.shape[2:]), 0, 2)

    labels = {"observation": np.arange(count), "time": arrays.pop("times"), "coordinate": arrays.pop("names")}
    posterior = xr.Dataset({"y": (("chain", "draw", *labels), in_chains(samples))}, numbers | labels)
    for k, name in enumerate(_variables(result.parameters)):
        values = in_chains(parameters[:, :, k])
        shared = bool((values == values[:, :, :1]).all())
        posterior[name] = (("chain", "draw"), values[:, :, 0]) if shared else (("chain", "draw", "observation"), values)
    rest = {name: (axes[name], value) for name, value in arrays.items()}
    groups = {"/": xr.Dataset(), "posterior": posterior, **_measurement_groups(result, in_chains)}
    if "observed_data" not in groups:  # else `y_obs` is empty, and ArviZ would look for predictions of it
        groups["observed_data"] = xr.Dataset({"y_obs": rest.pop("y_obs")}, labels).drop_vars("time")
    groups["constant_data"] = xr.Dataset(rest, labels).drop_vars("time")
    for group, dataset in groups.items():
        dataset = dataset.assign_coords(numbers) if "chain" in dataset.dims else dataset
        # Unlike a zip file, HDF5 keeps no checksum of its values unless it is asked to.
        encoding = {name: {"fletcher32": True} for name in dataset} if group == "posterior" else None
        dataset.assign_attrs(inference_library="hjsampler", format_version=version).to_netcdf(
            path, "w" if group == "/" else "a", group=group, engine="h5netcdf", encoding=encoding
        )


def read_groups(path: Path, check_header: Callable[[Any, int], None]) -> dict[str, np.ndarray]:
    """The arrays that `write_groups` was given. `check_header` gets the format version and the size first."""

    def group(name: str) -> xr.Dataset:
        return xr.open_dataset(path, group=name, engine="h5netcdf", decode_times=False, phony_dims="sort")

    def by_observation(name: str, *axes: str) -> np.ndarray:
        values = posterior[name].broadcast_like(posterior["observation"])
        values = values.transpose("observation", "chain", "draw", *axes)
        return values.to_numpy().reshape(len(values), -1, *values.shape[3:])

    with group("posterior") as posterior, group("observed_data") as observed:
        ours = posterior.attrs.get("inference_library") == "hjsampler"
        check_header(posterior.attrs.get("format_version") if ours else None, 2 * posterior.nbytes)
        with group("constant_data") as constant:
            arrays = {str(name): value.to_numpy() for name, value in constant.items()}
        if "y_obs" in observed:
            arrays["y_obs"] = observed["y_obs"].to_numpy()
        if "parameter_names" in arrays:
            arrays["parameters"] = np.stack(
                [by_observation(name) for name in _variables(arrays["parameter_names"])], -1
            )
        return arrays | {
            "samples": np.require(by_observation("y", "time", "coordinate"), requirements="W"),
            "times": posterior["time"].to_numpy(),
            "names": posterior["coordinate"].to_numpy(),
        }
