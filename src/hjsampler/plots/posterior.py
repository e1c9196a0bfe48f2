"""The picture of a result: one block of panels for each observation, laid out to suit the problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.io.atomic import PathLike
from hjsampler.plots import panels
from hjsampler.plots.axes import TimeAxis
from hjsampler.plots.fields import field_over_time, is_measured_field, size_over_time
from hjsampler.plots.images import grid_shape, images
from hjsampler.plots.style import DARK, POSTERIOR, PRIOR, plain, save_figure, styled_figure
from hjsampler.plots.tracks import (
    MAX_DRAWS,
    MAX_VALUES,
    Track,
    count_measured,
    default_quantities,
    doses_of,
    draws_at,
    is_discrete,
    is_series,
    marks_at,
    prior_at,
    slot_to_compare,
    tracks,
)
from hjsampler.result import Result
from hjsampler.summary import spread_indices

# More coordinates than this are drawn as a field over their index.
MAX_COORDINATES = 8
# Up to the first number of observations get a whole block each by default, and up to the second if asked for.
SHOWN_OBSERVATIONS, MAX_OBSERVATIONS = 4, 12
SUBJECTS_ACROSS = 4  # small panels in a row
MAX_LABELS = 40  # of subjects, that fit along an axis


def plot_posterior(
    posterior: Result,
    path: PathLike | None = None,
    *,
    observations: Any = None,
    coordinates: Any = None,
    paths: int = 5,
    title: str | None = None,
    truth: Any = None,
) -> Figure:
    """Paths with bands over time, and the posterior at the earliest kept time against the prior.

    Args:
        path: Where to write the picture, if anywhere.
        observations: The rows to show, or the labels of subjects. By default all of up to four. Of more, the first
            two, or the data of the first twelve subjects, and then an overview of all.
        coordinates: The coordinates to show, by name or index, and definitions by name. By default those in the
            problem's `show`, or else a few.
        paths: How many single paths to draw.
        truth: For a field on a grid or with sensors, the true states `(observation, time, dim)` to show too.
    """
    count = len(posterior.samples)
    overview = observations is None and count > SHOWN_OBSERVATIONS
    rows = list(range(2 if overview else count))
    if observations is not None:
        rows = [_row(posterior, entry) for entry in np.ravel(np.array(observations, dtype=object))]
    if not 0 < len(rows) <= MAX_OBSERVATIONS:
        raise InputError(f"A picture holds from 1 to {MAX_OBSERVATIONS} observations, not {len(rows)}.")
    slot = slot_to_compare(posterior)
    chosen, paths = chosen_quantities(posterior, coordinates), checks.integer(paths, "paths", 0, 1000)
    on_grid = coordinates is None and _is_field(posterior, chosen) and grid_shape(posterior) is not None
    in_time = coordinates is None and _is_field(posterior, chosen) and is_measured_field(posterior)
    if truth is not None:
        if not (on_grid or in_time):
            raise InputError("truth is shown only for a whole field: on a 2-D grid, or with sensors.")
        truth = checks.shaped(truth, "truth", count, *posterior.samples.shape[2:]).numpy()
    scene = _Scene(posterior, chosen, paths, slot)

    is_crowd = bool(overview and posterior.subjects and len(posterior.times) > 1 and not _is_field(posterior, chosen))
    width, height = (11, 6) if on_grid else scene.size(rows[0])
    if in_time:
        width, height = size_over_time(posterior, truth is not None)
    if is_crowd:
        rows, width, height = [0], 12, 0.9 + 2 * math.ceil(min(count, MAX_OBSERVATIONS) / SUBJECTS_ACROSS)
        overview = count > MAX_OBSERVATIONS
    across = 1 if len(rows) == 1 or (width > 7 and height < 4) else 2
    down = math.ceil(len(rows) / across)
    heights = [height] * down + [3.2] * overview
    with styled_figure(width * across * (1 if across == 1 else 0.8), sum(heights) + 0.4, posterior.doubts) as figure:
        grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
        for k, row in enumerate(rows):
            block = figure.add_subfigure(grid[divmod(k, across)])
            block.suptitle(heading(posterior, row), color=DARK, fontsize=12)
            if is_crowd:
                scene.crowd(block)
            elif in_time:
                field_over_time(block, posterior, row, None if truth is None else truth[row])
            elif on_grid:
                images(block, posterior, row, slot, None if truth is None else truth[row, slot])
            else:
                (scene.field if _is_field(posterior, chosen) else scene.coordinates)(block, row)
        if overview:
            scene.overview(figure.add_subfigure(grid[-1, :]))
        if title is not None:
            figure.suptitle(plain(str(title), 120))
        panels.add_legend(figure)
    if path is not None:
        save_figure(figure, path)
    return figure


def _row(posterior: Result, entry: Any) -> int:
    if not isinstance(entry, str) or not posterior.subjects:
        return checks.integer(entry, "observations", 0, len(posterior.samples) - 1)
    if entry not in posterior.subjects:
        raise unknown("subject", entry, posterior.subjects[:MAX_LABELS])
    return posterior.subjects.index(entry)


def chosen_quantities(posterior: Result, coordinates: Any) -> list[str]:
    """The names of the coordinates and definitions to draw."""
    if coordinates is None:
        return default_quantities(posterior)
    names, known = posterior.names, (*posterior.names, *posterior.defined_names)
    chosen = [
        (entry if entry in known else checks.choice(entry, "coordinate", known))
        if isinstance(entry, str)
        else names[checks.integer(entry, "coordinates", 0, len(names) - 1)]
        for entry in np.ravel(np.array(coordinates, dtype=object))
    ]
    if not chosen:
        raise InputError("coordinates is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(chosen))


def _is_field(posterior: Result, chosen: list[str]) -> bool:
    return len(set(chosen) & set(posterior.names)) > MAX_COORDINATES and chosen != list(posterior.show)


def heading(posterior: Result, row: int) -> str:
    """What one observation's posterior is conditioned on."""
    y, count = posterior.y_obs[row].tolist(), len(posterior.y_obs)
    given = ["the data"] if all(map(math.isnan, y)) else []
    if used := count_measured(posterior, row):
        given = [f"{used:,} measurement{'s' * (used != 1)}"]
    seen = [
        f"{plain(name, 16)} = {value:.7g}" + f" \u00b1 {noise:.3g}" * (noise > 0)
        for name, value, noise in zip(posterior.names, y, posterior.obs_noise.tolist(), strict=True)
        if not math.isnan(value)
    ]
    if seen:
        what = ", ".join(seen) if len(seen) <= 3 else f"{len(seen)} coordinates"
        given.append(f"{what} at {posterior.date_of(posterior.t_obs) or f't = {posterior.t_obs:g}'}")
    start = f"Observation {row}:" if count > 1 else "Posterior given"
    return f"{f'Subject {plain(posterior.subjects[row])}:' if posterior.subjects else start} {' and '.join(given)}"


