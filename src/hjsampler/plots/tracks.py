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

MAX_TIMES = 1500  # more than a panel has pixels
# Bands from this many values are as smooth as the eye can tell.
MAX_VALUES = 1_000_000
MAX_DRAWS, SIMULATED_DRAWS, PREDICTIVE_DRAWS = 200_000, 20_000, 4000  # the last two cost a simulation each
# So that a picture fits a screen, it has at most this many panels for each kind of quantity that it chooses itself.
MAX_COMBINATIONS, MAX_PREDICTED, MAX_DEFINITIONS, MAX_SERIES_COORDINATES = 3, 4, 2, 6
MAX_DOSES = 400  # of one row's repeats; more marks would merge into a line
KNOWN_SHARE = 1e-3  # a start is known if it varies by less than this share of a later state's range


@dataclass(frozen=True)
class Track:
    """One quantity over time.

    Attributes:
        draws: Shape `(draw, time)`.
        marks: What was measured, as rows of time, value, standard deviation and side. The side is positive where the
            measurement lies below that value, negative where above, and else 0.
        quantity: The name of the coordinate or the definition that it is, if it is one.
    """

    name: str
    times: np.ndarray
    draws: np.ndarray
    marks: np.ndarray
    discrete: bool
    is_path: bool = True
    quantity: str | None = None


NO_MARKS = np.empty((0, 4))


def is_series(posterior: Result) -> bool:
    """Whether the paths are conditioned on data. A result from a file tells by its empty `y_obs`."""
    return bool(posterior.problem.data if posterior.problem else posterior.y_obs.isnan().all())


def default_quantities(posterior: Result) -> list[str]:
    """The problem's `show`, or else the coordinates (a few, for a series) and the last definitions that move."""
    if posterior.show:
        return list(posterior.show)
    names, problem = list(posterior.names), posterior.problem
    is_field = names[0] == "y0" or bool(problem and problem.process.shape)
    if problem and problem.data and problem.data.likelihood is not None and not is_field:
        # The panel of the data already shows a total that is reset.
        names = [name for i, name in enumerate(names) if i not in problem.events.reset][:MAX_SERIES_COORDINATES]
    moving = [name for name in posterior.defined_names if posterior.draws(name)[0, :1].diff().nan_to_num().any()]
    return names if is_field and len(names) > MAX_SERIES_COORDINATES else names + moving[-MAX_DEFINITIONS:]


def is_discrete(posterior: Result) -> bool:
    """Whether the paths jump. A result from a file has only its draws to tell by: their values repeat."""
    if posterior.problem is not None:
        return not isinstance(posterior.problem.process, SDE)
    some = posterior.samples[0, :4000, :, :3][:, spread_indices(len(posterior.times), 3)].numpy()
    counts = [len(np.unique(column)) for column in some.reshape(len(some), -1).T]
    return max(counts) <= len(some) / 10


def _own_rows(posterior: Result, row: int) -> Tensor:
    """The rows of the data that one observation's posterior is given."""
    rows = posterior.rows_of(row)
    return rows[posterior.require_data()[1].times[rows] <= posterior.t_obs]


def count_measured(posterior: Result, row: int) -> int:
    """How many measured values one observation's posterior is given."""
    data = posterior.problem.data if posterior.problem else None
    return 0 if data is None else int((~data.values[_own_rows(posterior, row)].isnan()).sum())


def _data_columns(posterior: Result, row: int) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """For each column of the data: its row of the measurement matrix, if it has one, and its marks."""
    if posterior.problem and (data := posterior.problem.data):
        own = _own_rows(posterior, row)
        for j, values in enumerate(data.values.T):
            used = own[~values[own].isnan()]
            rest = (np.zeros(len(used)) if part is None else part[used, j] for part in (data.noise_std, data.censored))
            marks = np.stack([data.times[used], values[used], *rest], axis=1)
            if data.is_direct:
                yield np.eye(1, len(data.columns), j)[0], marks
            else:
                yield None if data.matrix is None else data.matrix[j].numpy(), marks


def _slots(posterior: Result, row: int, of_total: bool) -> np.ndarray:
    """The kept times to draw. A total that is reset is whole only at the rows of the data, so it is drawn at those."""
    slots = np.arange(len(posterior.times))
    if of_total:
        at_rows = slots[np.isin(posterior.times, posterior.require_data()[0].row_times[posterior.rows_of(row)])]
        slots = at_rows if len(at_rows) else slots
    return slots[spread_indices(len(slots), MAX_TIMES)]


