"""Results on disk: the draws as `.npz` or `.nc`, their summary as `.csv`."""

import csv
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.errors import HJError, InputError
from hjsampler.io.atomic import PathLike, atomic_path, check_writable
from hjsampler.model.clock import Clock
from hjsampler.result import Result
from hjsampler.summary import STATISTICS

# Each version has only added arrays: 2 the subjects and parameters, 3 all from `doubts` on.
FORMAT_VERSION = 3
SUFFIXES = (".npz", ".nc", ".csv")
# The axes of every array beside `samples`. Those after `names` are written only when the result has them.
AXES = {
    "times": ("time",),
    "y_obs": ("observation", "coordinate"),
    "t_obs": (),
    "obs_noise": ("coordinate",),
    "names": ("coordinate",),
    "ess": ("observation",),
    "log_evidence": ("observation",),
    "outside_support": ("observation",),
    "subjects": ("observation",),
    "parameter_names": ("parameter",),
    "parameters": ("observation", "draw", "parameter"),
    "r_hat": ("observation", "parameter"),
    "log_evidence_error": ("observation",),
    "impossible": ("observation",),
    "unsolved": ("observation",),
    "doubts": ("doubt",),
    "defined_names": ("definition",),
    "defined": ("observation", "draw", "time", "definition"),
    "predicted_names": ("column",),
    "predicted": ("observation", "draw", "time", "column"),
    "forecast_start": ("observation",),
    "show": ("shown",),
    "time_unit": (),
    "time_origin": (),
}
OPTIONAL = tuple(AXES)[5:]
TEXTS = ("names", "subjects", "parameter_names", "doubts", "defined_names", "predicted_names", "show")
CLOCK = ("time_unit", "time_origin")
PATHS = ("samples", "defined", "predicted")  # the large arrays, which keep their dtype and are never copied


