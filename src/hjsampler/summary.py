"""Statistics of posterior draws, and their table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

STATISTICS = ("mean", "sd", "q05", "q50", "q95")
LEVELS = np.array([0.05, 0.5, 0.95])
BLOCK = 2**18  # values that are held in float64 at once, so that a summary needs no copy of the draws


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Each statistic has shape `(observation, time, dim)`. Printing gives a short table, by any `dates`."""

    times: Tensor
    names: tuple[str, ...]
    mean: Tensor
    sd: Tensor
    q05: Tensor
    q50: Tensor
    q95: Tensor
    subjects: tuple[str, ...] | None = None
    dates: tuple[str, ...] | None = None

    def rows(self) -> Iterator[dict[str, Any]]:
        """One record for each observation, time and coordinate; `pandas.DataFrame` takes them."""
        table = torch.stack([getattr(self, name) for name in STATISTICS], -1).flatten(0, 2).tolist()
        keys = product(range(len(self.mean)), self.times.tolist(), self.names)
        for (observation, time, name), values in zip(keys, table, strict=True):
            yield {
                "observation": observation,
                **({"subject": self.subjects[observation]} if self.subjects else {}),
                "time": time,
                "coordinate": name,
                **dict(zip(STATISTICS, values, strict=True)),
            }

    def __repr__(self) -> str:
        count, kept, dim = self.mean.shape
        shown = [list(range(min(count, 3))), spread_indices(kept, 5), spread_indices(dim, 6)]
        rows = [["subject" if self.subjects else "observation", "time", "coordinate", "mean", "sd", "5%", "50%", "95%"]]
        for o, k, i in product(*shown):
            values = [float(getattr(self, name)[o, k, i]) for name in STATISTICS]
            # Enough digits to tell the quantiles apart when the mean is far larger than the sd.
            digits = 4 + int(np.clip(np.log10(abs(values[0]) / values[1] + 1), 0, 8)) if values[1] > 0 else 7
            cells = [f"{value:.{4 if j == 1 else digits}g}" for j, value in enumerate(values)]
            when = self.dates[k] if self.dates else f"{float(self.times[k]):.8g}"
            rows.append([self.subjects[o] if self.subjects else str(o), when, self.names[i], *cells])
        lines = aligned(rows)
        axes = zip(shown, (count, kept, dim), ("observations", "times", "coordinates"), strict=True)
        cut = [f"{len(some)} of {total} {what}" for some, total, what in axes if len(some) < total]
        return "\n".join([*lines, f"(showing {', '.join(cut)})"] if cut else lines)


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table whose columns are set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def spread_indices(size: int, most: int) -> list[int]:
    """At most `most` evenly spread indices, the first and the last among them."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int)).tolist()


def _statistics(draws: np.ndarray) -> np.ndarray:
    """The five figures `(5, rows)` of `draws` `(rows, draw)`. Rows longer than a block are never copied whole."""
    count = draws.shape[1]
    mean = draws[:, 0] + sum((x - draws[:, :1]).sum(1) for x in _blocks(draws)) / count
    squares = sum(np.square(x - mean[:, None]).sum(1) for x in _blocks(draws))
    quantiles = np.quantile(draws, LEVELS, axis=1) if count <= BLOCK else np.transpose([*map(_quantiles, draws)])
    return np.stack([mean, np.sqrt(squares / max(count - 1, 1)), *quantiles])


def _blocks(draws: np.ndarray) -> Iterator[np.ndarray]:
    return (draws[..., i : i + BLOCK].astype(float, order="C") for i in range(0, draws.shape[-1], BLOCK))


def _quantiles(row: np.ndarray) -> list[float]:
    """Exact quantiles. A sample of the row brackets each, and only the draws inside the bracket are sorted."""
    sample, found = row[:: math.ceil(4 * len(row) / BLOCK)], []
    for level in LEVELS:
        low, high = np.quantile(sample, [level - 0.01, level + 0.01])
        parts = [
            ((x < low).sum(), (x <= low).sum(), x[(low < x) & (x < high)], (x <= high).sum()) for x in _blocks(row)
        ]
        below, to_low, inside, to_high = zip(*parts, strict=True)
        rank = level * (len(row) - 1)
        if sum(below) <= rank <= sum(to_high) - 1:
            ordered = np.concatenate([[low], np.sort(np.concatenate(inside)), [high]])
            found.append(float(np.interp(rank - sum(to_low) + 1, np.arange(len(ordered)), ordered)))
        else:  # the sample was not typical of the row
            found.append(float(np.quantile(row, level)))
    return found


def summarise(
    samples: Tensor, times: Tensor, names: tuple[str, ...], index: Tensor, subjects: tuple[str, ...] | None = None
) -> Summary:
    """The statistics of `samples` `(observation, draw, time, dim)` at the times numbered `index`."""
    count, draws, _, dim = samples.shape
    table = np.empty((len(STATISTICS), count, len(index), dim))
    # As many coordinates, and then observations, at once as fill a block.
    columns, rows = max(1, BLOCK // draws), max(1, BLOCK // (draws * dim))
    for (slot, k), o, i in product(enumerate(index.tolist()), range(0, count, rows), range(0, dim, columns)):
        block = samples.numpy()[o : o + rows, :, k, i : i + columns].transpose(0, 2, 1)
        with np.errstate(invalid="ignore"):  # a definition such as log(I) may be infinite
            figures = _statistics(block.reshape(-1, draws))
        table[:, o : o + rows, slot, i : i + columns] = figures.reshape(-1, *block.shape[:2])
    return Summary(
        times[index], names, **dict(zip(STATISTICS, torch.from_numpy(table), strict=True)), subjects=subjects
    )
