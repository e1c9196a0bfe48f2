"""The gather command: a sweep as one table and one picture."""

import csv
import json
import math
import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hjsampler.cli.runs import FORMAT_VERSION, exit_code, program
from hjsampler.cli.sweep import read_status
from hjsampler.errors import InputError, unknown, warn
from hjsampler.io.atomic import atomic_path

HELP = """Gather a sweep into summary.csv and summary.png, in the sweep's folder.

  {program} outputs/train/<sweep>
  {program} outputs/evaluate/<sweep> figure=coverage_90

figure   the column to plot against the swept keys (the error, if there is one)"""

# Of these columns, the first that a job has is its error.
ERRORS = ("val/w1_over_sd", "val/calibration_error", "w1", "ranks")
MAX_PANELS, MAX_LINES = 6, 10  # what fits a screen, and Matplotlib's number of colours
Row = dict[str, Any]


def read_sweep(folder: Path) -> tuple[list[str], list[Row]]:
    """The swept keys, and one row for each job."""
    try:
        record = json.loads((folder / "sweep.json").read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer hjsampler. Upgrade it.")
        rows = []
        for number, values in enumerate(record["jobs"]):
            status = read_status(folder / str(number))
            rows.append({"job": number, **values, "status": status["status"], **status.get("figures", {})})
        return list(record["jobs"][0]), rows
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{folder} has no readable sweep.json. Give the folder that a command with -m printed."
        ) from error


def _number(text: Any) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except (TypeError, ValueError):
        return None


def _write_table(columns: list[str], rows: list[Row], path: Path) -> None:
    def as_text(cell: Any) -> Any:
        formula = isinstance(cell, str) and re.match(r"\s*[-=+@]", cell) and _number(cell) is None
        return f"'{cell}" if formula else cell

    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *([as_text(row.get(name)) for name in columns] for row in rows)])


def _panel(ax: Any, key: str, others: list[str], rows: list[Row], values: list[float]) -> None:
    """Every job as a dot, and a line through the medians for each combination of the other keys."""
    from hjsampler.plots.style import plain

    labels = list(dict.fromkeys(str(row[key]) for row in rows))
    numeric = key != "seed" and all(_number(label) is not None for label in labels)
    places = {label: float(label) if numeric else i for i, label in enumerate(labels)}
    names = [", ".join(f"{other}={row[other]}" for other in others) for row in rows]
    lines: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, row, value in zip(names, rows, values, strict=True):
        lines[name if len(set(names)) <= MAX_LINES else ""][places[str(row[key])]].append(value)
    for name, points in lines.items():
        xs = sorted(points)
        medians = [np.median(points[x]) for x in xs]
        (line,) = ax.plot(xs, medians, "-" if numeric else "_", markersize=18, label=plain(name, 60))
        ax.plot([x for x in xs for _ in points[x]], [y for x in xs for y in points[x]], "o", color=line.get_color())
    if not numeric:
        ax.set_xticks(range(len(labels)), [plain(label[-24:]) for label in labels], rotation=20, ha="right")
        ax.margins(x=0.25)
    elif 0 < 10 * min(places.values()) <= max(places.values()):
        ax.set_xscale("log")
    if 0 < 10 * min(values) <= max(values):
        ax.set_yscale("log")
    ax.set_xlabel(plain(key))
    if len(lines) > 1:
        ax.legend(fontsize=8)


def _plot(keys: list[str], rows: list[Row], wanted: Sequence[str], path: Path) -> None:
    from hjsampler.plots.style import plain, save_figure, styled_figure

    picked = [(row, next((name for name in wanted if _number(row.get(name)) is not None), None)) for row in rows]
    names = list(dict.fromkeys(name for _, name in picked if name))
    shown = [key for key in keys if key not in ("seed", "out")][:MAX_PANELS] or keys[:1] or ["job"]
    with styled_figure(1.5 + 4 * len(shown), 4 * len(names)) as figure:
        for axes, name in zip(figure.subplots(len(names), len(shown), squeeze=False), names, strict=True):
            some = [row for row, own in picked if own == name]
            for ax, key in zip(axes, shown, strict=True):
                _panel(ax, key, [other for other in shown if other != key], some, [float(row[name]) for row in some])
            axes[0].set_ylabel(plain(name))
    save_figure(figure, path)


def gather(folder: Path, figure: str | None = None) -> None:
    """Put the figures of all jobs of the sweep in `folder` into one table, and draw `figure`."""
    keys, rows = read_sweep(folder)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    figures = [name for name in columns[len(keys) + 2 :] if any(_number(row.get(name)) is not None for row in rows)]
    if figure is not None and figure not in figures:
        raise unknown("figure", figure, figures)
    cells = [[row.get(name, "") for name in columns] for row in rows]
    texts = [columns, *([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in cells)]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in texts))
    _write_table(columns, rows, folder / "summary.csv")
    print(f"Table: {folder / 'summary.csv'}")
    if unfinished := sum(row["status"] != "finished" for row in rows):
        warn(f"{unfinished} of {len(rows)} jobs have not finished, and have no figures.")
    if figures:
        wanted = [figure] if figure else [name for name in ERRORS if name in figures] or figures[:1]
        _plot(keys, rows, wanted, folder / "summary.png")
        print(f"Picture: {folder / 'summary.png'}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or else on the process's own arguments. Returns the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if "-h" in words or "--help" in words:
        print(HELP.format(program=program("gather")))
        return 0

    def work() -> None:
        figures = [word.removeprefix("figure=") for word in words if word.startswith("figure=")]
        folders = [word for word in words if not word.startswith("figure=")]
        if len(folders) != 1:
            raise InputError("Give the folder of one sweep, as a command with -m printed it. See --help.")
        gather(Path(folders[0]).expanduser(), figures[-1] if figures else None)

    return exit_code(work)
