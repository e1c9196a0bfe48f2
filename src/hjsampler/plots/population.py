"""The pictures of a population: each subject, a visual predictive check, and the effects against the covariates."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike
from hjsampler.model.effects import Effects
from hjsampler.model.per_subject import first_rows
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.plots import panels
from hjsampler.plots.axes import TimeAxis
from hjsampler.plots.style import DARK, INK, OBSERVED, POSTERIOR, PRIOR, plain, save_figure, styled_figure
from hjsampler.plots.tracks import MAX_PREDICTED, default_quantities, doses_of, tracks
from hjsampler.result import Result
from hjsampler.solvers.forecast import AT_ONCE, simulate_rows
from hjsampler.summary import spread_indices

ACROSS, PER_PAGE = 5, 20  # panels of subjects
PAGE_PANEL, PAGE_MARGINS = (2.6, 2.0), (0.85, 0.15, 0.9, 0.65)  # in inches; to the left, the right, below and above
PAGE_GAPS = (0.3, 0.3)  # between panels, as shares of their width and height
PANEL_DRAWS = 1000  # enough for the bands of a small panel
LEVELS = (0.1, 0.5, 0.9)  # the quantiles that a predictive check compares; outer ones would need large bins
LEAST_IN_BIN, MOST_BINS = 12, 12  # fewer measurements give no outer quantiles, and more bins no clear picture
LEAST_STUDIES, MOST_STUDIES = 300, 2000  # that are simulated; the first gives a 90% band to a tenth of its width
MAX_EFFECTS, MAX_COVARIATES = 8, 5  # that fit on a screen
MAX_BARS = 100  # of subjects; more would hide the points


def _population(posterior: Result) -> Problem:
    if posterior.problem is None or not posterior.problem.per_subject:
        raise InputError("This picture needs a posterior whose problem has per_subject. One from a file has none.")
    return posterior.problem


@contextmanager
def _panels(posterior: Result, title: str, shape: tuple[int, int], size: tuple[float, float]) -> Iterator[Figure]:
    """A figure with room for that many panels of this size in inches."""
    with styled_figure(max(size[0] * shape[1], 6.5), size[1] * shape[0] + 1, posterior.doubts) as figure:
        yield figure
        figure.suptitle(title, color=DARK)


def _saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure


def _lay_out(figure: Figure, height: float) -> None:
    """Fixed margins, within the lowest `height` inches. Fitting them to the labels would double the time of a page."""
    (left, right, bottom, top), (width, whole) = PAGE_MARGINS, figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(left / width, bottom / whole, 1 - right / width, (height - top) / whole, *PAGE_GAPS)


def count_pages(posterior: Result) -> int:
    return math.ceil(len(posterior.samples) / PER_PAGE)


def plot_subjects(posterior: Result, path: PathLike | None = None, page: int = 0) -> Figure:
    """One page of panels, each with a subject's data on the bands of what is predicted for it."""
    if not (labels := posterior.subjects):
        raise InputError("This posterior has no subjects.")
    first = PER_PAGE * checks.integer(page, "page", 0, count_pages(posterior) - 1)
    rows, axis = range(first, min(first + PER_PAGE, len(labels))), TimeAxis.of(posterior)
    few, shape = posterior.thinned(PANEL_DRAWS), (math.ceil(len(rows) / ACROSS), ACROSS)
    quantities = default_quantities(few)[:1]
    with _panels(posterior, f"Subjects {first + 1} to {rows[-1] + 1} of {len(labels):,}", shape, PAGE_PANEL) as figure:
        _lay_out(figure, shape[0] * PAGE_PANEL[1] + 1)
        for k, row in enumerate(rows):
            track = tracks(few, row, quantities)[0]
            ax = figure.add_subplot(*shape, k + 1, title=f"Subject {plain(labels[row], 20)}")
            panels.over_time(ax, track, 0, axis)
            panels.doses(ax, axis.place(doses_of(posterior, row)))
            axis.dress(ax, k >= len(rows) - ACROSS)
            ax.set_ylabel("" if k % ACROSS else plain(track.name, 24))
        panels.add_legend(figure)
    return _saved(figure, path)


def simulated_studies(posterior: Result) -> tuple[Tensor, Tensor]:
    """The measured rows, and draws `(study, row, column)` of them for new subjects with the same doses and inputs."""
    problem, rows = _population(posterior), posterior.used_rows()
    effects, owners = Effects(problem), posterior.require_data()[1].subject_of_row
    count = min(max(math.ceil(AT_ONCE / effects.subjects), LEAST_STUDIES), MOST_STUDIES)
    picked = torch.arange(count) * posterior.samples.shape[1] // count
    shared = {name: x[0, picked, None] for name, x in posterior.parameters.items() if name not in problem.per_subject}
    drawn = shared | effects.evaluate(shared, effects.draw(shared, (count,)))[0]
    parameters = {name: value.T.expand(effects.subjects, -1) for name, value in drawn.items()}
    states, stated, cells = simulate_rows(problem, parameters, count, [])[0], problem.row_values(), []
    for row in rows.tolist():
        values = {name: value[row] if value.ndim else value for name, value in stated.items()}
        values |= {name: value[owners[row]] for name, value in parameters.items()}
        cells.append(problem.likelihood.sample(states[:, row], float(problem.row_times[row]), values))
    return rows, torch.stack(cells, 1)


