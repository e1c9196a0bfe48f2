"""What the measuring scripts share: a folder that remembers finished work, distances, and tables."""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hjsampler as hj
from hjsampler.devices import pick_device
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import Reference, reference_for
from hjsampler.io.atomic import atomic_path
from hjsampler.training.recipe import unfinished_path

ROOT = Path(__file__).resolve().parents[2]
PRETRAINED = ROOT / "checkpoints" / "pretrained"


@dataclass
class Row:
    """One measured figure. `floor` is the same figure for exact draws."""

    case: str
    measured: float
    at_most: float | None = None
    at_least: float | None = None
    floor: float | None = None
    paper: float | None = None

    @property
    def met(self) -> bool:
        low, high = self.at_least, self.at_most
        return (-math.inf if low is None else low) <= self.measured <= (math.inf if high is None else high)


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4f}" if 1e-4 <= abs(value) < 0.2 else f"{value:.3g}"


def table(rows: Sequence[Row]) -> str:
    """Markdown, without the columns that no row fills."""

    def target(row: Row) -> str:
        bounds = [f"{sign} {number(x)}" for sign, x in (("≥", row.at_least), ("≤", row.at_most)) if x is not None]
        return ", ".join(bounds) + ("" if row.met else " **missed**")

    columns = {
        "case": [row.case for row in rows],
        "paper": [number(row.paper) for row in rows],
        "measured": [number(row.measured) for row in rows],
        "floor": [number(row.floor) for row in rows],
        "target": [target(row) for row in rows],
    }
    filled = [[name, "---", *cells] for name, cells in columns.items() if any(cells)]
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*filled, strict=True))


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@dataclass
class Workspace:
    """Keeps models and figures in `folder`, so that a script goes on where it was stopped."""

    folder: Path
    draws: int = 1_000_000
    seed: int = 0
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))  # for the benchmark

    def model(self, name: str, problem: hj.Problem, **options: Any) -> tuple[hj.Score, float | None]:
        """A trained score and the seconds that training took; None if it was done in several parts."""
        path, record = self.folder / f"{name}.ckpt", self.folder / f"{name}.seconds"
        if not path.exists():
            resume = unfinished_path(path) if unfinished_path(path).exists() else None
            train, clock = hj.train, time.perf_counter()
            train(problem, seed=self.seed, out=path, resume=resume, **options)
            if resume is None:
                write_text(record, f"{time.perf_counter() - clock:.1f}")
        return hj.load(path, problem), float(record.read_text()) if record.exists() else None

    def rows(self, name: str, measure: Callable[["Workspace"], Iterable[Row]]) -> list[Row]:
        path = self.folder / f"{name}.json"
        if not path.exists():
            write_text(path, json.dumps([asdict(row) for row in measure(self)], indent=1))
        return [Row(**row) for row in json.loads(path.read_text())]


def training_time(case: str, seconds: float | None, at_most: float | None) -> list[Row]:
    return [] if seconds is None else [Row(f"{case}: seconds of training", seconds, at_most)]


def exact(problem: hj.Problem) -> Reference:
    reference = reference_for(problem)
    assert reference is not None
    return reference


def draws_at(score: hj.Score, t: float, s: float | None, y: Any, n: int, seed: int = 0, **options: Any) -> np.ndarray:
    """`(n, dim)` draws of `Y_t` given `Y_s = y`."""
    observed = None if y is None else [np.atleast_1d(y).tolist()]
    posterior = hj.sample(score, observed, t_obs=s, times=[t], num_samples=n, seed=seed, progress=False, **options)
    return posterior.samples[0, :, 0].numpy()


def error_and_floor(
    score: hj.Score, t: float, s: float | None, y: Any, n: int, seed: int = 0, **options: Any
) -> tuple[float, float]:
    """The (sliced) W1 from `n` exact draws to `n` of ours, and to `n` other exact ones."""
    problem = score.at_eps(options.get("eps")).problem
    first, second = (exact(problem).draw(y, s, [t], n, 2 * seed + k, options.get("obs_noise"))[:, 0] for k in (0, 1))
    return wasserstein(draws_at(score, t, s, y, n, seed, **options), first), wasserstein(second, first)


def relative_errors(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """W1 in units of the exact sd, `(time, dim)`, between two sets `(n, time, dim)`."""
    distances = [wasserstein(draws[:, *index], truth[:, *index]) for index in np.ndindex(truth.shape[1:])]
    return np.reshape(distances, truth.shape[1:]) / truth.std(0)


def moment_rows(case: str, draws: np.ndarray, mean: Any, sd: Any, tolerance: float) -> list[Row]:
    """The worst error of the mean, in sds, and the worst relative error of the sd."""
    draws = draws.astype(float)
    return [
        Row(f"{case}: error of the mean, in sds", float(np.abs((draws.mean(0) - mean) / sd).max()), tolerance),
        Row(f"{case}: relative error of the sd", float(np.abs(draws.std(0) / sd - 1).max()), tolerance),
    ]


Part = Callable[[Workspace], Iterable[Row]]


def command_line(doc: str | None, parts: Mapping[str, Part], folder: str) -> tuple[Workspace, list[str]]:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"by default all: {' '.join(parts)}")
    parser.add_argument("--out", type=Path, default=Path("outputs") / folder, help="delete it to start afresh")
    parser.add_argument("--draws", type=int, default=1_000_000, help="the targets are for the default, 1e6")
    parser.add_argument("--seed", type=int, default=0, help="of training")
    parser.add_argument("--device", default="cpu", help="of the benchmark; device=cuda works too")
    given = parser.parse_args([f"--{word}" if word.startswith("device=") else word for word in sys.argv[1:]])
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}. Choose from: {' '.join(parts)}")
    work = Workspace(given.out, given.draws, given.seed, pick_device(given.device))
    settings, record = f"--draws {work.draws} --seed {work.seed}", work.folder / "settings.txt"
    if record.exists() and record.read_text() != settings:
        parser.error(f"{work.folder} holds results for {record.read_text()}. Give another --out.")
    write_text(record, settings)
    return work, given.parts or list(parts)


def report(work: Workspace, parts: Mapping[str, Part], chosen: Sequence[str]) -> int:
    """Measure and print each chosen part, write `table.md`, and return the number of targets missed."""
    sections, missed = [], 0
    for name in chosen:
        rows = work.rows(name, parts[name])
        sections.append(f"### {name}\n\n{table(rows)}\n")
        missed += sum(not row.met for row in rows)
        print(sections[-1], flush=True)
    write_text(work.folder / "table.md", "\n".join(sections))
    print(f"Targets missed: {missed}. The table is in {work.folder / 'table.md'}")
    return missed
