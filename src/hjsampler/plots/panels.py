"""Single panels. Each draws on the axes that it is given, and labels what the legend should name."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hjsampler.plots.axes import TimeAxis, scale_values
from hjsampler.plots.style import DARK, DOSE, INK, OBSERVED, POSTERIOR, PRIOR
from hjsampler.plots.tracks import Track

LEGEND = (
    "median",
    "50% band",
    "90% band",
    "sample paths",
    "observed",
    "below the limit",
    "above the limit",
    "dose",
    "forecast starts",
    "posterior",
    "prior",
)
# The shares of the mass that the contours of a joint density hold.
MASSES = (0.95, 0.8, 0.6, 0.4, 0.2)
MAX_BARS = 400  # more would merge on the screen
MAX_DOTS = 1000  # more measurements would hide the bands, so they go behind those
ROUND_STEPS = [1, 2, 5, 10]


def add_legend(figure: Figure) -> None:
    """One legend under all panels."""
    found = {label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    labels = [label for label in LEGEND if label in found]
    columns = max(1, int(figure.get_figwidth() / 1.3))
    if labels:
        figure.legend([found[label] for label in labels], labels, loc="outside lower center", ncols=columns)


def bands(ax: Axes, x: np.ndarray, draws: np.ndarray, paths: int, discrete: bool = False) -> np.ndarray:
    """Draws pointwise quantiles of `draws` `(draw, x)` and the first few of them. Returns the 5, 50 and 95% points."""
    low, lower, median, upper, high = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="inverted_cdf")
    if len(x) == 1:
        ax.vlines(x, low, high, color=POSTERIOR, alpha=0.16, linewidth=14, label="90% band")
        ax.vlines(x, lower, upper, color=POSTERIOR, alpha=0.3, linewidth=14, label="50% band")
        ax.plot(x, median, "_", color=DARK, markersize=14, label="median")
        return np.stack([low, median, high])
    fill: dict[str, Any] = {"color": POSTERIOR, "linewidth": 0, "step": "post" if discrete else None}
    style = "steps-post" if discrete else "default"
    ax.fill_between(x, low, high, alpha=0.16, label="90% band", **fill)
    ax.fill_between(x, lower, upper, alpha=0.3, label="50% band", **fill)
    if paths:
        ax.plot(x, draws[:paths].T, color=POSTERIOR, alpha=0.6, linewidth=0.6, drawstyle=style)[0].set_label(
            "sample paths"
        )
    ax.plot(x, median, color=DARK, linewidth=2 if len(x) <= MAX_BARS else 0.9, drawstyle=style, label="median")
    ax.margins(x=0.03)
    return np.stack([low, median, high])


def observed(ax: Axes, x: np.ndarray, values: np.ndarray, std: np.ndarray) -> None:
    """Measurements, with bars of one standard deviation where they are noisy."""
    seen = ~np.isnan(values)
    count = int(seen.sum())
    if count == 0:
        return
    noisy = seen & (std > 0)
    if 0 < noisy.sum() <= MAX_BARS:
        width, alpha = (1.6, 1.0) if count < 10 else (0.7, 0.35)
        ax.errorbar(x[noisy], values[noisy], std[noisy], fmt="none", color=OBSERVED, elinewidth=width, alpha=alpha)
    size, rim = (9, 1.2) if count < 4 else (4, 0) if count <= MAX_BARS else (2.5 if count <= MAX_DOTS else 1.5, 0)
    layer = 4 if count <= MAX_DOTS else 0.5
    ax.plot(x[seen], values[seen], "o", color=OBSERVED, ms=size, mec="white", mew=rim, zorder=layer, label="observed")


def over_time(ax: Axes, track: Track, paths: int, axis: TimeAxis, may_be_log: bool = True) -> None:
    """The bands of one quantity with what was measured of it. A censored value is a triangle that points its way."""
    drawn = bands(ax, axis.place(track.times), track.draws, paths * track.is_path, track.discrete)
    times, values, std, sides = track.marks.T
    observed(ax, axis.place(times[sides == 0]), values[sides == 0], std[sides == 0])
    for which, marker, label in ((sides > 0, "v", "below the limit"), (sides < 0, "^", "above the limit")):
        if which.any():
            ax.plot(axis.place(times[which]), values[which], marker, color=OBSERVED, mfc="white", zorder=4, label=label)
    if may_be_log:
        scale_values(ax, drawn, values)
    if track.discrete and ax.get_yscale() == "linear" and (track.draws[:100] % 1 == 0).all():
        ax.yaxis.set_major_locator(MaxNLocator("auto", steps=ROUND_STEPS, integer=True, min_n_ticks=1))


def doses(ax: Axes, spans: np.ndarray) -> None:
    """A mark on the time axis at the start of each of the `spans` `(dose, 2)`, and a bar for as long as it lasts."""
    if len(spans):
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": DOSE, "clip_on": False, "zorder": 5}
        ax.plot(spans[:, 0], np.zeros(len(spans)), "^", markersize=6 if len(spans) < 50 else 3, label="dose", **place)
        ax.hlines(np.zeros(len(spans)), *spans.T, linewidth=3, **place)


def forecast(ax: Axes, start: float) -> None:
    """A line where the forecast starts, if that is in sight."""
    low, high = ax.get_xlim()
    if low <= start <= high:
        ax.axvline(start, color=INK, linestyle="--", linewidth=0.9, label="forecast starts")


def _extent(draws: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.001, 0.999])
    return low - 0.08 * (high - low), high + 0.08 * (high - low)


def _view(draws: np.ndarray, prior: np.ndarray | None) -> tuple[float, float]:
    """All of the posterior, and as much of the prior as leaves the posterior's shape visible."""
    low, high = _extent(draws)
    wide = (low, high) if prior is None else _extent(prior)
    reach = 0.75 * (high - low)
    return min(low, max(wide[0], low - reach)), max(high, min(wide[1], high + reach))