def _bins(times: np.ndarray) -> list[np.ndarray]:
    """Masks of about equally many rows each. Rows at one time stay together."""
    count = min(max(len(times) // LEAST_IN_BIN, 1), MOST_BINS)
    which = np.searchsorted(np.sort(times), times) * count // len(times)
    return [which == k for k in np.unique(which)]


def plot_predictive_check(posterior: Result, path: PathLike | None = None) -> Figure:
    """Quantiles of the data in bins of time, on the 90% bands that they have in simulated studies (Holford, 2005).

    Where cells are censored, the data and the simulations are both cut off at the limit.
    """
    problem, (_, data), axis = _population(posterior), posterior.require_data(), TimeAxis.of(posterior)
    if not len(posterior.used_rows()):
        raise InputError("A predictive check needs measurements.")
    with seeded(0), torch.no_grad():
        rows, studies = simulated_studies(posterior)
    columns = (~data.values[rows].isnan()).any(0).nonzero()[:MAX_PREDICTED, 0].tolist()
    title = f"Visual predictive check: the data against {len(studies):,} simulated studies"
    with _panels(posterior, title, (len(columns), 1), (9, 3.8)) as figure:
        for k, j in enumerate(columns):
            is_seen = ~data.values[rows, j].isnan()
            times, values = axis.place(problem.row_times[rows[is_seen]].numpy()), data.values[rows[is_seen], j].numpy()
            sides = np.zeros(len(values)) if data.censored is None else data.censored[rows[is_seen], j].numpy()
            limits = values[sides > 0].max(initial=-np.inf), values[sides < 0].min(initial=np.inf)
            ax = figure.add_subplot(len(columns), 1, k + 1, ylabel=plain(data.columns[j], 24))
            _compare(ax, times, values.clip(*limits), studies[:, is_seen, j].numpy().clip(*limits))
            for limit in filter(math.isfinite, limits):
                ax.axhline(limit, color=INK, linestyle=":", linewidth=0.9, label="limit")
            axis.dress(ax, k == len(columns) - 1)
        found = {label: each for ax in figure.axes for each, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.legend(found.values(), found, loc="outside lower center", ncols=3)
    return _saved(figure, path)


def _compare(ax: Axes, times: np.ndarray, values: np.ndarray, studies: np.ndarray) -> None:
    bins, studies = _bins(times), studies[np.isfinite(studies).all(1)]
    middles = [np.median(times[mask]) for mask in bins]
    ax.plot(times, values, "o", color=PRIOR, ms=3 if len(times) < 500 else 1.5, mew=0, label="measurements")
    for level in LEVELS:
        is_median = level == 0.5
        what, style = ("median", "-") if is_median else ("10% and 90% points", "--")
        seen = [np.quantile(values[mask], level) for mask in bins]
        ax.plot(middles, seen, style, marker="o", ms=3, color=OBSERVED, zorder=4, label=f"{what} of the data")
        if len(studies):
            low, high = np.quantile(
                [np.quantile(studies[:, mask], level, axis=1) for mask in bins], [0.05, 0.95], axis=1
            )
            look: dict[str, Any] = {
                "color": POSTERIOR,
                "alpha": 0.4 if is_median else 0.15,
                "label": f"simulated {what}",
            }
            if len(bins) > 1:
                ax.fill_between(middles, low, high, linewidth=0, **look)
            else:
                ax.vlines(middles, low, high, linewidth=14, **look)


def plot_effects(posterior: Result, path: PathLike | None = None, covariates: Any = None) -> Figure:
    """How far each subject's effects lie from what the population expects, against each covariate.

    A trend is something that the model leaves out. With no covariate, the subjects stand in their order.
    """
    problem, (_, data) = _population(posterior), posterior.require_data()
    effects, few = Effects(problem), posterior.thinned(PANEL_DRAWS)
    low, middle, high = np.quantile(effects.deviations(few.parameters).numpy(), [0.05, 0.5, 0.95], axis=0)
    shrinkage, names = posterior.shrinkage(), list(problem.per_subject)[:MAX_EFFECTS]
    if covariates is None:
        starts = {name: column[first_rows(data)] for name, column in data.inputs.items()}
        covariates = {name: column for name, column in starts.items() if column.min() < column.max()}
    if not (isinstance(covariates, Mapping) or hasattr(covariates, "columns")):
        raise InputError("covariates must map each name to one number for each subject.")
    across = {
        str(name): checks.shaped(covariates[name], f"covariates.{name}", effects.subjects).numpy()
        for name in list(covariates)[:MAX_COVARIATES]
    }
    shape = (len(names), len(across)) if len(across) > 1 else (math.ceil(len(names) / 3), min(len(names), 3))
    with _panels(posterior, "Each subject's effects, in sds of the population", shape, (3.6, 2.6)) as figure:
        for name in names:
            k = effects.names.index(name)
            for label, x in (across or {"subject": np.arange(effects.subjects)}).items():
                ax = figure.add_subplot(*shape, len(figure.axes) + 1, xlabel=plain(label, 24))
                ax.set_title(f"{plain(name, 16)} (shrinkage {shrinkage[name]:.0%})")
                ax.axhline(0, color=PRIOR, linewidth=0.8)
                if effects.subjects <= MAX_BARS:
                    ax.vlines(x, low[:, k], high[:, k], color=POSTERIOR, alpha=0.3, linewidth=2, label="90% band")
                ax.plot(x, middle[:, k], "o", color=DARK, ms=4 if effects.subjects <= MAX_BARS else 2, label="median")
                if not across:
                    ticks = spread_indices(effects.subjects, 12)
                    ax.set_xticks(ticks, [plain((posterior.subjects or ())[i], 8) for i in ticks], rotation=90)
                elif np.ptp(x) > 0:
                    ends = np.array([x.min(), x.max()])
                    ax.plot(ends, np.polynomial.Polynomial.fit(x, middle[:, k], 1)(ends), color=OBSERVED)
        panels.add_legend(figure)
    return _saved(figure, path)
