"""A field with sensors over time: its mean, its sd and what was measured.

A ring or a line is one image of space and time for each. A plane is a row of images at several times.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from hjsampler.model.sensors import Sensors
from hjsampler.plots.axes import TimeAxis
from hjsampler.plots.images import grid_shape
from hjsampler.plots.style import plain
from hjsampler.result import Result
from hjsampler.summary import spread_indices

SHOWN_TIMES = 5  # of a plane
MAX_TIMES, MAX_DRAWS = 1200, 400  # of a ring: about the pixels of an image, and enough for an sd to 4%
MAX_SITES = 2048  # of a ring; more would be finer than the pixels, so the first are shown
MAX_UPRIGHT = 100  # sites that run up the short side of an image; more run along it
CLIPPED = 0.002  # the share of the values that lies beyond each end of a colour scale
NO_SENSOR = "#d9dce1"  # a grey that is in neither scale of values
MAX_DOTTED = 0.25  # the share of a plane's sites up to which sensors are dots, which are larger than a site


class _Layer(NamedTuple):
    """One quantity `(time, site)`, and its colours."""

    title: str
    times: np.ndarray
    values: np.ndarray
    colours: str
    scale: Normalize


def is_measured_field(posterior: Result) -> bool:
    """Whether this is a field with sensors, kept at more than one time."""
    problem = posterior.problem
    return bool(problem and problem.stated_process.shape and problem.sensors and len(posterior.times) > 1)


def size_over_time(posterior: Result, has_truth: bool) -> tuple[float, float]:
    """Of one block, in inches."""
    layers = 4 + has_truth
    if not (shape := grid_shape(posterior)):
        return 11, 0.8 + 1.75 * layers
    return 12, 0.8 + layers * (0.3 + 2 * min(max(shape[0] / shape[1], 0.3), 1.3))


def field_over_time(block: SubFigure, posterior: Result, row: int, truth: np.ndarray | None) -> None:
    """The sensors, the mean, the sd and one draw of one observation, and the `truth` `(time, sites)` if given."""
    sensors = posterior.require_data()[0].sensors
    assert sensors
    times, readings = _readings(posterior, sensors, row)
    shape = grid_shape(posterior)
    slots = _slots_of_plane(posterior, times) if shape else spread_indices(len(posterior.times), MAX_TIMES)
    sites = slice(None if shape else MAX_SITES)
    kept = posterior.times[slots].numpy()
    draws = posterior.samples[row, :MAX_DRAWS, :, sites][:, slots].numpy()
    sd, scale = draws.std(0, dtype=float), _scale(draws[:8])
    # A reading that is its site plus noise shares the field's colours.
    of_sensors = ("RdBu_r", scale) if sensors.noise_std is not None else ("viridis", _scale(readings))
    layers = [
        _Layer("Sensors", times, readings[:, sites], *of_sensors),
        *([] if truth is None else [_Layer("Truth", kept, truth[slots, sites], "RdBu_r", scale)]),
        _Layer("Mean", kept, draws.mean(0, dtype=float), "RdBu_r", scale),
        _Layer("Standard deviation", kept, sd, "Purples", Normalize(0, np.quantile(sd, 1 - 10 * CLIPPED) or None)),
        _Layer("One draw", kept, draws[0], "RdBu_r", scale),
    ]
    if shape:
        _planes(block, posterior, layers, shape)
    else:
        _rings(block, posterior, layers)


def _scale(values: np.ndarray) -> Normalize:
    measured = values[~np.isnan(values)]
    return Normalize(*np.quantile(measured, [CLIPPED, 1 - CLIPPED])) if measured.size else Normalize(0, 1)


def _readings(posterior: Result, sensors: Sensors, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of the rows that the paths were given, and the last reading `(time, sites)` at each."""
    rows = np.intersect1d(posterior.rows_of(row), posterior.used_rows())
    times, places = np.unique(sensors.times.numpy()[rows], return_inverse=True)
    readings = np.full((len(times), sensors.values.shape[1]), np.nan, np.float32)
    for place, values in zip(places, sensors.values.numpy()[rows], strict=True):
        readings[place] = np.where(np.isnan(values), readings[place], values)
    return times, readings