def has_spread(draws: np.ndarray) -> bool:
    """Whether `draws` `(draw,)` differ by more than rounding, so that they have a histogram."""
    if not np.isfinite(draws).all():  # a definition may be undefined in places
        return False
    low, high = _extent(draws)
    return bool(high - low > 1e-12 * abs(high))


def marginal(ax: Axes, draws: np.ndarray, prior: np.ndarray | None, discrete: bool) -> None:
    """The law of one coordinate: a histogram, or bars where its values are discrete."""
    if discrete or not has_spread(draws):
        _bars(ax, draws, prior if discrete else None)
        return
    for values, label in ((draws, "posterior"), (prior, "prior")):
        if values is None or not has_spread(values):
            continue
        span = _extent(draws) if values is draws else _view(draws, prior)
        counts, edges = np.histogram(values, int(np.clip(len(values) ** 0.42, 8, 90)), span)
        density = counts / len(values) / np.diff(edges)
        if values is draws:
            ax.stairs(density, edges, fill=True, color=POSTERIOR, alpha=0.65, label=label)
        else:
            ax.plot((edges[1:] + edges[:-1]) / 2, density, color=PRIOR, linewidth=1.6, label=label)
    ax.set(xlim=_view(draws, prior), ylabel="density")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=ROUND_STEPS))


def _bars(ax: Axes, draws: np.ndarray, prior: np.ndarray | None) -> None:
    points, counts = np.unique(draws, return_counts=True)
    others, weights = np.unique(draws[:0] if prior is None else prior, return_counts=True)
    gaps = np.concatenate([np.diff(points), np.diff(others)])
    gap = float(gaps.min()) if len(gaps) else 1.0
    if len(points) <= MAX_BARS:
        ax.bar(points, counts / len(draws), 0.8 * gap, color=POSTERIOR, alpha=0.65, label="posterior")
    else:
        ax.vlines(points, 0, counts / len(draws), color=POSTERIOR, alpha=0.65, label="posterior")
    if prior is not None:
        ax.plot(others, weights / len(prior), "o", color=PRIOR, ms=4 if len(others) < 60 else 2, label="prior")
    low, high = _view(draws, prior) if has_spread(draws) or prior is None else _extent(np.append(prior, draws))
    ax.set(xlim=(min(low, points[0]) - 1.5 * gap, max(high, points[-1]) + 1.5 * gap), ylabel="probability")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=ROUND_STEPS, integer=gap % 1 == 0 and points[0] % 1 == 0))


def _contours(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid, and on it the share of the mass that lies at a higher density."""
    from scipy.ndimage import gaussian_filter

    spans = [np.array(_extent(column)) for column in draws.T]
    counts, x, y = np.histogram2d(draws[:, 0], draws[:, 1], 128, spans)
    density = gaussian_filter(counts, max(3.2, 19 * len(draws) ** (-1 / 6)), mode="constant").T
    falling = np.sort(density, axis=None)[::-1]
    above = np.interp(-density, -falling, falling.cumsum() / falling.sum())
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, above


def joint(ax: Axes, draws: np.ndarray, prior: np.ndarray | None) -> None:
    """The regions of highest density of two coordinates."""
    shades = [to_rgba(POSTERIOR, alpha) for alpha in (0.95, 0.72, 0.5, 0.3, 0.13)]
    ax.contourf(*_contours(draws), levels=[0, *MASSES[::-1]], colors=shades)
    ax.fill([], [], color=POSTERIOR, alpha=0.65, linewidth=0, label="posterior")
    if prior is not None and all(map(has_spread, prior.T)):
        ax.contour(*_contours(prior), levels=MASSES[::-2], colors=INK, linewidths=0.9, alpha=0.7)
        ax.plot([], [], color=INK, linewidth=0.9, alpha=0.7, label="prior")
    views = [_view(draws[:, i], None if prior is None else prior[:, i]) for i in range(2)]
    ax.set(xlim=views[0], ylim=views[1])
