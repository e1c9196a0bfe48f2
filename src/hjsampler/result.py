"""Posterior draws as plain data, which files and pictures are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.filters.residuals import one_step_residuals
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.summary import Summary, summarise

PER_OBSERVATION = (
    "samples",
    "y_obs",
    "ess",
    "log_evidence",
    "outside_support",
    "r_hat",
    "log_evidence_error",
    "impossible",
)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Equally weighted posterior paths, on the CPU.

    Attributes:
        samples: Shape `(observation, draw, time, dim)`; one draw is one path. Float32, or float64 where
            the states are too large against their spread for that.
        times: Shape `(time,)`, ascending.
        y_obs: Shape `(observation, dim)`, NaN where unobserved.
        obs_noise: Shape `(dim,)`.
        problem: None for a result that was read from a file.
        ess: With `reweight`, the effective share of the draws, `(observation,)`.
        log_evidence: The log density of what was observed, `(observation,)`: with `reweight`, or for data.
        outside_support: The share of draws whose start is outside a bounded prior, `(observation,)`.
        subjects: The label of each observation, for a table of many subjects.
        parameters: The draws `(observation, draw)` of each unknown parameter; draw `i` belongs to path `i`. Subjects
            share them, and `log_evidence` is then that of the whole table. With an amortized network each has its own.
        r_hat: Shape `(observation, parameter)`: 1 where independent runs agree.
        log_evidence_error: Its standard error, where unknowns were integrated out.
        impossible: The share of the unknowns' prior under which the paths explode, or the data cannot occur.
        doubts: The text of each warning about this answer's accuracy, from either stage.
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

    @classmethod
    def joined(cls, parts: Sequence[Self], **changes: Any) -> Self:
        """The observations of `parts`, one after another."""
        for name in PER_OBSERVATION:
            each = [getattr(part, name) for part in parts]
            changes.setdefault(name, None if any(value is None for value in each) else torch.cat(each))
        parameters = {name: torch.cat([part.parameters[name] for part in parts]) for name in parts[0].parameters}
        return replace(parts[0], parameters=parameters, **changes)

    def _with_data(self) -> tuple[Problem, Observations]:
        if self.problem is None or self.problem.data is None:
            raise InputError("This needs a posterior whose problem has data. One that was read from a file has none.")
        return self.problem, self.problem.data

    @torch_defaults()
    def predictive(self, seed: int = 0) -> Tensor:
        """Draws `(observation, draw, time, column)` of the measurements at the kept times, one for each path.

        Between the rows of the data, inputs and `noise_std` hold their last values. Times after the last row are
        forecasts.
        """
        with seeded(seed):
            return torch.stack([self.predictive_of(k) for k in range(len(self.samples))])

    def predictive_of(self, observation: int, draws: slice = slice(None), slots: Sequence[int] | None = None) -> Tensor:
        """`predictive` for one observation, at some of the kept times, from torch's global generator."""
        _, data = self._with_data()
        own = (data.subject_of_row == observation * bool(self.subjects)).nonzero()[:, 0]
        held = own[(torch.searchsorted(data.times[own], self.times, right=True) - 1).clamp(min=0)].tolist()
        slots = range(len(self.times)) if slots is None else slots
        return torch.stack([self._replicated(observation, draws, slot, held[slot]) for slot in slots], 1)

    def _replicated(self, observation: int, draws: slice, slot: int, row: int) -> Tensor:
        problem, _ = self._with_data()
        values = {name: value[row] if value.ndim else value for name, value in self._row_values.items()}
        values |= {name: value[observation, draws] for name, value in self.parameters.items()}
        y = self.samples[observation, draws, slot]
        return problem.likelihood.sample(y.double(), float(self.times[slot]), values).to(y.dtype)

    @cached_property
    def _row_values(self) -> dict[str, Tensor]:
        return self._with_data()[0].row_values()

    def replicated_data(self) -> tuple[Tensor, Tensor]:
        """The measured rows of the data whose times were kept, and draws `(draw, row, column)` of them."""
        problem, data = self._with_data()
        slots = torch.searchsorted(self.times, problem.row_times).clamp(max=len(self.times) - 1)
        rows = ((self.times[slots] == problem.row_times) & ~data.values.isnan().all(1)).nonzero()[:, 0]
        places = zip(data.subject_of_row[rows].tolist(), slots[rows].tolist(), rows.tolist(), strict=True)
        with seeded(0):
            each = [self._replicated(subject, slice(None), slot, row) for subject, slot, row in places]
        return rows, torch.stack(each, 1) if each else self.samples.new_zeros(
            self.samples.shape[1], 0, len(data.columns)
        )

    @torch_defaults()
    def residuals(self) -> Tensor:
        """One-step-ahead residuals `(row, column)` of the data, sorted by subject and time.

        They are independent standard normals if the model fits. Unknown parameters stand at their posterior medians.
        """
        problem, found = self._with_data()[0], []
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

    @torch_defaults()
    def summary(self, times: Sequence[float] | None = None) -> Summary:
        """The mean, sd and 5, 50 and 95% points at the kept times nearest to `times`; by default at all."""
        index = torch.arange(len(self.times))
        if times is not None:
            index = (
                (
                    self.times
                    - checks.shaped(self.problem.as_times(times, "times") if self.problem else times, "times", None)[
                        :, None
                    ]
                )
                .abs()
                .argmin(1)
                .unique()
            )
        return summarise(self.samples, self.times, self.names, index, self.subjects)

    def __repr__(self) -> str:
        return "Posterior({} observations x {:,} draws x {} times x {} coordinates)".format(*self.samples.shape)
