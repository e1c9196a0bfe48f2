"""One network for any series that is measured like an example, and for any parameters that their priors allow."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.inputs import Inputs, input_table
from hjsampler.methods.amortized.parameters import EPS, ParameterScales
from hjsampler.methods.amortized.population import Population, typical
from hjsampler.methods.amortized.series import joined
from hjsampler.methods.transitions.design import Design
from hjsampler.methods.transitions.score import Knots, TransitionScore, Units
from hjsampler.model.observations import Observations
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.problem import Problem
from hjsampler.nn.backward import BackwardNetwork, Moment, SeriesSummary
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.mixture import NetworkMixture
from hjsampler.numerics import seeded
from hjsampler.solution import Solution

CHUNK = 16_384  # draws that go through the network at once, so that a layer's values stay in the cache


class KnotRows(NamedTuple):
    """Series at their knots.

    Attributes:
        times: Shape `(series, knot)`, padded with infinity.
        values, noise: Shape `(series, knot, p)`, NaN where nothing was measured.
        inputs: Shape `(series, knot, input)`: those that hold from the knot on.
    """

    times: Tensor
    values: Tensor
    noise: Tensor | None
    inputs: Tensor

    def at(self, knots: list[int]) -> "KnotRows":
        """A copy that holds these knots."""
        noise = None if self.noise is None else self.noise[:, knots]
        return KnotRows(self.times[:, knots], self.values[:, knots], noise, self.inputs[:, knots])


class AmortizedScore(TransitionScore):
    """The network reads the measurements and the parameters too.

    Attributes:
        example: The problem of the training.
        problem: The question at hand: with the series that were `given`, and without the parameters that were fixed.
        simulated: Whether those series came from the model itself, so that there is no need to check them.
    """

    method = "amortized"
    simulated = False

    def __init__(
        self,
        problem: Problem,
        settings: NetworkSettings,
        seed: int,
        units: Units,
        design: Design,
        scales: ParameterScales,
    ) -> None:
        self.problem = self.example = problem
        self.units, self.design, self.singular_start = units, design, bool((design.first_sd == 0).any())
        self.scales, self.inputs = scales, Inputs(problem, design.coverage.inputs)
        with seeded(seed):
            seen = slice(2, 2 + len(design.mean))
            summary = SeriesSummary(design.features + len(self.inputs), seen, bool(problem.parameters))
            noisy = not problem.process.is_deterministic
            self.network = BackwardNetwork(settings, summary, problem.dim, len(scales), noisy).float()

    @property
    def stated_problem(self) -> Problem:
        return self.example

    def population(self, end: float | None = None) -> Population:
        """The model up to `end`; by default, as far as the training went."""
        return Population(typical(self.example, self.inputs, end or self.design.horizon), self.inputs, self.design.step)

    def admitted(self, data: Observations | Sequence[Observations]) -> Observations:
        """One table of the series, if they are of the kind that the network was trained for."""
        table = joined(self.example, data)
        self.inputs.check(input_table(table, self.inputs.names))
        return table

    def given(self, data: Observations | Sequence[Observations]) -> Self:
        """This network for other series. The span grows to hold the last measurement."""
        table = self.admitted(data)
        last = float(table.times[~table.values.isnan().all(1)].max())
        self.check_reach(last)
        return self._for(self.problem.until(max(self.example.end, last)).with_data(table))

    def check_reach(self, t: float) -> None:
        if t - self.design.horizon > 1e-9 * (self.design.horizon - self.design.start):
            raise InputError(
                f"t = {t:g} is beyond the training, which went up to t = {self.design.horizon:g}. "
                + ("Train with a larger amortize.length." if self.example.data else "Train with a longer t_span.")
            )

    def reaching(self, t: float) -> Self:
        if t <= self.problem.end + 2e-7 * abs(t):  # which may be float32's rounding of the end
            return self
        self.check_reach(t)
        return self._for(self.problem.until(t))

    def at_parameters(self, values: Any) -> Solution:
        if not (isinstance(values, Mapping) and values):
            return super().at_parameters(values)
        values, eps = dict(values), None
        if self.problem.process.eps_range and "eps" not in self.problem.parameters:
            eps = values.pop("eps", None)
        for name, value in values.items():
            if name in self.problem.known:
                raise InputError(
                    f"parameters.{name} is fixed already. Only one that had a prior in training can be set."
                )
            if name not in self.problem.parameters:
                raise unknown("parameter", name, self.problem.parameters)
            if others := sorted(getattr(self.problem.parameters[name], "needs", set()) - values.keys()):
                raise InputError(f"The prior of {name!r} holds {', '.join(others)}. Fix those too, or none.")
            self.scales.check(name, checks.number(value, f"parameters.{name}"))
        other = copy.copy(self)
        other.problem = self.problem.with_parameters(values)
        return other if eps is None else other.at_eps(eps)

    def _for(self, problem: Problem) -> Self:
        other = self.with_network(self.network)
        other.problem = problem
        for name in ("knots", "table"):
            vars(other).pop(name, None)
        return other

    def tabulated(self, data: Observations | None, end: float, start: float | None = None) -> KnotRows:
        """The series of `data` up to `end`. The first knot is at `start`; by default, that of the span."""
        design, longest = self.design, self.units.longest
        if start is not None:
            design = replace(design, start=start, breaks=[t for t in design.breaks if t > start])
        if data is None:
            times = torch.from_numpy(np.append(design.knots(np.zeros(0), end, longest)[0], np.inf))[None]
            return KnotRows(times, times.new_zeros(*times.shape, 0), None, times.new_zeros(*times.shape, 0))
        # With inputs every row is a knot, since they may change there.
        inputs, measured = input_table(data, self.inputs.names), ~data.values.isnan().all(1)
        rows = (measured | (bool(self.inputs) & (data.times >= design.start) & (data.times < end))).nonzero()[:, 0]
        series, count = data.subject_of_row[rows], len(data.subjects or "1")
        parts = data.times[rows].clamp(design.start, end).split(series.bincount(minlength=count).tolist())
        each = [design.knots(part.numpy(), end, longest) for part in parts]
        times = torch.full((count, 1 + max(len(own) for own, _ in each)), torch.inf, dtype=torch.float64)
        for row, (own, _) in zip(times, each, strict=True):
            row[: len(own)] = torch.from_numpy(own)
        places = series, torch.from_numpy(np.concatenate([place for _, place in each]))

        def spread(cells: Tensor) -> Tensor:
            return cells.new_full((*times.shape, cells.shape[1]), torch.nan).index_put_(places, cells[rows])

        held = torch.full(times.shape, -1).index_put_(places, rows).cummax(1).values
        earlier = data.subject_of_row[data.times < design.start].bincount(minlength=count)
        first = torch.searchsorted(data.subject_of_row, torch.arange(count)) + (earlier - 1).clamp(min=0)
        noise = None if data.noise_std is None else spread(data.noise_std)
        return KnotRows(times, spread(data.values), noise, inputs[held.maximum(first[:, None])])

    def rows(self, table: KnotRows) -> Tensor:
        """What the network reads at the knots, `(series, knot, features)`."""
        return torch.cat([self.design.rows(*table[:3], self.units.longest), self.inputs.features(table.inputs)], -1)

    @cached_property
    def table(self) -> KnotRows:
        return self.tabulated(self.problem.data, self.problem.end)

    @cached_property
    def knots(self) -> Knots:
        return Knots(self.table.times, self.rows(self.table))

    def moment(self, knot: Tensor, elapsed: Tensor) -> Moment:
        """The network's own units serve, but for the first interval, which moves to them from those of the prior."""
        offset = (elapsed / self.units.longest).clamp(max=1).float()[:, None, None]
        left = (knot == 0)[:, None, None] * (1 - offset.sqrt()).square()
        mean, sd = self.design.first_mean.to(offset), self.design.first_sd.to(offset)
        return Moment(offset, left * mean, (1 - left + left * sd.square()).sqrt())

    def from_priors(self, n: int) -> dict[str, Tensor]:
        """Draws `(n,)` of all parameters before any measurement. Those that were fixed keep their value."""
        return draw_parameters(self.scales.priors, n, self.fixed_values())

    def fixed_values(self) -> dict[str, Tensor]:
        problem = self.problem
        values = problem.known | ({} if problem.process.eps_range else {EPS: problem.sde.eps})
        return {name: torch.tensor(values[name], dtype=torch.float64) for name in self.scales.priors if name in values}

    def fixed(self) -> tuple[Tensor, Tensor]:
        """The standardised parameters `(1, 1, parameter)`, and 1 for each that is fixed. The others mean nothing."""
        values = self.fixed_values()
        z = self.scales.standard(self.scales.values(torch.zeros(len(self.scales))) | values)
        return z[None, None], torch.tensor([[[float(name in values) for name in self.scales.priors]]])

    def fixed_features(self) -> Tensor | None:
        return self.scales.features(self.fixed()[0]) if self.scales else None

    def parameter_law(self, summary: Tensor) -> NetworkMixture:
        """The posterior of the standardised parameters for the summaries `(series, 1, size)`."""
        z, fixed = self.fixed()
        return self.network.posterior(summary, self.scales.inside(z), fixed)._replace(shift=z * fixed)

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """The parameters that `z` `(..., parameter)` stands for."""
        return self.scales.values(z) | {name: x.expand(z.shape[:-1]) for name, x in self.fixed_values().items()}

    def draw_standard(self, summary: Tensor, n: int) -> Tensor:
        """Standardised parameters `(series, n, parameter)`, or `(1, 1, parameter)` if none is unknown."""
        if self.problem.parameters:
            return self.parameter_law(summary).sample((len(summary), n))
        return self.fixed()[0] if self.scales else torch.zeros(1, 1, 0)

    def draw_current(self, summary: Tensor, now: Moment, n: int) -> tuple[Tensor, Tensor]:
        """Standardised parameters `(series, n, parameter)`, and with each a float64 state `(series, n, dim)`."""
        parts = []
        for own, *moment in zip(*(part.split(max(CHUNK // n, 1)) for part in (summary, *now)), strict=True):
            z = self.draw_standard(own, n)
            law = self.network.marginal(own, Moment(*moment), self.scales.features(z) if self.scales else None)
            states = self.problem.confined(self.units.natural(law.sample((len(own), n))))
            parts.append((z.expand(len(own), n, -1), states))
        return torch.cat([z for z, _ in parts]), torch.cat([y for _, y in parts])

    def draw_marginal(self, n: int, t: float) -> Tensor:
        return self.draw_current(*self.latest(t), n)[1][0]

    def state(self) -> dict[str, Any]:
        own = {"design": self.design.state(), "parameters": self.scales.table.tolist()}
        return {**super().state(), **own, "columns": self.example.data and list(self.example.data.columns)}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Any:
        if "field" in state:
            return FieldScore.restore(problem, state)
        if problem.data and (columns := tuple(map(str, state["columns"]))) != problem.data.columns:
            # A saved problem does not name the columns that a matrix measures, and new series are checked by name.
            if len(columns) != len(problem.data.columns):
                raise ValueError("its columns do not fit its data")
            data = copy.copy(problem.data)
            data.columns = columns
            problem = problem.with_data(data)
        units, design = Units.restore(state["units"], problem.dim), Design.restore(state["design"])
        scales = ParameterScales(problem, state["parameters"] if any(state["parameters"]) else None)
        return cls(problem, NetworkSettings(**state["network"]), 0, units, design, scales).loaded(state)