def check_result_path(path: PathLike) -> None:
    """Refuse a path that `save_result` could not write, before any long work."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write {path}: a result's name must end in .npz, .nc (draws) or .csv (a summary).")
    check_writable(Path(path).expanduser())


def save_result(posterior: Result, path: PathLike) -> None:
    """Write `posterior` in the format that the suffix of `path` names."""
    check_result_path(path)
    write = {".npz": _write_npz, ".nc": _write_netcdf, ".csv": _write_csv}[Path(path).suffix.lower()]
    with atomic_path(Path(path).expanduser()) as temporary:
        write(posterior, temporary)


def read_result(path: PathLike) -> Result:
    """The result in a `.npz` or `.nc` file. Its `problem` is None."""
    path = Path(path).expanduser()
    read = {".npz": _read_npz, ".nc": _read_netcdf}.get(path.suffix.lower())
    if read is None:
        raise InputError(f"Cannot read {path}: only .npz and .nc results hold draws. Sample with out=result.npz.")
    if not path.is_file():
        raise InputError(f"The result {path} does not exist, or is not a file.")
    try:
        return _from_arrays(read(path))
    except HJError:
        raise
    except Exception as error:  # zip, zlib, NumPy and HDF5 each fail in ways of their own
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or not a result of hjsampler "
            f"({type(error).__name__}: {str(error)[:120]}). Copy it again, or sample again."
        ) from error


def _arrays(posterior: Result) -> dict[str, Any]:
    """Views, not copies."""
    values = {name: getattr(posterior, name, None) for name in ("samples", *AXES)}
    values["parameter_names"] = list(posterior.parameters) or None
    values["parameters"] = torch.stack(list(posterior.parameters.values()), -1) if posterior.parameters else None
    values |= {name: values[name] or None for name in TEXTS} | (posterior.clock.spec() if posterior.clock else {})
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def _check_header(version: Any, size: int, path: Path) -> None:
    if version is None:
        raise InputError(f"{path} is not a result of hjsampler: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}; this hjsampler reads format {FORMAT_VERSION}. Upgrade it."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format {version}")
    checks.fits_in_memory(size, f"The result {path}", "Open it on a larger machine.")


def _from_arrays(arrays: Mapping[str, np.ndarray]) -> Result:
    samples = arrays["samples"]
    if samples.ndim != 4 or samples.size == 0 or samples.dtype not in (np.float32, np.float64):
        raise ValueError(f"samples is {samples.dtype} of shape {samples.shape}")
    sizes = dict(zip(("observation", "draw", "time", "coordinate"), samples.shape, strict=True))
    sizes |= {AXES[name][0]: len(arrays.get(name, ())) for name in TEXTS if AXES[name][0] not in sizes}
    fields: dict[str, Any] = {}
    for name, axes in AXES.items():
        if name in OPTIONAL and name not in arrays and f"{name}_names" not in arrays:
            continue
        value = arrays[name]
        if value.shape != tuple(sizes[axis] for axis in axes):
            raise ValueError(f"{name} has shape {value.shape}, but samples has shape {samples.shape}")
        if name in TEXTS:
            fields[name] = tuple(map(str, value))
        elif name in PATHS:
            fields[name] = torch.from_numpy(value.astype(samples.dtype, copy=False))
        elif name not in CLOCK:
            fields[name] = torch.tensor(value.astype(np.float64))
    if names := fields.pop("parameter_names", None):
        fields["parameters"] = dict(zip(names, fields["parameters"].unbind(-1), strict=True))
    if "time_unit" in arrays:
        fields["clock"] = Clock.from_spec(**{name: str(arrays[name]) for name in CLOCK if name in arrays})
    return Result(torch.from_numpy(samples), **{**fields, "t_obs": float(fields["t_obs"])})


def _write_npz(posterior: Result, path: Path) -> None:
    arrays = _arrays(posterior)
    large = {name: np.ascontiguousarray(arrays.pop(name)) for name in PATHS if name in arrays}
    with path.open("wb") as file:  # given an open file, NumPy adds no suffix
        np.savez(file, format_version=FORMAT_VERSION, **arrays)
    # NumPy would copy the draws 16 MB at a time, and that would set the peak of a run's memory.
    with zipfile.ZipFile(path, "a") as archive:
        for name, draws in large.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(draws))
                member.write(draws.data.cast("B"))


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        version = archive["format_version"].item() if "format_version" in archive else None
        _check_header(version, size, path)
        return {name: archive[name] for name in ("samples", *AXES) if name in archive}


def _write_netcdf(posterior: Result, path: Path) -> None:
    from hjsampler.io.netcdf import write_groups

    write_groups(posterior, _arrays(posterior), AXES, FORMAT_VERSION, path)


def _read_netcdf(path: Path) -> dict[str, np.ndarray]:
    from hjsampler.io.netcdf import read_groups

    return read_groups(path, lambda version, size: _check_header(version, size, path))


def _as_text(text: str) -> str:
    """An apostrophe makes a spreadsheet read as text what it would otherwise run as a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + text


def _summary_rows(posterior: Result) -> Iterator[dict[str, Any]]:
    """The statistics of the coordinates, the definitions, the predicted columns and the parameters, in that order."""
    dates = {t: posterior.date_of(t) for t in posterior.times.tolist()}
    for of, kind in zip(PATHS, ("coordinate", "definition", "predicted"), strict=True):
        if getattr(posterior, of) is not None:
            yield from ({**row, "kind": kind, "date": dates[row["time"]]} for row in posterior.summary(of=of).rows())
    if posterior.parameters:
        yield from ({**row, "kind": "parameter", "time": ""} for row in posterior.parameter_summary().rows())


def _write_csv(posterior: Result, path: Path) -> None:
    texts = [text for name, array in _arrays(posterior).items() if name in TEXTS for text in array.tolist()]
    # The byte-order mark makes spreadsheets read accents rightly.
    encoding = "utf-8" if "".join(texts).isascii() else "utf-8-sig"
    optional = {
        "subject": posterior.subjects,
        "kind": True,
        "date": posterior.clock and posterior.clock.origin,
        "doubts": posterior.doubts,
    }
    columns = ["observation", "time", "coordinate", *STATISTICS, "format_version", *filter(optional.get, optional)]
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        for number, row in enumerate(_summary_rows(posterior)):
            row["doubts"] = " ".join(posterior.doubts) if number == 0 else ""
            as_text: dict[str, str] = {
                key: _as_text(row[key]) for key in ("coordinate", "subject", "doubts") if key in row
            }
            writer.writerow({**row, **as_text, "format_version": FORMAT_VERSION})
