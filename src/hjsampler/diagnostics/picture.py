"""The picture of an evaluation."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjsampler.diagnostics.report import Check, Report
from hjsampler.io.atomic import PathLike
from hjsampler.plots.style import DARK, INK, OBSERVED, POSTERIOR, PRIOR, plain, save_figure, styled_figure

MAX_LABELS = 16  # quantities that one panel names; of more, it shows the worst
DISCREPANCIES = {"scatter": "Scatter about the fit", "outlier": "The farthest cell", "runs": "Runs on one side"}

Panel = Callable[[Axes], None]


def plot_report(report: Report, path: PathLike | None = None) -> Figure:
    """A row for each noise level or each kind of simulated data set, and one for the checks of the model."""
    rows = list(_rows(report))
    with styled_figure(15, 1.1 + 3.6 * len(rows)) as figure:
        heading = "\n".join([report.verdict, *textwrap.wrap(report.advice or "", 150)])
        figure.suptitle(heading, color=DARK if report.passed else OBSERVED, parse_math=False)
        grid = figure.add_gridspec(max(len(rows), 1), 1)
        for number, row in enumerate(rows):
            places = grid[number].subgridspec(1, len(row))
            for column, panel in enumerate(row):
                panel(figure.add_subplot(places[column]))
    if path is not None:
        save_figure(figure, path)
    return figure


def _rows(report: Report) -> Iterator[list[Panel]]:
    for level in dict.fromkeys(check.eps for check in report.checks):
        found = {check.name: check for check in report.checks if check.eps == level}
        if "ranks" in found:
            title = "Ranks" if level is None else f"eps = {level:.3g}: ranks"
            yield [
                partial(_ranks, check=found["ranks"], title=title, legend=True),
                partial(_ranks, check=found["pull"], title="Ranks facing the observation", legend=False),
                partial(_coverage, checks=[check for name, check in found.items() if name.startswith("coverage")]),
                partial(_errors, found=found),
            ]
        for kind in ("real", "whole", "thinned"):
            panels = {"ranks": _refit_ranks, "shift": _by_quantity, "spread": _by_quantity}
            names = {f"{name}_{kind}": panel for name, panel in panels.items()}
            if row := [partial(panel, check=found[name]) for name, panel in names.items() if name in found]:
                yield list[Panel](row)
        for kinds, panel in (("field_spread", _field_spread), ("field_error", _field_errors)):
            if row := [partial(panel, check=check) for name, check in found.items() if name.startswith(kinds)]:
                yield list[Panel](row)
        if "predictive_scatter" in found:
            yield [
                partial(_discrepancies, check=found[f"predictive_{name}"], title=title)
                for name, title in DISCREPANCIES.items()
            ]


def _title(axes: Axes, text: str, checks: list[Check]) -> None:
    passed = all(check.passed for check in checks)
    axes.set_title(f"{text}: {'ok' if passed else 'failed'}", color=INK if passed else OBSERVED)


def _ranks(axes: Axes, check: Check, title: str, legend: bool) -> None:
    curves = np.array(check.details["worst_curves"])
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for curve, label, colour in zip(curves, check.details["times"], colours, strict=True):
        axes.plot(np.linspace(0, 1, len(curve)), curve, color=colour, label=label)
    _rank_limits(axes, check)
    axes.set(xlabel="rank of the truth (worst coordinate)")
    if legend:
        axes.legend(fontsize=8, ncols=2, loc="upper center", columnspacing=1)
    _title(axes, title, [check])


def _rank_limits(axes: Axes, check: Check) -> None:
    band = check.details["band"]
    axes.axhspan(-band, band, color=PRIOR, alpha=0.2, lw=0, label="Monte Carlo band")
    axes.hlines([-check.high, check.high], 0, 1, OBSERVED, "dashed", lw=1, label="limit")
    reach = max(check.high, check.value)
    axes.set(xlim=(0, 1), ylim=(-1.15 * reach, 2.1 * reach), ylabel="share below, less the uniform share")


def _kind_of_data(check: Check) -> str:
    return check.title.partition(":")[0]


def _refit_ranks(axes: Axes, check: Check) -> None:
    """A thin curve for each of the worst quantities, and a thick one for the very worst."""
    curves, order = np.array(check.details["curves"]), np.argsort(check.details["values"])
    points = np.linspace(0, 1, curves.shape[1])
    axes.plot(points, curves[order[-MAX_LABELS:]].T, color=POSTERIOR, alpha=0.3, lw=1)
    axes.plot(points, curves[order[-1]], color=DARK, label=f"worst: {plain(check.where)}")
    _rank_limits(axes, check)
    axes.set(xlabel="rank of the truth")
    axes.legend(fontsize=8, ncols=2, loc="upper center", columnspacing=1)
    _title(axes, f"{_kind_of_data(check)}, ranks", [check])


def _by_quantity(axes: Axes, check: Check) -> None:
    """The shift or the spread of each parameter and state, between its limits."""
    kind, values = check.name.partition("_")[0], np.array(check.details["values"])
    badness = np.abs(np.log(values)) if kind == "spread" else values
    shown = np.sort(np.argsort(badness)[-MAX_LABELS:])
    passed = (check.low <= values[shown]) & (values[shown] <= check.high)
    axes.scatter(values[shown], range(len(shown)), s=16, c=np.where(passed, POSTERIOR, OBSERVED))
    for limit in filter(None, (check.low, check.high)):
        axes.axvline(limit, color=OBSERVED, ls="dashed", lw=1)
    axes.set_yticks(range(len(shown)), [plain(check.details["quantities"][k], 24) for k in shown], fontsize=8)
    axes.set(xlim=(0, 1.1 * max(check.high, check.value)), ylim=(len(shown), -1), xlabel=check.title.partition(": ")[2])
    _title(axes, f"{_kind_of_data(check)}, {kind}", [check])


def _field_spread(axes: Axes, check: Check) -> None:
    """The spread over the error of each quantity of a field, within its own limits."""
    values, limits = (np.array(check.details[key]) for key in ("values", "limits"))
    places, passed = np.arange(len(values)), (1 / limits <= values) & (values <= limits)
    axes.barh(places, limits - 1 / limits, 0.6, 1 / limits, color=PRIOR, alpha=0.2, label="allowed")
    axes.scatter(values, places, s=20, c=np.where(passed, POSTERIOR, OBSERVED), zorder=3)
    axes.axvline(1, color=PRIOR, lw=1)
    axes.set_yticks(places, check.details["quantities"], fontsize=8)
    axes.use_sticky_edges = False
    axes.set(ylim=(len(values) - 0.4, -1.2), xlabel="spread over error")
    axes.legend(fontsize=8, loc="upper right")
    _title(axes, _kind_of_data(check), [check])


def _field_errors(axes: Axes, check: Check) -> None:
    """What training bought: the error and the spread of the network and of the ensemble, on the same series."""
    for shift, figure, colour in ((-0.2, "error", POSTERIOR), (0.2, "spread", PRIOR)):
        heights = [figures[figure] for figures in check.details.values()]
        bars = axes.bar(np.arange(len(heights)) + shift, heights, 0.38, color=colour, alpha=0.7, label=figure)
        axes.bar_label(bars, fmt="%.3g")
    axes.set_xticks(range(len(check.details)), list(check.details))
    axes.set(ylabel="rms over sites and times", ylim=(0, 1.25 * axes.get_ylim()[1]))
    axes.legend(fontsize=8, ncols=2, loc="upper center")
    _title(axes, "Beside the ensemble", [check])


def _discrepancies(axes: Axes, check: Check, title: str) -> None:
    """A dot for each posterior draw. Under a right model, a fair share of them lies above the diagonal."""
    axes.plot(check.details["real"], check.details["replicated"], "o", color=POSTERIOR, alpha=0.4, ms=3)
    ends = (*axes.get_xlim(), *axes.get_ylim())
    axes.plot([min(ends), max(ends)], [min(ends), max(ends)], color=PRIOR, lw=1)
    axes.set(xlabel="in the real data", ylabel="in replicated data")
    _title(axes, f"{title}, p = {check.value:.3f}", [check])


def _coverage(axes: Axes, checks: list[Check]) -> None:
    for place, check in enumerate(checks):
        level, edges = check.details["level"], (place - 0.4, place + 0.4)
        excess = 100 * (np.array(check.details["coverage"]) - level)
        low, high = 100 * (np.array(check.details["band"]) - level)
        axes.fill_between(edges, low, high, color=PRIOR, alpha=0.2, lw=0)
        axes.hlines(100 * (np.array([check.low, check.high]) - level), *edges, OBSERVED, "dashed", lw=1)
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(excess)))
        for shift, values, colour in zip(np.linspace(-0.3, 0.3, len(excess)), excess, colours, strict=True):
            axes.plot(np.full(len(values), place + shift), values, "o", color=colour, ms=4 if len(values) < 9 else 2)
    axes.set_xticks(range(len(checks)), [f"{check.details['level']:.0%}" for check in checks])
    axes.set(xlabel="interval (a dot for each time and coordinate)", ylabel="coverage less nominal, in points")
    _title(axes, "Coverage", checks)


def _errors(axes: Axes, found: dict[str, Check]) -> None:
    """Each remaining check as a bar against its limit."""
    labels = {
        "w1": "W1\nover sd",
        "tails": "far\ndraws",
        "spread": "spread,\nfrom 1",
        "paths": "whole\npaths",
        "score_error": "score\nerror",
        "score_scale": "score size,\nfrom 1",
    }
    checks = [found[name] for name in labels if name in found]
    for place, check in enumerate(checks):
        ideal = 1.0 if check.name in ("score_scale", "spread") else 0.0
        colour = POSTERIOR if check.passed else OBSERVED
        axes.bar_label(axes.bar(place, 100 * abs(check.value - ideal), 0.5, color=colour, alpha=0.55), fmt="%.1f")
        axes.hlines(
            100 * abs((check.high if check.value >= ideal else check.low) - ideal),
            place - 0.4,
            place + 0.4,
            OBSERVED,
            "dashed",
            lw=1,
        )
        if check.name == "w1":
            floor = check.details["floor"][int(np.argmax(check.details["w1_over_sd"]))]
            axes.hlines(100 * floor, place - 0.4, place + 0.4, INK, lw=1, label="two exact samples")
            axes.legend(fontsize=8, loc="upper left")
    axes.set_xticks(range(len(checks)), [labels[check.name] for check in checks], fontsize=8)
    axes.set(ylabel="per cent", ylim=(0, 1.15 * axes.get_ylim()[1]))
    _title(axes, "Errors", checks)
