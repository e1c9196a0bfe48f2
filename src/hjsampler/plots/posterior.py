"""The picture of a result: one block of panels for each observation, laid out to suit the problem."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike
from hjsampler.plots import panels
from hjsampler.plots.images import grid_shape, images
from hjsampler.plots.style import DARK, POSTERIOR, PRIOR, plain, save_figure, styled_figure
from hjsampler.plots.tracks import (
    count_measured,
    draws_at,
    is_discrete,
    marks_at,
    prior_at,
    slot_to_compare,
    time_label,
    tracks,
)
from hjsampler.result import Result
from hjsampler.summary import spread_indices

# More coordinates than this are drawn as a field over their index.
MAX_COORDINATES = 8
SHOWN_OBSERVATIONS = 4
MAX_OBSERVATIONS = 12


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
        observations: The rows to show. By default all of up to four; else two, and an overview of all.
        coordinates: The coordinates to show, by name or index; by default all.
        paths: How many single paths to draw.
        truth: For a field on a grid, the true states `(observation, time, dim)` to show beside the posterior.
    """
    count = len(posterior.samples)
    overview = observations is None and count > SHOWN_OBSERVATIONS
    rows = list(range(2 if overview else count))
    if observations is not None:
        rows = [checks.integer(row, "observations", 0, count - 1) for row in np.ravel(observations).tolist()]
    if not 0 < len(rows) <= MAX_OBSERVATIONS:
        raise InputError(f"A picture holds from 1 to {MAX_OBSERVATIONS} observations, not {len(rows)}.")
    slot = slot_to_compare(posterior)
    chosen, paths = chosen_coordinates(posterior, coordinates), checks.integer(paths, "paths", 0, 1000)
    on_grid = coordinates is None and len(chosen) > MAX_COORDINATES and grid_shape(posterior) is not None
    if truth is not None:
        if not on_grid:
            raise InputError("truth is shown only for a whole field on a 2-D grid.")
        truth = checks.shaped(truth, "truth", count, *posterior.samples.shape[2:]).numpy()
    scene = _Scene(posterior, chosen, paths, slot, None if on_grid else prior_at(posterior, slot))

    width, height = (11, 6) if on_grid else scene.size(rows[0])
    across = 1 if len(rows) == 1 or (width > 7 and height < 4) else 2
    down = math.ceil(len(rows) / across)
    heights = [height] * down + [3.2] * overview
    with styled_figure(width * across * (1 if across == 1 else 0.8), sum(heights) + 0.4, posterior.doubts) as figure:
        grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
        for k, row in enumerate(rows):
            block = figure.add_subfigure(grid[divmod(k, across)])
            block.suptitle(heading(posterior, row), color=DARK, fontsize=12)
            if on_grid:
                images(block, posterior, row, slot, None if truth is None else truth[row, slot])
            else:
                (scene.field if len(chosen) > MAX_COORDINATES else scene.coordinates)(block, row)
        if overview:
            scene.overview(figure.add_subfigure(grid[-1, :]))
        if title is not None:
            figure.suptitle(plain(str(title), 120))
        panels.add_legend(figure)
    if path is not None:
        save_figure(figure, path)
    return figure


