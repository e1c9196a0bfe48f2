"""One network for any series that is measured like an example."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.nn.backward import BackwardNetwork, Moment, SeriesSummary
from hjsampler.nn.base import NetworkSettings
from hjsampler.numerics import seeded
from hjsampler.scores.learned.backward import Knots, TransitionScore, Units
from hjsampler.scores.learned.design import Design
from hjsampler.scores.learned.series import joined


def lasting(problem: Problem, end: float, data: Observations | None) -> Problem:
    """The same model up to another `end`, with other data."""
    other = copy.copy(problem)
    other.end = end
    return other.with_data(data)


class AmortizedScore(TransitionScore):
    """The network reads the measurements too. `problem` holds the series at hand: the example's, or those `given`."""

    method = "amortized"

    def __init__(self, problem: Problem, settings: NetworkSettings, seed: int, units: Units, design: Design) -> None:
        self.problem = self.example = problem
        self.units, self.design, self.singular_start = units, design, bool((design.first_sd == 0).any())
        with seeded(seed):
            self.network = BackwardNetwork(settings, SeriesSummary(design.features), problem.dim).float()

    @property
    def stated_problem(self) -> Problem:
        return self.example

    def given(self, data: Observations | Sequence[Observations]) -> Self:
        """This network for other series. The span grows to hold the last measurement."""
        table, start, horizon = joined(self.example, data), self.design.start, self.design.horizon
        last = float(table.times.max())
        if last - horizon > 1e-9 * (horizon - start):
            raise InputError(
                f"A series is measured at t = {last:g}, but the network was trained up to t = {horizon:g}. "
                "Train with a larger amortize.length."
            )
        return self._for(lasting(self.example, max(self.example.end, last), table))

    def subject(self, index: int) -> Self:
        """This network for one of its series alone."""
        return self._for(self.problem.subject(index))

    def _for(self, problem: Problem) -> Self:
        other = self.with_network(self.network)
        other.problem = problem
        for name in ("knots", "table"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def table(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The knots `(series, knot)`, and the values and the noise `(series, knot, p)` of what was measured there."""
        data, end = self.problem.data, self.problem.end
        assert data is not None
        measured = ~data.values.isnan().all(1)
        series, times = data.subject_of_row[measured], self.problem.row_times[measured]
        counts = series.bincount(minlength=len(self.problem.subjects or "1")).tolist()
        each = [self.design.knots(part.numpy(), end, self.units.longest) for part in times.split(counts)]
        knots = torch.full((len(each), 1 + max(len(own) for own, _ in each)), torch.inf, dtype=torch.float64)
        for row, (own, _) in zip(knots, each, strict=True):
            row[: len(own)] = torch.from_numpy(own)
        places = series, torch.from_numpy(np.concatenate([place for _, place in each]))

        def spread(cells: Tensor) -> Tensor:
            return cells.new_full((*knots.shape, cells.shape[1]), torch.nan).index_put_(places, cells[measured])

        return knots, spread(data.values), None if data.noise_std is None else spread(data.noise_std)

    @cached_property
    def knots(self) -> Knots:
        return Knots(self.table[0], self.design.rows(*self.table, self.units.longest))

    def moment(self, knot: Tensor, elapsed: Tensor) -> Moment:
        """The network's own units serve, but for the first interval, which moves to them from those of the prior."""
        offset = (elapsed / self.units.longest).clamp(max=1).float()[:, None, None]
        left = (knot == 0)[:, None, None] * (1 - offset.sqrt()).square()
        mean, sd = self.design.first_mean.to(offset), self.design.first_sd.to(offset)
        return Moment(offset, left * mean, (1 - left + left * sd.square()).sqrt())

    def draw_states(self, n: int, t: float) -> Tensor:
        """Float64 draws `(series, n, dim)` of `Y_t`, given the measurements of each series up to and at `t`."""
        mixture = self.marginal(t)
        return self.problem.confined(self.units.natural(mixture.sample((len(mixture.shift), n))))

    def draw_marginal(self, n: int, t: float) -> Tensor:
        return self.draw_states(n, t)[0]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "design": self.design.state()}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Self:
        units, design = Units.restore(state["units"], problem.dim), Design.restore(state["design"])
        return cls(problem, NetworkSettings(**state["network"]), 0, units, design).loaded(state)
