"""One query at several noise levels."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike
from hjsampler.numerics import torch_defaults
from hjsampler.plots import panels
from hjsampler.plots.axes import TimeAxis
from hjsampler.plots.posterior import heading
from hjsampler.plots.style import DARK, plain, save_figure, styled_figure
from hjsampler.plots.tracks import tracks
from hjsampler.result import Result
from hjsampler.summary import spread_indices

MAX_LEVELS = 12  # columns; more would be too narrow to read
SHOWN_COORDINATES = 4  # rows, so that the picture fits a screen


@torch_defaults()
def plot_side_by_side(
    posteriors: Mapping[float, Result], path: PathLike | None = None, *, observation: int = 0
) -> Figure:
    """Bands over time on shared axes: a column for each eps, a row for each of up to four coordinates."""
    if not 0 < len(posteriors) <= MAX_LEVELS:
        raise InputError(f"A picture holds from 1 to {MAX_LEVELS} values of eps, not {len(posteriors)}.")
    levels = sorted(posteriors)
    first = posteriors[levels[0]]
    count = len(first.samples)
    if any(other.names != first.names or len(other.samples) != count for other in posteriors.values()):
        raise InputError("Results shown side by side must have the same coordinates and observations.")
    row = checks.integer(observation, "observation", 0, count - 1)
    names = first.show or first.names
    chosen = [names[i] for i in spread_indices(len(names), SHOWN_COORDINATES)]
    doubts = list(dict.fromkeys(doubt for eps in levels for doubt in posteriors[eps].doubts))
    with styled_figure(max(6.5, 0.8 + 2.5 * len(levels)), 1.5 + 2 * len(chosen), doubts) as figure:
        axes = figure.subplots(len(chosen), len(levels), sharex=True, sharey="row", squeeze=False)
        for column, eps in zip(axes.T, levels, strict=True):
            posterior, axis = posteriors[eps], TimeAxis.of(posteriors[eps])
            own = {track.quantity: track for track in tracks(posterior, row, chosen)}
            for ax, track in zip(column, map(own.__getitem__, chosen), strict=True):
                panels.over_time(ax, track, 3, axis, may_be_log=False)  # the columns share their scale
                axis.dress(ax, ax is column[-1])
                ax.set_ylabel(plain(track.name, 24) if eps == levels[0] else "")
            title = f"eps = {eps:g}"
            if posterior.log_evidence is not None:
                title += f"\nlog evidence {float(posterior.log_evidence[row]):.2f}"
            column[0].set_title(title)
        figure.suptitle(heading(first, row), color=DARK, fontsize=12)
        panels.add_legend(figure)
    if path is not None:
        save_figure(figure, path)
    return figure
