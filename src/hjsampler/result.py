"""Posterior draws as plain data, which files and pictures are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.filters.residuals import one_step_residuals
from hjsampler.model.clock import Clock
from hjsampler.model.effects import Effects
from hjsampler.model.likelihoods import NOISE
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.model.sensors import large_sensors
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.pickling import Versioned
from hjsampler.solvers.forecast import after_doses
from hjsampler.summary import Summary, summarise

# The attributes whose first axis is the observations.
PER_OBSERVATION = (
    "samples",
    "y_obs",
    "ess",
    "log_evidence",
    "outside_support",
    "r_hat",
    "log_evidence_error",
    "impossible",
    "unsolved",
    "defined",
    "predicted",
    "forecast_start",
)


class PointwiseLikelihood(NamedTuple):
    """The log-likelihood of each measurement under each draw.

    Attributes:
        rows, columns: Shape `(measurement,)`: where each stands in `problem.data.values`. `columns` is None if the
            columns of a row have a joint distribution, so that the whole row is one measurement.
        values: Shape `(draw, measurement)`.
    """

    rows: Tensor
    columns: Tensor | None
    values: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Result(Versioned):
    """Equally weighted posterior paths, on the CPU.

    Attributes:
        samples: Shape `(observation, draw, time, dim)`; one draw is one path. Float32, or float64 where
            the states are too large against their spread for that.
        times: Shape `(time,)`, ascending. A state is kept before any event, dose or reset at its time.
        y_obs: Shape `(observation, dim)`, NaN where unobserved.
        t_obs: The time of `y_obs`. No later measurement was used.
        obs_noise: Shape `(dim,)`.
        names: One for each coordinate.
        problem: None for a result that was read from a file. After a forecast, its data hold the forecast's rows too.
        ess: With `reweight`, the effective share of the draws, `(observation,)`.
        log_evidence: The log density of what was observed, `(observation,)`: with `reweight`, or for data.
        outside_support: The share of draws whose start is outside a bounded prior, `(observation,)`.
        subjects: The label of each observation, for a table of many subjects.
        parameters: The draws `(observation, draw)` of each unknown parameter; draw `i` belongs to path `i`. Subjects
            share them, and `log_evidence` is then that of the whole table. Each has its own effects of
            `per_subject`, and with an amortized network its own of all.
        r_hat: Shape `(observation, parameter)`: 1 where independent runs agree.
        log_evidence_error: Its standard error, where unknowns were integrated out or an ensemble of mixtures found it.
        impossible: The share of the unknowns' prior under which the paths explode, or the data cannot occur.
        unsolved: The part of that share in which the solver lost the paths, so that the data played no part.
        doubts: The text of each warning about this answer's accuracy, from either stage.
        defined_names, defined: The problem's definitions, and their values `(observation, draw, time, definition)`.
        predicted_names, predicted: With a forecast, the measured columns, and one draw of them for each path,
            `(observation, draw, time, column)`.
        forecast_start: With a forecast, the time `(observation,)` after which the paths were simulated forward.
        show: The coordinates and definitions that the problem asks pictures to draw, if it names any.
        clock: What the times count, if the data were given in dates or durations.
    """

    samples: Tensor
    times: Tensor
    y_obs: Tensor
    t_obs: float
    obs_noise: Tensor
    names: tuple[str, ...]
    problem: Problem | None = None
    ess: Tensor | None = None
    log_evidence: Tensor | None = None
    outside_support: Tensor | None = None
    subjects: tuple[str, ...] | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    r_hat: Tensor | None = None
    log_evidence_error: Tensor | None = None
    impossible: Tensor | None = None
    doubts: tuple[str, ...] = ()
    defined_names: tuple[str, ...] = ()
    defined: Tensor | None = None
    predicted_names: tuple[str, ...] = ()
    predicted: Tensor | None = None
    forecast_start: Tensor | None = None
    show: tuple[str, ...] = ()
    clock: Clock | None = None
    unsolved: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self], **changes: Any) -> Self:
        """The observations of `parts`, one after another."""
        for name in PER_OBSERVATION:
            each = [getattr(part, name) for part in parts]
            changes.setdefault(name, None if any(value is None for value in each) else torch.cat(each))
        parameters = {name: torch.cat([part.parameters[name] for part in parts]) for name in parts[0].parameters}
        return replace(parts[0], parameters=parameters, **changes)

    def draws(self, name: str) -> Tensor:
        """The paths `(observation, draw, time)` of the coordinate or the definition that has this name."""
        if name in self.names:
            return self.samples[..., self.names.index(name)]
        if self.defined is None or name not in self.defined_names:
            raise unknown("coordinate or definition", name, (*self.names, *self.defined_names))
        return self.defined[..., self.defined_names.index(name)]

    def thinned(self, most: int) -> Self:
        """At most that many of the draws, evenly spaced. Nothing is copied."""
        some = slice(None, None, -(-self.samples.shape[1] // most))
        paths = {
            name: x[:, some] for name in ("samples", "defined", "predicted") if (x := getattr(self, name)) is not None
        }
        return replace(self, parameters={name: x[:, some] for name, x in self.parameters.items()}, **paths)

    def date_of(self, t: float) -> str | None:
        """The time `t` as an ISO date, with the time of day unless that is midnight. None if the data had no dates."""
        moment = self.clock.date(t) if self.clock else None
        return moment.isoformat(" ", "auto").removesuffix(" 00:00:00") if moment else None

    def require_data(self) -> tuple[Problem, Observations]:
        """The problem and its data, for what cannot be done without them."""
        if self.problem is None or self.problem.data is None:
            raise InputError("This needs a posterior whose problem has data. One that was read from a file has none.")
        return self.problem, self.problem.data

    def rows_of(self, observation: int) -> Tensor:
        """The indices of the rows of the data that belong to one observation: all of them, or those of its subject."""
        subject = observation if self.subjects else 0
        return (self.require_data()[1].subject_of_row == subject).nonzero()[:, 0]

    def values_at_times(self, observation: int, draws: slice = slice(None)) -> dict[str, Tensor]:
        """The parameters, inputs and noise levels that formulas read along the paths of one observation.

        Each broadcasts against `(draw, time)`. What the data give for a row holds until the next row that gives it.
        """
        assert self.problem
        values = self.problem.context.at(self.times)
        if data := self.problem.data:
            rows = self.rows_of(observation)
            noise = () if data.noise_std is None else data.noise_std.T
            columns = data.inputs | {NOISE.format(j): column for j, column in enumerate(noise)}
            values |= {name: _held(data.times[rows], column[rows], self.times) for name, column in columns.items()}
        return values | {name: value[observation, draws, None] for name, value in self.parameters.items()}

    def values_at_row(self, row: int) -> dict[str, Tensor]:
        """What the likelihood reads at one row of the data. Each is 0-d, or `(draw,)` for an unknown parameter."""
        subject = int(self.require_data()[1].subject_of_row[row])
        values = {name: value[row] if value.ndim else value for name, value in self._row_values.items()}
        return values | {name: value[subject] for name, value in self.parameters.items()}

    @cached_property
    def _row_values(self) -> dict[str, Tensor]:
        return self.require_data()[0].row_values()

    @torch_defaults()
    def predictive(self, seed: int = 0) -> Tensor:
        """Draws `(observation, draw, time, column)` of the measurements at the kept times, one for each path.

        Between the rows of the data, inputs and `noise_std` hold their last values. Times after the last row are
        forecasts. A coordinate that is reset holds what has gathered since the row before.
        """
        with seeded(seed):
            return torch.stack([self.predictive_of(k) for k in range(len(self.samples))])

    def predictive_of(self, observation: int, draws: slice = slice(None), slots: Sequence[int] | None = None) -> Tensor:
        """`predictive` for one observation, at the kept times numbered `slots`, from torch's global generator."""
        likelihood, paths = self.require_data()[0].likelihood, self.samples[observation, draws]
        along = {
            name: value.expand(paths.shape[:2]) for name, value in self.values_at_times(observation, draws).items()
        }
        each = []
        for slot in range(len(self.times)) if slots is None else slots:
            values = {name: value[:, slot] for name, value in along.items()}
            each.append(likelihood.sample(paths[:, slot].double(), float(self.times[slot]), values).to(paths.dtype))
        return torch.stack(each, 1)

    def used_rows(self) -> Tensor:
        """The indices of the rows of the data that hold a measurement on which the paths are conditioned."""
        problem, data = self.require_data()
        return (~data.values.isnan().all(1) & (problem.row_times <= self.t_obs)).nonzero()[:, 0]

    def kept_rows(self) -> Tensor:
        """Those of the `used_rows` whose times were kept."""
        rows = self.used_rows()
        return rows[torch.isin(self.require_data()[0].row_times[rows], self.times)]

    def states_at_row(self, row: int) -> Tensor:
        """The float64 states `(draw, dim)` that one of the `kept_rows` measures."""
        problem, data = self.require_data()
        slot = int(torch.searchsorted(self.times, problem.row_times[row]))
        subject = int(data.subject_of_row[row])
        parameters = {name: draws[subject] for name, draws in self.parameters.items()}
        return after_doses(problem, row, self.samples[subject, :, slot].double(), parameters)

    def replicated_data(self) -> tuple[Tensor, Tensor]:
        """The `kept_rows`, and posterior predictive draws `(draw, row, column)` of them."""
        (problem, data), rows = self.require_data(), self.kept_rows()
        replicated = self.samples.new_empty(self.samples.shape[1], len(rows), len(data.columns))
        sensors = large_sensors(problem)
        with seeded(0):
            for k, row in enumerate(rows.tolist()):
                y, t = self.states_at_row(row), float(problem.row_times[row])
                drawn = sensors.sample(y, row) if sensors else problem.likelihood.sample(y, t, self.values_at_row(row))
                replicated[:, k] = drawn
        return rows, replicated

    def lacks_log_likelihood(self) -> str | None:
        """Why the measurements have no `log_likelihood`, as a clause; None if they have one."""
        if self.require_data()[0].has_exact_data:
            return "an exact measurement has no density given the path"
        if not self.y_obs.isnan().all():
            return "the paths are conditioned on y_obs too. Add it to the data as a row"
        used, kept = len(self.used_rows()), len(self.kept_rows())
        if kept < used:
            return f"only {kept:,} of the {used:,} measured rows are at kept times. List all of their times in times"
        return None if used else "no measurement lies before t_obs"

    @torch_defaults()
    def log_likelihood(self) -> PointwiseLikelihood:
        """`log p(measurement | state at its time, parameters)` for each measured cell and each draw.

        Measurements are independent given the path, so importance sampling with these values gives the density of
        each one given all the others, earlier and later (Vehtari, Gelman and Gabry, 2017).
        """
        if reason := self.lacks_log_likelihood():
            raise InputError(f"This posterior has no log-likelihood for each measurement: {reason}.")
        (problem, data), rows = self.require_data(), self.used_rows()
        if sensors := large_sensors(problem):
            is_measured = ~sensors.values[rows].isnan()
            each = [
                sensors.log_prob(self.states_at_row(row), row)[:, seen]
                for row, seen in zip(rows.tolist(), is_measured, strict=True)
            ]
            places, columns = is_measured.nonzero().T
            return PointwiseLikelihood(rows[places], columns, torch.cat(each, 1))
        of_rows, of_cells = [], []
        for row in rows.tolist():
            given = self.states_at_row(row), float(problem.row_times[row]), self.values_at_row(row)
            cells = data.values[row]
            alone = cells.where(torch.eye(len(cells), dtype=torch.bool), torch.nan)[~cells.isnan()]
            of_cells.append(torch.stack([problem.likelihood.log_prob(cell, *given) for cell in alone], 1))
            of_rows.append(problem.likelihood.log_prob(cells, *given) if len(alone) > 1 else of_cells[-1][:, 0])
        if not all(
            torch.allclose(each.sum(1), whole, 1e-5, 1e-5) for each, whole in zip(of_cells, of_rows, strict=True)
        ):
            return PointwiseLikelihood(rows, None, torch.stack(of_rows, 1))
        places, columns = (~data.values[rows].isnan()).nonzero().T
        return PointwiseLikelihood(rows[places], columns, torch.cat(of_cells, 1))

    @torch_defaults()
    def residuals(self) -> Tensor:
        """One-step-ahead residuals `(row, column)` of the data, sorted by subject and time.

        They are independent standard normals if the model fits. Unknown parameters stand at their posterior medians.
        """
        problem, found = self.require_data()[0], []
        if large_sensors(problem):
            raise InputError(
                "Residuals need a particle filter, which cannot follow this field. See its doubts instead."
            )
        own = problem.subjects and any((draws != draws[0]).any() for draws in self.parameters.values())
        for row, part in enumerate(map(problem.subject, range(len(self.samples))) if own else [problem]):
            medians = {name: draws[row].median() for name, draws in self.parameters.items()}
            found.append(one_step_residuals(part.with_parameters(medians), self.t_obs))
        return torch.cat(found)

    def parameter_summary(self) -> Summary:
        """The statistics of the unknown parameters, as if they were coordinates at the first time."""
        if not self.parameters:
            raise InputError("This posterior has no unknown parameters.")
        draws = torch.stack(list(self.parameters.values()), -1)[:, :, None]
        return summarise(draws, self.times[:1], tuple(self.parameters), torch.zeros(1, dtype=torch.long), self.subjects)

    def shrinkage(self) -> dict[str, float]:
        """For each effect of `per_subject`: 0 if the data fix each subject's value, and 1 if they say nothing of it."""
        if self.problem is None or not self.problem.per_subject:
            raise InputError("Shrinkage needs a posterior whose problem has per_subject. One from a file has none.")
        measured = self.require_data()[1].subject_of_row[self.used_rows()].unique()
        found = Effects(self.problem).shrinkage(self.parameters, measured)
        return {name: found[name] for name in self.problem.per_subject}

    @torch_defaults()
    def summary(self, times: Sequence[float] | None = None, of: str = "samples") -> Summary:
        """The mean, the sd and the 5, 50 and 95% points over the draws.

        Args:
            times: The kept times nearest to these are summarised; by default all are.
            of: "samples" for the coordinates, "defined" for the definitions, or "predicted" for the measured columns
                of a forecast.
        """
        names = {"samples": self.names, "defined": self.defined_names, "predicted": self.predicted_names}
        of = checks.choice(of, "of", names)
        if not names[of]:
            cure = "The problem has no definitions." if of == "defined" else "Sample with forecast=..."
            raise InputError(f"This posterior has nothing {of}. {cure}")
        slots = torch.arange(len(self.times))
        if times is not None:
            wanted = checks.shaped(self.clock.times(times, "times") if self.clock else times, "times", None)
            slots = (self.times - wanted[:, None]).abs().argmin(1).unique()
        summary = summarise(getattr(self, of), self.times, names[of], slots, self.subjects)
        dates = tuple(filter(None, map(self.date_of, summary.times.tolist())))
        return replace(summary, dates=dates) if len(dates) == len(slots) else summary

    def __repr__(self) -> str:
        shape = "Posterior({} observations x {:,} draws x {} times x {} coordinates)".format(*self.samples.shape)
        return "\n".join([shape, *(f"In doubt: {doubt}" for doubt in self.doubts)])


def _held(row_times: Tensor, column: Tensor, times: Tensor) -> Tensor:
    """At each of `times`, the latest entry of `column` that is not NaN; before the first, that one."""
    given = ~column.isnan()
    if not given.any():
        return torch.full_like(times, torch.nan)
    latest = torch.searchsorted(row_times[given], times, right=True) - 1
    return column[given][latest.clamp(min=0)]
