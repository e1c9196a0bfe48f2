"""Simulated series of a field with their true paths. They come from the model, and from no method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.model.sensors import Sensors
from hjsampler.solvers.simulate import simulate
from hjsampler.summary import spread_indices

MAX_TIMES = 100  # of the measurements of a simulated series, by when a filter has long forgotten its start
# Paths meet the truth at about this many times. Where measurements are few, some lie between them.
MIN_JUDGED, MAX_JUDGED = 20, 50
THINNING = 4  # One layout keeps the sensors at one in this many of their times.
MOVING_SHARE = 0.3  # of the sites that another measures, anew at each time, unless the data measure fewer


class Layout(NamedTuple):
    """One way to measure a field at the first rows of its data. `seen` is `(series or 1, row, site)`."""

    name: str
    title: str
    seen: Tensor


class FieldCases(NamedTuple):
    """Series of one layout.

    Attributes:
        data: Of each series.
        truths: Shape `(series, time, site)`, at `times`. The last of those is the end of each series.
    """

    data: list[Observations]
    times: list[float]
    truths: Tensor


def _sensors(problem: Problem) -> Sensors:
    assert problem.sensors
    return problem.sensors


def layouts(problem: Problem, count: int) -> Iterator[Layout]:
    """The layout of the one series of `problem`, and two that differ from it, each for `count` series."""
    sensors = _sensors(problem)
    measured = sensors.times[~sensors.values.isnan().all(1)].unique()[:MAX_TIMES]
    seen = ~sensors.values[sensors.times <= measured[-1]].isnan()
    yield Layout("own", "Measured as the data are", seen[None])

    is_kept = torch.isin(sensors.times[: len(seen)], measured.flip(0)[::THINNING])
    yield Layout("seldom", f"Measured {THINNING} times less often", (seen & is_kept[:, None])[None])

    chances, share = torch.rand(count, *seen.shape), min(MOVING_SHARE, float(seen[seen.any(1)].double().mean()))
    moving = ((chances < share) | (chances == chances.amin(2, keepdim=True))) & seen.any(1, keepdim=True)
    yield Layout("moving", f"Moving sensors on {share:.0%} of the sites", moving)


def _judged_times(problem: Problem, row_times: list[float]) -> list[float]:
    edges = np.unique([problem.start, *row_times])
    edges = edges if len(edges) > 1 else np.array(problem.t_span)
    parts = -(-MIN_JUDGED // (len(edges) - 1))
    times = np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges).tolist()
    return [times[k] for k in spread_indices(len(times), MAX_JUDGED)]


def simulated_cases(problem: Problem, layout: Layout, count: int) -> FieldCases:
    """`count` series, from torch's global generator."""
    sensors, data, rows = _sensors(problem), problem.data, layout.seen.shape[1]
    assert data
    row_times = sensors.times[:rows].tolist()
    judged = _judged_times(problem, row_times)
    at_rows, truths = simulate(problem, count, [*row_times, *judged]).split([rows, len(judged)], 1)
    if (noise := sensors.noise_std) is not None:  # A sensor that the data lack gets the usual noise.
        is_measured = ~sensors.values.isnan()
        noise = noise.where(is_measured, noise[is_measured].median())[:rows]
        cells = at_rows + noise * torch.randn_like(at_rows)
    else:
        cells = torch.stack([sensors.sample(y, row) for row, y in enumerate(at_rows.unbind(1))], 1)
    known = {"likelihood": data.likelihood, "inputs": {name: column[:rows] for name, column in data.inputs.items()}}
    each = [Observations(row_times, values, noise, **known) for values in cells.where(layout.seen, torch.nan)]
    return FieldCases(each, judged, truths)