def _predictive_tracks(posterior: Result, row: int) -> list[Track]:
    """The columns that have a likelihood, each with its data on the bands of its posterior predictive draws."""
    problem = posterior.problem
    data = problem.data if problem else None
    if posterior.predicted is None if data is None else data.likelihood is None:
        return []
    slots = _slots(posterior, row, bool(problem and problem.events.reset))
    some = slice(min(PREDICTIVE_DRAWS, MAX_VALUES // len(slots)))
    if posterior.predicted is None:
        with seeded(0):
            draws = posterior.predictive_of(row, some, slots.tolist()).double().numpy()
    else:
        draws = posterior.predicted[row, some][:, slots].double().numpy()
    names = data.columns if data else posterior.predicted_names
    marks = [marks for _, marks in _data_columns(posterior, row)] or [NO_MARKS] * len(names)
    return [
        Track(f"{name}, predicted", posterior.times.numpy()[slots], draws[:, :, j], marks[j], False, False)
        for j, name in enumerate(names[:MAX_PREDICTED])
    ]


def tracks(posterior: Result, row: int, quantities: list[str]) -> list[Track]:
    """What the data measure, and then the rest of the coordinates and definitions that are named in `quantities`."""
    names, discrete = posterior.names, is_discrete(posterior)
    reset = posterior.problem.events.reset if posterior.problem else ()
    marks = {name: [NO_MARKS] for name in quantities}
    combined: list[Track] = []
    for column, (weights, cells) in enumerate(_data_columns(posterior, row)):
        if weights is None:
            continue
        used = np.flatnonzero(weights).tolist()
        is_chosen = all(names[i] in marks for i in used)
        if len(used) == 1 and is_chosen:
            weight = weights[used[0]]
            marks[names[used[0]]].append(cells / [1, weight, abs(weight), np.sign(weight)])
        elif used and (is_chosen or quantities == list(posterior.show)) and len(combined) < MAX_COMBINATIONS:
            slots = _slots(posterior, row, not set(used).isdisjoint(reset))
            values = posterior.samples[row, : MAX_VALUES // len(slots)].numpy()[:, :, used][:, slots] @ weights[used]
            label = posterior.require_data()[1].columns[column].replace(f"column{column}", f"data column {column}")
            combined.append(Track(label, posterior.times.numpy()[slots], values, cells, discrete))

    def track(name: str) -> Track:
        index, own = names.index(name) if name in names else None, marks[name]
        if index is not None and not posterior.y_obs[row, index].isnan():
            own = [*own, np.array([[posterior.t_obs, posterior.y_obs[row, index], posterior.obs_noise[index], 0]])]
        slots = _slots(posterior, row, index in reset)
        draws = posterior.draws(name)[row, : MAX_VALUES // len(slots)][:, slots].double().numpy()
        steps = discrete and index is not None and index not in reset
        return Track(name, posterior.times.numpy()[slots], draws, np.concatenate(own), steps, quantity=name)

    measured = [name for name in quantities if len(marks[name]) > 1]
    hidden = [name for name in quantities if name not in measured]
    return [*_predictive_tracks(posterior, row), *map(track, measured), *combined, *map(track, hidden)]


def doses_of(posterior: Result, row: int) -> np.ndarray:
    """When each dose of one observation is given and when it would end, with no lag: `(dose, 2)`."""
    data = posterior.problem.data if posterior.problem else None
    if data is None or data.doses is None:
        return np.empty((0, 2))
    rows, spans = posterior.rows_of(row), [np.empty((0, 2))]
    for k in rows[data.doses.amounts[rows] > 0].tolist():
        amount, rate, _, interval, additional, _ = (part[k].item() for part in data.doses)
        starts = float(data.times[k]) + interval * np.array(spread_indices(int(additional) + 1, MAX_DOSES))
        cleared = data.times[rows[(rows > k) & data.doses.clears[rows]]].tolist()
        starts = starts[starts <= min([float(posterior.times[-1]), *cleared])]
        spans.append(np.stack([starts, starts + (amount / rate if rate else 0)], 1))
    found = np.concatenate(spans)
    return found[found[:, 1] >= float(posterior.times[0])].clip(*posterior.times[[0, -1]].tolist())


def marks_at(posterior: Result, row: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the sd `(dim,)` of each coordinate that was itself measured at `t`; NaN for the others."""
    values, std = np.full((2, len(posterior.names)), np.nan)
    for weights, marks in _data_columns(posterior, row):
        if weights is not None and np.count_nonzero(weights) == 1 and weights.sum() == 1:
            for mark in marks[(marks[:, 0] == t) & (marks[:, 3] == 0)]:
                values[weights.argmax()], std[weights.argmax()] = mark[1:3]
    if t == posterior.t_obs:
        seen = ~posterior.y_obs[row].isnan().numpy()
        values[seen], std[seen] = posterior.y_obs[row].numpy()[seen], posterior.obs_noise.numpy()[seen]
    return values, std


def slot_to_compare(posterior: Result) -> int:
    """The earliest kept time; the middle one when the start is known, as a spike would say nothing."""
    middle = len(posterior.times) // 2
    first, later = (posterior.samples[:20, :2000, k].double() for k in (0, middle))
    spread = [draws.amax((0, 1)) - draws.amin((0, 1)) for draws in (first, later)]
    return middle if len(posterior.times) > 2 and bool((spread[0] <= KNOWN_SHARE * spread[1]).all()) else 0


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