def chosen_coordinates(posterior: Result, coordinates: Any) -> list[int]:
    names = posterior.names
    if coordinates is None:
        return list(range(len(names)))
    chosen = [
        names.index(checks.choice(entry, "coordinate", names))
        if isinstance(entry, str)
        else checks.integer(entry, "coordinates", 0, len(names) - 1)
        for entry in np.ravel(np.array(coordinates, dtype=object))
    ]
    if not chosen:
        raise InputError("coordinates is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(chosen))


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
        given.append(f"{what} at t = {posterior.t_obs:g}")
    start = f"Observation {row}:" if count > 1 else "Posterior given"
    return f"{f'Subject {plain(posterior.subjects[row])}:' if posterior.subjects else start} {' and '.join(given)}"


@dataclass(frozen=True)
class _Scene:
    """What the blocks share. `prior` holds draws at the kept time number `slot`."""

    posterior: Result
    chosen: list[int]
    paths: int
    slot: int
    prior: np.ndarray | None

    def _when(self, slot: int) -> str:
        return f"At t = {float(self.posterior.times[slot]):.6g}"

    def _is_joint(self, row: int) -> bool:
        if len(self.chosen) != 2 or is_discrete(self.posterior):
            return False
        draws = draws_at(self.posterior, row, self.slot)[:, self.chosen]
        # Contours would blur a law that lies on a line.
        return len(draws) >= 200 and all(map(panels.has_spread, draws.T)) and abs(np.corrcoef(draws.T)[0, 1]) < 0.98

    def size(self, row: int) -> tuple[float, float]:
        count = len(self.chosen)
        if count > MAX_COORDINATES:
            return (12, 3.6) if len(self.posterior.times) > 1 else (7, 3.9)
        if len(self.posterior.times) == 1:
            return (6.5, 5.2) if self._is_joint(row) else (6.5, 1.9 + 1.7 * count)
        return 11, 1.6 + 1.7 * len(tracks(self.posterior, row, self.chosen))

    def coordinates(self, block: SubFigure, row: int) -> None:
        posterior = self.posterior
        lines = tracks(posterior, row, self.chosen) if len(posterior.times) > 1 else []
        # Beside more than two tracks a joint density would be squeezed.
        joint, series = self._is_joint(row) and len(lines) <= 2, any(len(track.marks) > 1 for track in lines)
        ratios = [2.8 if series else 1.35 if joint else 1.8, 1] if lines else [1]
        grid = block.add_gridspec(max(len(lines), len(self.chosen)), len(ratios), width_ratios=ratios, wspace=0.04)
        axes: list[Axes] = []
        for k, track in enumerate(lines):
            axes.append(block.add_subplot(grid[k, 0], sharex=axes[0] if axes else None))
            panels.over_time(axes[-1], track, self.paths)
            axes[-1].set_ylabel(plain(track.name, 24))
            axes[-1].tick_params(labelbottom=k == len(lines) - 1)
        if axes:
            axes[0].set_title("Paths")
            axes[-1].set_xlabel(plain(time_label(posterior), 60))

        draws = draws_at(posterior, row, self.slot)
        names = [plain(posterior.names[i]) for i in self.chosen]
        if joint:
            ax = block.add_subplot(grid[:, -1], title=self._when(self.slot), xlabel=names[0], ylabel=names[1])
            panels.joint(ax, draws[:, self.chosen], None if self.prior is None else self.prior[:, self.chosen])
            return
        for k, i in enumerate(self.chosen):
            ax = block.add_subplot(grid[k, -1], title="" if k else self._when(self.slot), xlabel=names[k])
            panels.marginal(ax, draws[:, i], None if self.prior is None else self.prior[:, i], is_discrete(posterior))

    def field(self, block: SubFigure, row: int) -> None:
        """Bands over the coordinates' index at up to three times, each with what was measured then."""
        posterior, index = self.posterior, np.array(sorted(self.chosen))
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
        for ax, i in zip(block.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            draws = posterior.samples[:, : max(200, 4_000_000 // count), self.slot, i].numpy()
            low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=1)
            x, name = posterior.y_obs[:, i].numpy(), plain(posterior.names[i], 24)
            hidden = np.isnan(x).any()
            x = np.arange(count) if hidden else x
            ax.vlines(x, low, high, color=POSTERIOR, alpha=0.16, linewidth=1 if count > 100 else 4, label="90% band")
            ax.plot(x, median, "o", color=DARK, markersize=1.5 if count > 100 else 4)
            ax.set(title=self._when(self.slot), xlabel="observation" if hidden else f"observed {name}", ylabel=name)
