"""What the pictures show, cut down from a result of any size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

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


def is_discrete(posterior: Result) -> bool:
    """Whether the paths jump. A result from a file has only its draws to tell by: their values repeat."""
    if posterior.problem is not None:
        return not isinstance(posterior.problem.process, SDE)
    some = posterior.samples[0, :4000, :, :3][:, spread_indices(len(posterior.times), 3)].numpy()
    counts = [len(np.unique(column)) for column in some.reshape(len(some), -1).T]
    return max(counts) <= len(some) / 10


def _data_columns(posterior: Result) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each column of the data, its row of the measurement matrix and the marks that the result is given."""
    if (
        posterior.problem
        and (data := posterior.problem.data)
        and data.matrix is not None
        and data.noise_std is not None
    ):
        for weights, values, std in zip(data.matrix, data.values.T, data.noise_std.T, strict=True):
            used = ~values.isnan() & (data.times <= posterior.t_obs)
            yield weights.numpy(), np.stack([data.times[used], values[used], std[used]], axis=1)


def tracks(posterior: Result, row: int, coordinates: list[int]) -> list[Track]:
    """The given coordinates, then the combinations of them that the problem's data measure."""
    kept = spread_indices(len(posterior.times), MAX_TIMES)
    times, discrete = posterior.times.numpy()[kept], is_discrete(posterior)
    draws = posterior.samples[row, : MAX_VALUES // len(kept)].numpy()
    marks: dict[int, list[np.ndarray]] = {i: [np.empty((0, 3))] for i in coordinates}
    for i in coordinates:
        if not posterior.y_obs[row, i].isnan():
            marks[i].append(np.array([[posterior.t_obs, posterior.y_obs[row, i], posterior.obs_noise[i]]]))

    combined: list[Track] = []
    for column, (weights, cells) in enumerate(_data_columns(posterior)):
        used = np.flatnonzero(weights).tolist()
        if len(used) == 1 and used[0] in marks:
            marks[used[0]].append(cells / [1, weights[used[0]], abs(weights[used[0]])])
        elif len(used) > 1 and set(used) <= set(marks) and len(combined) < MAX_COMBINATIONS:
            values = draws[:, :, used][:, kept] @ weights[used]
            combined.append(Track(f"data column {column}", times, values, cells, discrete))
    return [
        Track(posterior.names[i], times, draws[:, :, i][:, kept].astype(float), np.concatenate(marks[i]), discrete)
        for i in coordinates
    ] + combined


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
    if problem is None:
        return None
    count = min(MAX_DRAWS if t == problem.start else SIMULATED_DRAWS, MAX_VALUES // problem.dim)
    try:
        with seeded(0):
            return simulate(problem, count, [t])[:, 0].numpy()
    except HJError as error:
        warn(f"The picture leaves out the prior, which could not be simulated: {error}")
        return None
