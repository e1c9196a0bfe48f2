"""The sensors of a field from a table: a wide one with a column for each site, or a long one with a row for each."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.columns import bare, listing
from hjsampler.io.series import Series

BYTES_A_CELL = 64  # its value, its noise and its side, in the copies that reading makes


def sites_of_columns(series: Series, shape: tuple[int, ...]) -> list[int] | None:
    """The site that each column of a wide table measures; None if the table is not one.

    Columns called y0, y5, ... name their sites. Otherwise there must be one for each site. They stand in order, unless
    their names number all the sites, as s1, s10, s2, ... or u_0_0, u_0_1, ... do.
    """
    names, sites = [bare(name) for name in series.columns or ()], math.prod(shape)
    named = [int(number[1]) for name in names if (number := re.fullmatch(r"y(\d{1,9})", name))]
    if len(set(named)) == series.values.shape[1] and max(named) < sites:
        return named
    if series.values.shape[1] != sites:
        return None
    numbers = [tuple(map(int, re.findall(r"\d{1,9}", name))) for name in names]
    if len({re.sub(r"\d+", "0", name) for name in names}) == 1 and len(set(numbers)) == sites:
        indices = np.array(numbers).T
        indices = indices[np.ptp(indices, axis=1) > 0]  # a number that all names share, as in no2_7, is no index
        indices -= indices.min(1, keepdims=True)
        for sides in (shape, (sites,)):
            if tuple(indices.max(1) + 1) == sides:
                return np.ravel_multi_index(tuple(indices), sides).tolist()
    return list(range(sites))


def from_wide(series: Series, of_columns: list[int], sites: int) -> Series:
    """The same series with one column for each site, in their order."""

    def spread(cells: np.ndarray, elsewhere: float) -> np.ndarray:
        full = _empty(len(cells), sites, elsewhere, cells.dtype)
        full[:, of_columns] = cells
        return full

    stds = spread(series.stds, np.nan) if series.stds.shape[1] == len(of_columns) else series.stds
    return replace(series, values=spread(series.values, np.nan), sides=spread(series.sides, 0), stds=stds)


def from_long(series: Series, source: str, site_columns: list[str], shape: tuple[int, ...]) -> Series:
    """One row for each time, from a series whose last `inputs` are the `site_columns`.

    A site that is measured twice at one time starts a second row of that time.
    """
    if series.values.shape[1] != 1:
        raise InputError(
            f"{source}: with data.site_columns, one column holds the measurements, but the table has "
            f"{listing(series.columns or range(series.values.shape[1]))}. Name it in data.columns."
        )
    inputs, indices = np.hsplit(series.inputs, [series.inputs.shape[1] - len(shape)])
    for name, column, side in zip(site_columns, indices.T, shape, strict=True):
        for k in np.flatnonzero(~((column % 1 == 0) & (column >= 0) & (column < side)))[:1]:
            raise InputError(
                f"{source}, row {series.rows[k]}, column {name!r}: the site is {column[k]:g}, but it must be a whole "
                f"number from 0 to {side - 1}."
            )
    site = np.ravel_multi_index(tuple(indices.astype(np.int64).T), shape)
    order = {label: number for number, label in enumerate(dict.fromkeys(series.labels or ()))}
    subject = np.array([order[label] for label in series.labels] if series.labels else np.zeros(len(site)))
    moment = _groups(subject, series.times)[1]
    first, row = _groups(moment, _repeats(_groups(moment, site)[1]))
    for k in np.flatnonzero(~np.isclose(inputs, inputs[first][row], equal_nan=True).all(1))[:1]:
        raise InputError(
            f"{source}, row {series.rows[k]}: the inputs differ from those of row {series.rows[first[row[k]]]}, which "
            "has the same time. An input has one value for all sites."
        )

    def spread(cells: np.ndarray, elsewhere: float) -> np.ndarray:
        full = _empty(len(first), math.prod(shape), elsewhere, cells.dtype)
        full[row, site] = cells[:, 0]
        return full

    return replace(
        series,
        times=series.times[first],
        values=spread(series.values, np.nan),
        sides=spread(series.sides, 0),
        stds=spread(series.stds, np.nan) if series.stds.shape[1] == 1 else series.stds[first],
        inputs=inputs[first],
        labels=series.labels and [series.labels[k] for k in first],
        rows=series.rows[first],
        reading={**series.reading, "site_columns": site_columns},
    )


def _empty(rows: int, sites: int, value: float, dtype: Any) -> np.ndarray:
    what = f"A table of {rows:,} times x {sites:,} sites"
    checks.fits_in_memory(BYTES_A_CELL * rows * sites, what, "Round the times, so that sensors share them.")
    return np.full((rows, sites), value, dtype)


def _groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first entry of each distinct combination of `keys`, in ascending order, and each entry's combination."""
    order = np.lexsort(keys[::-1])
    is_new = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    groups = np.empty(len(order), np.int64)
    groups[order] = is_new.cumsum() - 1
    return order[is_new], groups


def _repeats(groups: np.ndarray) -> np.ndarray:
    """How many earlier entries belong to the same group."""
    order, repeats = np.argsort(groups, kind="stable"), np.empty_like(groups)
    repeats[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return repeats