@dataclass(frozen=True)
class _Scene:
    """What the blocks share: the `chosen` quantities, and the kept time number `slot` at which laws are shown."""

    posterior: Result
    chosen: list[str]
    paths: int
    slot: int

    @cached_property
    def prior(self) -> np.ndarray | None:
        return prior_at(self.posterior, self.slot)

    @cached_property
    def indices(self) -> list[int]:
        """Of the coordinates among the chosen."""
        places = {name: i for i, name in enumerate(self.posterior.names)}
        return [places[name] for name in self.chosen if name in places]

    def _when(self, slot: int) -> str:
        t = float(self.posterior.times[slot])
        return f"At {self.posterior.date_of(t) or f't = {t:.6g}'}"

    def _draws(self, row: int, name: str) -> np.ndarray:
        return self.posterior.draws(name)[row, :MAX_DRAWS, self.slot].double().numpy()

    def _with_law(self, row: int) -> list[str]:
        """The quantities whose law at `slot` is drawn. A known one has none, nor has a series with a known start."""
        if len(self.posterior.times) == 1:
            return [name for name in self.chosen if np.isfinite(self._draws(row, name)).all()]
        spread = [name for name in self.chosen if panels.has_spread(self._draws(row, name))]
        if not is_series(self.posterior):
            return spread
        # A series needs the width more, unless most of what is shown has an unknown start.
        starts = [name for name in spread if name in self.posterior.names and self.slot == 0]
        return starts if 2 * len(starts) > len(self.chosen) else []

    def _is_joint(self, row: int) -> bool:
        if not len(self.chosen) == len(self.indices) == len(self._with_law(row)) == 2 or is_discrete(self.posterior):
            return False
        draws = draws_at(self.posterior, row, self.slot)[:, self.indices]
        # Contours would blur a law that lies on a line.
        return len(draws) >= 200 and all(map(panels.has_spread, draws.T)) and abs(np.corrcoef(draws.T)[0, 1]) < 0.98

    def size(self, row: int) -> tuple[float, float]:
        """Of one block, in inches."""
        if _is_field(self.posterior, self.chosen):
            return (12, 3.6) if len(self.posterior.times) > 1 else (7, 3.9)
        if len(self.posterior.times) == 1:
            return (6.5, 5.2) if self._is_joint(row) else (6.5, 1.9 + 1.7 * len(self.chosen))
        return 11, 1.6 + 1.7 * len(tracks(self.posterior, row, self.chosen))

    def _over_time(self, ax: Axes, row: int, track: Track, is_first: bool, is_lowest: bool) -> None:
        axis, starts = TimeAxis.of(self.posterior), self.posterior.forecast_start
        panels.over_time(ax, track, self.paths, axis)
        if is_first:
            panels.doses(ax, axis.place(doses_of(self.posterior, row)))
        if starts is not None:
            panels.forecast(ax, axis.place(float(starts[row])))
        axis.dress(ax, is_lowest)

    def coordinates(self, block: SubFigure, row: int) -> None:
        """A panel over time for each track, and beside it the law at one time."""
        posterior, with_law = self.posterior, self._with_law(row)
        lines = tracks(posterior, row, self.chosen) if len(posterior.times) > 1 else []
        # Beside more than two tracks a joint density would be squeezed.
        joint, series = self._is_joint(row) and len(lines) <= 2, any(len(track.marks) > 1 for track in lines)
        ratios = [2.8 if series else 1.35 if joint else 1.8, 1] if lines and with_law else [1]
        order = [track.quantity for track in lines] or list(self.chosen)
        grid = block.add_gridspec(len(order), len(ratios), width_ratios=ratios, wspace=0.04)
        axes: list[Axes] = []
        for k, track in enumerate(lines):
            axes.append(block.add_subplot(grid[k, 0], sharex=axes[0] if axes else None, ylabel=plain(track.name, 24)))
            self._over_time(axes[-1], row, track, k == 0, k == len(lines) - 1)
        if axes:
            axes[0].set_title("Data and paths" if series else "Paths")

        if joint:
            x, y = map(plain, self.chosen)
            ax = block.add_subplot(grid[:, -1], title=self._when(self.slot), xlabel=x, ylabel=y)
            prior = None if self.prior is None else self.prior[:, self.indices]
            panels.joint(ax, draws_at(posterior, row, self.slot)[:, self.indices], prior)
            return
        for k, name in enumerate(sorted(with_law, key=order.index)):
            title, is_coordinate = "" if k else self._when(self.slot), name in posterior.names
            ax = block.add_subplot(grid[order.index(name), -1], title=title, xlabel=plain(name))
            prior = self.prior[:, posterior.names.index(name)] if is_coordinate and self.prior is not None else None
            panels.marginal(ax, self._draws(row, name), prior, is_coordinate and is_discrete(posterior))

    def crowd(self, block: SubFigure) -> None:
        """A small panel of the first track for each of the first subjects."""
        labels = self.posterior.subjects or ()
        shown = labels[:MAX_OBSERVATIONS]
        some = f"The first {len(shown)} of {len(labels):,}" if len(labels) > len(shown) else f"The {len(shown)}"
        block.suptitle(f"{some} subjects", color=DARK, fontsize=12)
        grid = block.add_gridspec(math.ceil(len(shown) / SUBJECTS_ACROSS), SUBJECTS_ACROSS)
        for row, label in enumerate(shown):
            track = tracks(self.posterior, row, self.chosen)[0]
            ax = block.add_subplot(grid[divmod(row, SUBJECTS_ACROSS)], title=f"Subject {plain(label, 20)}")
            self._over_time(ax, row, track, True, row >= len(shown) - SUBJECTS_ACROSS)
            ax.set_ylabel("" if row % SUBJECTS_ACROSS else plain(track.name, 24))

    def field(self, block: SubFigure, row: int) -> None:
        """Bands over the coordinates' index at up to three times, each with what was measured then."""
        posterior, index = self.posterior, np.array(sorted(self.indices))
        slots = sorted({self.slot, *spread_indices(len(posterior.times), 3)})[:3]
        if len(slots) == 3 and posterior.problem:  # the middle time moves to the next measurement
            measured = np.flatnonzero(np.isin(posterior.times, posterior.problem.row_times))
            slots[1] = next((int(k) for k in measured if slots[1] <= k < slots[2]), slots[1])
        axes = block.subplots(1, len(slots), sharey=True, squeeze=False)[0]
        for ax, slot in zip(axes, slots, strict=True):
            panels.bands(ax, index, draws_at(posterior, row, slot)[:, index], min(self.paths, 2))
            if slot == self.slot and self.prior is not None:
                limits = np.quantile(self.prior[:, index], [0.05, 0.95], axis=0)
                ax.plot(index, limits.T, "--", color=PRIOR, linewidth=1.1)[0].set_label("prior")
            ax.set(title=self._when(slot), xlabel="coordinate")
            panels.observed(ax, index, *(x[index] for x in marks_at(posterior, row, float(posterior.times[slot]))))

    def overview(self, block: SubFigure) -> None:
        """Every observation's posterior at one time, against what was observed."""
        posterior, count = self.posterior, len(self.posterior.samples)
        shown = [self.chosen[k] for k in spread_indices(len(self.chosen), 3)]
        block.suptitle(f"All {count:,} {'subjects' if posterior.subjects else 'observations'}", color=DARK, fontsize=12)
        for ax, name in zip(block.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            draws = posterior.draws(name)[:, : max(200, 4 * MAX_VALUES // count), self.slot].numpy()
            low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=1, method="inverted_cdf")
            x, label = np.arange(count), "subject" if posterior.subjects else "observation"
            if name in posterior.names and not (seen := posterior.y_obs[:, posterior.names.index(name)]).isnan().any():
                x, label = seen.numpy(), f"observed {plain(name, 24)}"
            ax.vlines(x, low, high, color=POSTERIOR, alpha=0.16, linewidth=1 if count > 100 else 4, label="90% band")
            ax.plot(x, median, "o", color=DARK, markersize=1.5 if count > 100 else 4)
            ax.set(title=self._when(self.slot), xlabel=label, ylabel=plain(name, 24))
            if posterior.subjects:
                ticks = spread_indices(count, MAX_LABELS // len(shown))
                labels = [plain(posterior.subjects[k], 12) for k in ticks]
                ax.set_xticks(ticks, labels, rotation=90 if sum(map(len, labels)) > 80 // len(shown) else 0)
