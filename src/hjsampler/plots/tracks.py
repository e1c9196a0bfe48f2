"""What the pictures show, cut down from a result of any size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hjsampler.errors import HJError, warn
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded
from hjsampler.result import Result
from hjsampler.solvers.simulate import simulate
from hjsampler.summary import spread_indices

MAX_TIMES = 1500
# Bands from this many values are as smooth as the eye can tell.
MAX_VALUES = 1_000_000
MAX_DRAWS = 200_000
SIMULATED_DRAWS = 20_000
MAX_COMBINATIONS = 3
MAX_PREDICTED, PREDICTIVE_DRAWS = 4, 4000


@dataclass(frozen=True)
class Track:
    """One quantity over time.

    Attributes:
        draws: Shape `(draw, time)`.
        marks: What was measured, as rows of time, value and standard deviation.
    """

    name: str
    times: np.ndarray
    draws: np.ndarray
    marks: np.ndarray
    discrete: bool
    is_path: bool = True


def is_discrete(posterior: Result) -> bool:
    """Whether the paths jump. A result from a file has only its draws to tell by: their values repeat."""
    if posterior.problem is not None:
        return not isinstance(posterior.problem.process, SDE)
    some = posterior.samples[0, :4000, :, :3][:, spread_indices(len(posterior.times), 3)].numpy()
    counts = [len(np.unique(column)) for column in some.reshape(len(some), -1).T]
    return max(counts) <= len(some) / 10


def _own_rows(posterior: Result, row: int) -> Tensor:
    """A mask of the rows of the data that one observation's posterior is given."""
    assert posterior.problem and posterior.problem.data
    data = posterior.problem.data
    return (data.subject_of_row == row * bool(posterior.subjects)) & (data.times <= posterior.t_obs)


def count_measured(posterior: Result, row: int) -> int:
    data = posterior.problem.data if posterior.problem else None
    return 0 if data is None else int((~data.values[_own_rows(posterior, row)].isnan()).sum())


def _data_columns(posterior: Result, row: int) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """For each column of the data: its row of the measurement matrix, if it has one, and its marks."""
    if posterior.problem and (data := posterior.problem.data):
        for j, values in enumerate(data.values.T):
            used = ~values.isnan() & _own_rows(posterior, row)
            std = 0 * values if data.noise_std is None else data.noise_std[:, j]
            marks = np.stack([data.times[used], values[used], std[used]], axis=1)
            yield None if data.matrix is None else data.matrix[j].numpy(), marks


def _predictive_tracks(posterior: Result, row: int, kept: list[int]) -> list[Track]:
    """The columns that have a likelihood, each with its data on the bands of its posterior predictive draws."""
    data = posterior.problem.data if posterior.problem else None
    if data is None or data.likelihood is None:
        return []
    with seeded(0):
        draws = (
            posterior.predictive_of(row, slice(min(PREDICTIVE_DRAWS, MAX_VALUES // len(kept))), kept).double().numpy()
        )
    times, columns = posterior.times.numpy()[kept], list(_data_columns(posterior, row))[:MAX_PREDICTED]
    return [
        Track(f"{data.columns[j]}, predicted", times, draws[:, :, j], marks, False, False)
        for j, (_, marks) in enumerate(columns)
    ]


def tracks(posterior: Result, row: int, coordinates: list[int]) -> list[Track]:
    """The given coordinates, then what else the problem's data measure."""
    kept = spread_indices(len(posterior.times), MAX_TIMES)
    times, discrete = posterior.times.numpy()[kept], is_discrete(posterior)
    draws = posterior.samples[row, : MAX_VALUES // len(kept)].numpy()
    marks: dict[int, list[np.ndarray]] = {i: [np.empty((0, 3))] for i in coordinates}
    for i in coordinates:
        if not posterior.y_obs[row, i].isnan():
            marks[i].append(np.array([[posterior.t_obs, posterior.y_obs[row, i], posterior.obs_noise[i]]]))

    combined: list[Track] = []
    for column, (weights, cells) in enumerate(_data_columns(posterior, row)):
        if weights is None:
            continue
        used = np.flatnonzero(weights).tolist()
        if len(used) == 1 and used[0] in marks:
            marks[used[0]].append(cells / [1, weights[used[0]], abs(weights[used[0]])])
        elif len(used) > 1 and set(used) <= set(marks) and len(combined) < MAX_COMBINATIONS:
            values = draws[:, :, used][:, kept] @ weights[used]
            combined.append(Track(f"data column {column}", times, values, cells, discrete))
    return (
        [
            Track(posterior.names[i], times, draws[:, :, i][:, kept].astype(float), np.concatenate(marks[i]), discrete)
            for i in coordinates
        ]
        + combined
        + _predictive_tracks(posterior, row, kept)
    )


def marks_at(posterior: Result, row: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the sd `(dim,)` of each coordinate that was itself measured at `t`; NaN for the others."""
    values, std = np.full((2, len(posterior.names)), np.nan)
    for weights, marks in _data_columns(posterior, row):
        if weights is not None and np.count_nonzero(weights) == 1 and weights.sum() == 1:
            for mark in marks[marks[:, 0] == t]:
                values[weights.argmax()], std[weights.argmax()] = mark[1:]
    if t == posterior.t_obs:
        seen = ~posterior.y_obs[row].isnan().numpy()
        values[seen], std[seen] = posterior.y_obs[row].numpy()[seen], posterior.obs_noise.numpy()[seen]
    return values, std


def time_label(posterior: Result) -> str:
    return posterior.problem.time_label if posterior.problem else "t"


def slot_to_compare(posterior: Result) -> int:
    """The earliest kept time; the middle one when the start is known, as a spike would say nothing."""
    middle = len(posterior.times) // 2
    first, later = (posterior.samples[:20, :2000, k].double() for k in (0, middle))
    spread = [draws.amax((0, 1)) - draws.amin((0, 1)) for draws in (first, later)]
    return middle if len(posterior.times) > 2 and bool((spread[0] <= 1e-3 * spread[1]).all()) else 0


def draws_at(posterior: Result, row: int, slot: int) -> np.ndarray:
    """Float64 draws `(draw, dim)` at one kept time."""
    most = min(MAX_DRAWS, MAX_VALUES // len(posterior.names))
    return posterior.samples[row, :most, slot].double().numpy()


def prior_at(posterior: Result, slot: int) -> np.ndarray | None:
    """Draws `(draw, dim)` of the process with nothing observed, or None when there are none to be had."""
    problem, t = posterior.problem, float(posterior.times[slot])
    if problem is None or (problem.subjects and problem.context.inputs and t > problem.start):
        return None
    count = min(MAX_DRAWS if t == problem.start else SIMULATED_DRAWS, MAX_VALUES // problem.dim)
    try:
        with seeded(0):
            return simulate(problem.subject(0), count, [t])[:, 0].numpy()
    except HJError as error:
        warn(f"The picture leaves out the prior, which could not be simulated: {error}")
        return None
