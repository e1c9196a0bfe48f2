"""The picture of an evaluation."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjsampler.diagnostics.report import Check, Report
from hjsampler.io.atomic import PathLike
from hjsampler.plots.style import DARK, INK, OBSERVED, POSTERIOR, PRIOR, save_figure, styled_figure


def plot_report(report: Report, path: PathLike | None = None) -> Figure:
    """One row for each noise level: ranks, ranks facing the observation, coverage, and errors."""
    levels = list(dict.fromkeys(check.eps for check in report.checks))
    with styled_figure(15, 1.1 + 3.6 * len(levels)) as figure:
        heading = "\n".join([report.verdict, *textwrap.wrap(report.advice or "", 150)])
        figure.suptitle(heading, color=DARK if report.passed else OBSERVED, parse_math=False)
        for row, level in enumerate(levels):
            found = {check.name: check for check in report.checks if check.eps == level}
            axes = [figure.add_subplot(len(levels), 4, 4 * row + column + 1) for column in range(4)]
            _ranks(axes[0], found["ranks"], "Ranks" if level is None else f"eps = {level:.3g}: ranks")
            _ranks(axes[1], found["pull"], "Ranks facing the observation")
            _coverage(axes[2], [check for name, check in found.items() if name.startswith("coverage")])
            _errors(axes[3], found)
            axes[0].legend(fontsize=8, ncols=2, loc="upper center", columnspacing=1)
    if path is not None:
        save_figure(figure, path)
    return figure


def _title(axes: Axes, text: str, checks: list[Check]) -> None:
    passed = all(check.passed for check in checks)
    axes.set_title(f"{text}: {'ok' if passed else 'failed'}", color=INK if passed else OBSERVED)


def _ranks(axes: Axes, check: Check, title: str) -> None:
    curves, band = np.array(check.details["worst_curves"]), check.details["band"]
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for curve, label, colour in zip(curves, check.details["times"], colours, strict=True):
        axes.plot(np.linspace(0, 1, len(curve)), curve, color=colour, label=label)
    axes.axhspan(-band, band, color=PRIOR, alpha=0.2, lw=0, label="Monte Carlo band")
    axes.hlines([-check.high, check.high], 0, 1, OBSERVED, "dashed", lw=1, label="limit")
    reach = max(check.high, check.value)
    axes.set(xlim=(0, 1), ylim=(-1.15 * reach, 2.1 * reach))
    axes.set(xlabel="rank of the truth (worst coordinate)", ylabel="share below, less the uniform share")
    _title(axes, title, [check])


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