def _slots_of_plane(posterior: Result, measured: np.ndarray) -> list[int]:
    """Kept times that are spread over the span. Each moves to a measurement, if one is nearer than its neighbours."""
    times = posterior.times.numpy()
    even = np.linspace(times[0], times[-1], SHOWN_TIMES)
    if len(measured := np.intersect1d(times, measured)):
        nearest = measured[np.abs(measured - even[:, None]).argmin(1)]
        even = np.where(np.abs(nearest - even) < 0.499 * (even[1] - even[0]), nearest, even)
    return np.unique(np.abs(times - even[:, None]).argmin(1)).tolist()


def _rings(block: SubFigure, posterior: Result, layers: list[_Layer]) -> None:
    axis, axes = TimeAxis.of(posterior), block.subplots(len(layers), sharex=True, sharey=True)
    kept, shown, sites = layers[-1].times, layers[-1].values.shape[1], len(posterior.names)
    is_upright, sides = sites <= MAX_UPRIGHT, np.arange(shown + 1) - 0.5
    for ax, layer in zip(axes, layers, strict=True):
        title = layer.title + f", at the first {shown:,} of {sites:,} sites" * (shown < sites and ax is axes[0])
        ax.set(title=title, facecolor=NO_SENSOR)
        edges, values = _stripes(layer.times, layer.values, kept[-1] - kept[0]) if ax is axes[0] else _cells(layer)
        grid = (axis.place(edges), sides, values.T) if is_upright else (sides, axis.place(edges), values)
        mesh = ax.pcolormesh(*grid, cmap=layer.colours, norm=layer.scale, rasterized=True)
        block.colorbar(mesh, ax=ax, aspect=10, pad=0.01)
        if posterior.forecast_start is not None:
            line = ax.axvline if is_upright else ax.axhline
            line(axis.place(float(posterior.forecast_start.max())), color="black", linestyle="--", linewidth=1)
        if is_upright:
            axis.dress(ax, ax is axes[-1])
            ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
            ax.set(ylabel="site", xlim=axis.place(kept[[0, -1]]))
        else:
            axis.tick(ax.yaxis)
            ax.set(xlabel="site" * (ax is axes[-1]), ylabel=plain(axis.label), ylim=axis.place(kept[[0, -1]]))


def _cells(layer: _Layer) -> tuple[np.ndarray, np.ndarray]:
    """Edges that give each time the room up to halfway to its neighbours, and the values."""
    times = layer.times
    return np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]], layer.values


def _stripes(times: np.ndarray, values: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Edges and values that draw each row as a stripe of one width, with nothing between the stripes."""
    some = spread_indices(len(times), MAX_TIMES) if len(times) else []
    times, stripes = times[some], np.full((2 * len(some) + 1, values.shape[1]), np.nan)
    stripes[1::2] = values[some]
    gaps = np.r_[np.inf, np.diff(times), np.inf][: len(times) + 1]
    before, after = (np.minimum(part / 2, span / 80) for part in (gaps[:-1], gaps[1:]))
    edges = np.stack([times - before, times + after], 1).flatten() if len(times) else np.zeros(2)
    return (np.r_[edges[0], edges, edges[-1]] if len(times) else edges), stripes


def _planes(block: SubFigure, posterior: Result, layers: list[_Layer], shape: tuple[int, ...]) -> None:
    kept = layers[-1].times
    for axes, layer in zip(block.subplots(len(layers), len(kept), squeeze=False), layers, strict=True):
        for ax, t in zip(axes, kept, strict=True):
            found = layer.values[layer.times == t]
            values = found[0].reshape(shape) if len(found) else np.full(shape, np.nan)
            image = ax.imshow(values, layer.colours, layer.scale, interpolation="nearest")
            ax.set(xticks=[], yticks=[], facecolor=NO_SENSOR)
            ax.spines[:].set_visible(False)
            if layer is layers[0]:
                ax.set_title(posterior.date_of(float(t)) or f"t = {t:.6g}")
                _dots(ax, values, layer)
        axes[0].set_ylabel(layer.title)
        block.colorbar(image, ax=axes, aspect=12, pad=0.01, shrink=0.9)


def _dots(ax: Axes, readings: np.ndarray, layer: _Layer) -> None:
    rows, columns = np.nonzero(~np.isnan(readings))
    if 0 < len(rows) <= MAX_DOTTED * readings.size:
        area = min(4000 / len(rows), 30)  # in square points, so that the dots cover about a fifth of the panel
        ax.scatter(columns, rows, area, readings[rows, columns], cmap=layer.colours, norm=layer.scale, linewidths=0)
        ax.set(xlim=(-0.5, readings.shape[1] - 0.5), ylim=(readings.shape[0] - 0.5, -0.5))
