"""Statistics of posterior draws, and their table."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

STATISTICS = ("mean", "sd", "q05", "q50", "q95")
BLOCK = 2**18


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Each statistic has shape `(observation, time, dim)`. Printing gives a short table."""

    times: Tensor
    names: tuple[str, ...]
    mean: Tensor
    sd: Tensor
    q05: Tensor
    q50: Tensor
    q95: Tensor

    def rows(self) -> Iterator[dict[str, Any]]:
        """One record for each observation, time and coordinate; `pandas.DataFrame` takes them."""
        table = torch.stack([getattr(self, name) for name in STATISTICS], -1).flatten(0, 2).tolist()
        keys = product(range(len(self.mean)), self.times.tolist(), self.names)
        for (observation, time, name), values in zip(keys, table, strict=True):
            yield {
                "observation": observation,
                "time": time,
                "coordinate": name,
                **dict(zip(STATISTICS, values, strict=True)),
            }

    def __repr__(self) -> str:
        count, kept, dim = self.mean.shape
        shown = [list(range(min(count, 3))), spread_indices(kept, 5), spread_indices(dim, 6)]
        rows = [["observation", "time", "coordinate", "mean", "sd", "5%", "50%", "95%"]]
        for o, k, i in product(*shown):
            values = [float(getattr(self, name)[o, k, i]) for name in STATISTICS]
            # Enough digits to tell the quantiles apart when the mean is far larger than the sd.
            digits = 4 + int(np.clip(np.log10(abs(values[0]) / values[1] + 1), 0, 8)) if values[1] > 0 else 7
            cells = [f"{value:.{4 if j == 1 else digits}g}" for j, value in enumerate(values)]
            rows.append([str(o), f"{float(self.times[k]):.8g}", self.names[i], *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        axes = zip(shown, (count, kept, dim), ("observations", "times", "coordinates"), strict=True)
        cut = [f"{len(some)} of {total} {what}" for some, total, what in axes if len(some) < total]
        return "\n".join([*lines, f"(showing {', '.join(cut)})"] if cut else lines)


def spread_indices(size: int, most: int) -> list[int]:
    """At most `most` evenly spread indices, the first and the last among them."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int)).tolist()


def _statistics(draws: np.ndarray) -> np.ndarray:
    """The five figures `(5, ...)` of `draws` `(..., draw)`, with one copy of them in memory and no more."""
    draws, count = np.array(draws, order="C"), draws.shape[-1]
    mean = draws[..., :1] + (sum(x.sum(-1, keepdims=True) for x in _blocks(draws, draws[..., :1])) / count)
    squares = sum(np.square(x).sum(-1) for x in _blocks(draws, mean))
    quantiles = np.quantile(draws, np.array([0.05, 0.5, 0.95]), axis=-1, overwrite_input=True)
    return np.stack([mean[..., 0], np.sqrt(squares / max(count - 1, 1)), *quantiles])


def _blocks(draws: np.ndarray, centre: np.ndarray) -> Iterator[np.ndarray]:
    return (draws[..., i : i + BLOCK].astype(float) - centre for i in range(0, draws.shape[-1], BLOCK))


def summarise(samples: Tensor, times: Tensor, names: tuple[str, ...], index: Tensor) -> Summary:
    by_coordinate = samples.numpy().transpose(2, 0, 3, 1)
    parts = len(names) if samples.shape[0] * samples.shape[1] > BLOCK else 1
    columns = [
        np.concatenate([_statistics(x) for x in np.split(by_coordinate[k], parts, 1)], 2) for k in index.tolist()
    ]
    return Summary(times[index], names, *torch.from_numpy(np.stack(columns, axis=2)))
