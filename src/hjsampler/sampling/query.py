"""One request for posterior paths, checked before any work."""

import os
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.posterior import Posterior
from hjsampler.summary import spread_indices

MAX_TIMES = 100_000  # kept times; the default number of draws of one coordinate then takes 4 GB
# By default, about this many times are kept: enough for a smooth curve, and twice as many with measurements between.
PLAIN_TIMES, SERIES_TIMES = 50, 100
# The times of all rows are kept if there are at most this many. Among very many subjects, each has few of them.
MAX_ROW_TIMES, MAX_ROW_TIMES_OF_CROWD, CROWD = 400, 100, 100
# A series of few coordinates may have more: 10,000 draws of this many values take 320 MB.
MAX_PATH_VALUES, MAX_ROW_TIMES_OF_SERIES = 8000, 2000
MAX_GRID_VALUES = 409_600  # in one path on the even grid, so that a field of over 4,096 sites keeps fewer times


@dataclass(frozen=True)
class Query:
    """The arguments of `sample`, in their final form.

    Attributes:
        y_obs: Shape `(observation, dim)`, NaN where unobserved. One row of NaN when only data are given.
        obs_noise: Shape `(dim,)`.
        times: Distinct and ascending, none after `t_obs`.
    """

    y_obs: Tensor
    obs_noise: Tensor
    t_obs: float
    times: list[float]
    num_samples: int
    solver: str
    steps: int | None
    dt: float | None
    reweight: bool
    seed: int
    device: torch.device
    progress: bool
    compile: bool = False

    @property
    def exact(self) -> Tensor:
        """Which entries of `y_obs` were observed with no noise."""
        return ~self.y_obs.isnan() & (self.obs_noise == 0)

    def measurement(self, row: int) -> LinearMeasurement:
        seen = ~self.y_obs[row].isnan()
        return LinearMeasurement(
            torch.eye(len(seen), dtype=torch.float64)[seen], self.y_obs[row, seen], self.obs_noise[seen]
        )

    def posterior(self, samples: Tensor, problem: Problem, **figures: Any) -> Posterior:
        """The answer to this query."""
        times, y_obs = torch.tensor(self.times, dtype=torch.float64), self.y_obs.expand(len(samples), -1)
        return Posterior(
            samples,
            times,
            y_obs,
            self.t_obs,
            self.obs_noise,
            problem.names,
            problem,
            subjects=problem.subjects,
            clock=problem.data.clock if problem.data else None,
            show=problem.show,
            **figures,
        )

    def refuse_steps(self, what: str, reason: str) -> None:
        """For samplers that take no time steps of their own, and would ignore these options."""
        given = {"steps": self.steps, "dt": self.dt, "solver": self.solver != "heun", "compile": self.compile}
        for name in filter(given.get, given):
            raise InputError(f"{name} does not apply to {what}: {reason}. Leave out {name}.")

    def check_memory(self, bytes_per_value: int, derived: int = 0) -> None:
        """Refuse a result that cannot fit, counting the states at `t_obs` where they must be drawn.

        Args:
            derived: How many values are kept beside each state: its definitions, and any predicted columns.
        """
        (count, dim), kept = self.y_obs.shape, len(self.times)
        per_value = bytes_per_value * kept + (0 if self.exact.all() and not self.reweight else 32)
        checks.fits_in_memory(
            count * self.num_samples * (dim * per_value + derived * kept * bytes_per_value),
            f"A result of {count:,} observations x {self.num_samples:,} draws x {kept:,} times x {dim} coordinates",
            "Lower num_samples, keep fewer times (such as times=[0]), or split the observations.",
        )


def observations(problem: Problem, y_obs: Any) -> Tensor:
    """`y_obs` as `(observation, dim)`, from a number, a vector, a list of vectors or a file."""
    dim = problem.dim
    if y_obs is None:
        if not problem.data:
            raise InputError(f"y_obs is required: the state at t_obs, as {dim} number{'s' * (dim > 1)}.")
        return torch.full((len(problem.subjects or [None]), dim), torch.nan, dtype=torch.float64)
    if problem.subjects:
        raise InputError("y_obs does not go with many subjects. Add it to the table, as one more row of its subject.")
    if isinstance(y_obs, str | os.PathLike):
        from hjsampler.io.tables import read_states

        names = problem.names if problem.named else None
        y = checks.array(read_states(y_obs, dim=dim, names=names, allow_missing=True), "y_obs", missing=True)
    else:
        y = checks.array(y_obs, "y_obs", missing="marked", names=problem.names)
    if y.ndim > 2:
        raise InputError(f"y_obs must be a vector or a list of vectors, but has shape {tuple(y.shape)}.")
    y = y if y.ndim == 2 else y.reshape((-1, 1) if dim == 1 else (1, -1))
    if y.shape[1] != dim:
        raise InputError(f"y_obs must have {dim} entries, one for each coordinate, but has {y.shape[1]}.")
    blank = y.isnan().all(1).nonzero().flatten()
    if len(blank):
        raise InputError(f"Observation {int(blank[0])} of y_obs has no observed coordinate.")
    return y


def default_times(problem: Problem, end: float) -> list[float]:
    """A grid fine enough to plot, which holds the times of the rows: they are the kinks of the posterior."""
    stops = sorted({problem.start, *problem.row_times.tolist()})
    edges = [*(stop for stop in stops if stop < end), end]
    total = min(PLAIN_TIMES if len(edges) == 2 else SERIES_TIMES, MAX_GRID_VALUES // problem.dim)
    most = MAX_ROW_TIMES if len(problem.subjects or ()) <= CROWD else MAX_ROW_TIMES_OF_CROWD
    room = most if problem.subjects else min(MAX_PATH_VALUES // problem.dim, MAX_ROW_TIMES_OF_SERIES)
    if len(edges) > max(most, room):
        if problem.events.reset and not problem.subjects:  # between two rows, a total is only partly gathered
            return [edges[k] for k in spread_indices(len(edges), most)]
        edges, total = [problem.start, end], most
    gap = (end - problem.start) / total
    pieces = [np.linspace(a, b, max(round((b - a) / gap), 1) + 1) for a, b in pairwise(edges)]
    return np.unique(np.concatenate(pieces)).tolist()


def kept_times(problem: Problem, times: Any, t_obs: float) -> list[float]:
    """The user's `times`, checked, distinct and ascending, or else the `default_times`."""
    if times is None:
        return default_times(problem, t_obs)
    given = checks.shaped(problem.as_times(times, "times"), "times", None)
    if len(given) > MAX_TIMES:
        raise InputError(f"times has {len(given):,} entries; the limit is {MAX_TIMES:,}.")
    latest = problem.checked_time(given.max(), "times: the time")
    problem.checked_time(given.min(), "times: the time")
    if latest - t_obs > min(2e-7 * abs(t_obs), 1e-5 * (problem.end - problem.start)):
        raise InputError(
            f"times holds {latest:g}, after t_obs = {t_obs:g}. Keep times in [{problem.start:g}, {t_obs:g}]."
        )
    return given.clamp(problem.start, t_obs).unique().tolist()
