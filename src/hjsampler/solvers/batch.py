"""Simulates many models at once. A model is one subject under one value of the unknown parameters."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.schedule import BOLUS, CLEAR, NOTHING, RESET, RULE
from hjsampler.solvers.backward import BackwardStep, Paths, walk
from hjsampler.solvers.schemes import transition_for
from hjsampler.solvers.schemes.diffusion import DiffusionScheme
from hjsampler.solvers.schemes.exponential import ExponentialStep
from hjsampler.solvers.segment import ALL, Segment, Which
from hjsampler.solvers.timetable import Timetable


class Resolution(NamedTuple):
    """How finely models are solved.

    Attributes:
        step: The longest step of a `Transition` that needs one.
        precision: The level of one that controls its own error.
    """

    step: float = math.inf
    precision: int = 0


class Measured(NamedTuple):
    """What was measured at one stop. All is float64: the log density of a large count is a difference of large terms.

    Attributes:
        which: The models that have a row there.
        rows: Shape `(model,)`, on the host. Like the other parts it has one entry if all models share it.
        cells: Shape `(model, 1, column)`.
        t, values: Shape `(model, 1)`, for the likelihood.
    """

    which: Which
    rows: Tensor
    cells: Tensor
    t: Tensor
    values: dict[str, Tensor]


class Models:
    """States are `(model, particle, dim)`, in the dtype and on the device of `like`. One that explodes stays NaN.

    Args:
        subjects: Shape `(model,)`: each model's place in `table`.
        parameters: The unknown ones, `(model,)` each, on the host.
        recurring: Whether many such batches follow, so that a kernel repays its start however small this one is.

    Attributes:
        usual_steps: About how many steps a model takes, unless it is fast.
    """

    def __init__(
        self,
        table: Timetable,
        subjects: Tensor,
        parameters: Mapping[str, Tensor],
        like: Tensor,
        resolution: Resolution,
        recurring: bool = False,
    ) -> None:
        self.problem = problem = table.problem
        self.table, self.subjects, self.like, self.host_parameters = table, subjects, like, parameters
        self.route = route = table.route(subjects, parameters)
        if not problem.varied_process.takes_many_times and (route.times != route.times[:1]).any():
            raise InputError(
                "A process in Python gets one time for all its states, so the times of its events cannot depend on "
                "unknown parameters. If it does not read t, give its functions the attribute depends_on_time = False."
            )
        # Models of one subject share their stops, which then broadcast.
        own = subjects[:1] if bool((subjects == subjects[0]).all()) else subjects
        self.rows, self.ranks, self.slots = table.rows[own], table.ranks[own], table.slots[own]
        self._stop_times, device = table.times[own].to(like.device), like.device
        stated = table.schedule.values
        self._columns = {name: value.to(device) for name, value in stated.items() if value.ndim}
        self._cells = problem.data.values.to(device) if problem.data else like
        self.parameters = {name: value for name, value in stated.items() if not value.ndim}
        self.parameters |= {name: value[:, None].to(device) for name, value in parameters.items()}

        self._times, self._lengths = route.times.to(device), route.times.diff(dim=1)
        self._inputs, self._slopes = (
            {name: x.to(device) for name, x in each.items()} for each in (route.inputs, route.slopes)
        )
        self._inflow = None if route.inflow is None else route.inflow.to(device)
        self._has_action, self._has_length = (route.actions != NOTHING).any(0).tolist(), self._lengths.any(0).tolist()
        self._longest = torch.full((1, 1), resolution.step, dtype=torch.float64)
        self._resolution = resolution
        self.usual_steps = steps = route.times.shape[1] + (table.end - table.start) / resolution.step
        self.transition = transition_for(problem, like, math.inf if recurring else steps, resolution.precision)

    def __len__(self) -> int:
        return len(self.subjects)

    def part(self, chosen: Tensor) -> "Models":
        """The models with these indices."""
        parameters = {name: value[chosen] for name, value in self.host_parameters.items()}
        return Models(self.table, self.subjects[chosen], parameters, self.like, self._resolution, recurring=True)

    def stiff_part(self, chosen: Tensor) -> "Models":
        """`part`, on exponential steps alone."""
        part = self.part(chosen)
        part.transition = ExponentialStep(self.problem, self.like, math.inf)
        return part

    @cached_property
    def noise_dim(self) -> int:
        """The normals in a step of an SDE."""
        assert isinstance(self.transition, DiffusionScheme)
        return self.transition.normals_in(self._segment(slice(0, 1)))

    def c_settings(self) -> Tensor:
        """For a filter in C: the longest step, and then what the scheme reads as `own`, which all models share."""
        first = self._segment(slice(0, 1))
        longest = self._resolution.step if self.transition.needs_steps else math.inf
        return torch.cat(
            [torch.tensor([longest], dtype=torch.float64), self.transition.c_settings(self.like, first)[0]]
        )

    def start_distribution(self) -> torch.distributions.Distribution | None:
        """The prior of each model, if that depends on the parameters."""
        prior, typical = self.problem.stated_prior, self.problem.context.at(self.problem.start)
        if not isinstance(prior, ParametricPrior):
            return None
        inputs = {name: column[:, 0] for name, column in self.route.inputs.items()}
        # A start that reads nothing still needs a value that tells it the size of the batch.
        values = {**typical, **inputs, **self.host_parameters} or {"no name": torch.zeros((), dtype=torch.float64)}
        return prior.distribution({name: value.expand(len(self)) for name, value in values.items()})

    def starts(self, n: int) -> Tensor:
        """`n` draws of each model's prior."""
        if (law := self.start_distribution()) is not None:
            return self.stored(law.sample(torch.Size([n])).reshape(n, len(self), -1).transpose(0, 1))
        return self.stored(self.problem.draw_starts(len(self) * n).view(len(self), n, -1))

    def stored(self, y: Tensor) -> Tensor:
        """Inside the bounds, and coordinate by coordinate in memory, which is several times faster.

        A model whose events or breaks cannot be followed gets NaN.
        """
        y = y.to(self.like)
        if self.route.is_lost.any():
            y = y.masked_fill(self.route.is_lost.to(y.device)[:, None, None], torch.nan)
        return self.problem.confined(y.movedim(-1, 0).contiguous().movedim(0, -1))

    def measured(self, stop: int) -> Measured | None:
        rows = self.rows[:, stop]
        if not (rows >= 0).any():
            return None
        which = ALL if (rows >= 0).all() else (rows >= 0).nonzero()[:, 0]
        return self.measured_in(which, rows[which], stop)

    def measured_in(self, which: Which, rows: Tensor, stops: Tensor | int) -> Measured:
        """The `rows` that the models `which` measure at their `stops`."""
        values = {name: value[which] if value.ndim else value for name, value in self.parameters.items()}
        values |= {name: column[rows, None] for name, column in self._columns.items()}
        times = self._stop_times if which is ALL else self._stop_times.expand(len(self), -1)
        return Measured(which, rows, self._cells[rows, None], times[which, stops][:, None], values)

    def legs(self, stop: int) -> Iterator[Segment | int]:
        """The way to `stop` from the one before: segments, and between them the nodes at which events happen."""
        first, last = self.route.stop_nodes[max(stop - 1, 0)], self.route.stop_nodes[stop]
        cuts = [first, *(node for node in range(first + 1, last) if self._has_action[node]), last]
        for start, end in pairwise(cuts):
            moving = [node for node in range(start, end) if self._has_length[node]]
            if moving:
                yield self._segment(slice(moving[0], moving[-1] + 1))
            if end < last:
                yield end

    def _segment(self, nodes: slice) -> Segment:
        inputs, slopes = ({name: x[:, nodes] for name, x in each.items()} for each in (self._inputs, self._slopes))
        inflow = None if self._inflow is None else self._inflow[:, nodes]
        starts, ends = self._times[:, nodes], self._times[:, nodes.start + 1 : nodes.stop + 1]
        return Segment(starts, ends, self._lengths[:, nodes], self.parameters | inputs, slopes, inflow, self._longest)

    def advance(self, y: Tensor, stop: int) -> Tensor:
        """The states at `stop`, from those at the one before."""
        return self._along(y, self.legs(stop))

    def _along(self, y: Tensor, legs: Iterable[Segment | int]) -> Tensor:
        for leg in legs:
            y = self.transition.advance(y, leg) if isinstance(leg, Segment) else self.after_events(y, leg)
        return y

    def approach(self, y: Tensor, stop: int) -> tuple[Tensor, Segment | None]:
        """`advance`, but for its last step, which is returned too. There is none if no time passes before `stop`."""
        legs = list(self.legs(stop))
        if not (legs and isinstance(final := legs[-1], Segment)):
            return self._along(y, legs), None
        earlier = [final.part(intervals=slice(-1))] if final.lengths.shape[1] > 1 else []
        last = final.part(intervals=slice(-1, None))
        lengths = last.lengths.minimum(self.transition.longest_steps(y, final))
        cut = (last.ends - lengths.to(y.device)).maximum(last.starts)
        shortened = replace(last, starts=last.starts.expand_as(cut), ends=cut, lengths=last.lengths - lengths)
        return self._along(y, [*legs[:-1], *earlier, shortened]), last.between(cut, last.ends, lengths)

    def after_events(self, y: Tensor, node: int) -> Tensor:
        """The states after what happens to each model at a node of its route. They stop at any bound."""
        route, events, y = self.route, self.problem.events, y.clone()
        for action in set(route.actions[:, node].unique().tolist()) - {NOTHING}:
            is_hit = (route.actions[:, node] == action).to(y.device)[:, None, None]
            if action == BOLUS:
                doses = route.amounts.new_zeros(len(route.times), self.problem.dim)
                doses.scatter_(1, route.coordinates[:, node, None], route.amounts[:, node, None])
                y += doses.to(y)[:, None]
            elif action == CLEAR:  # Multiplying keeps a lost path lost.
                y = y * ~is_hit + self.starts(1) * is_hit
            elif action == RESET:
                y[..., torch.tensor(events.reset)] *= ~is_hit
            else:
                rule = events.rules[action - RULE]
                values = self.parameters | {name: x[:, node, None] for name, x in self._inputs.items()}
                new = rule.values(y, self._times[:, node, None], values)
                coordinates = torch.tensor(rule.coordinates)
                before, y = y, y.clone()  # autograd may still need the states that the rule read
                y[..., coordinates] = new.where(is_hit, before[..., coordinates])
        return self.problem.bounds.clamp(y) if self.problem.bounds else y

    def states(self, y: Tensor, first: int = 0) -> Iterator[tuple[int, Tensor]]:
        """Each stop from `first` on, with the states there, from `y` at `first`. Measurements play no part."""
        yield first, y
        for stop in self.table.stops_for(self.subjects)[first + 1 :]:
            y = self.advance(y, stop)
            yield stop, y

    def keep(self, stop: int, y: Tensor, owners: Tensor, out: Tensor) -> None:
        """Put the states `y` `(draw, dim)` of the models `owners` into `out` `(draw, time, dim)`, if `stop` is kept."""
        if len(self.slots) == 1:
            if (slot := int(self.slots[0, stop])) >= 0:
                out[:, slot] = y.to(out)
            return
        slots = self.slots[owners, stop]
        if len(draws := (slots >= 0).nonzero()[:, 0]):
            out[draws, slots[draws]] = y[draws].to(out)

    def traced(self, backward: BackwardStep[Any], owners: Tensor, out: Tensor) -> Paths:
        """Fill `out` as `keep` does, by a step that goes back over the stops. Returns the paths at the start."""
        way_back = walk(backward, Paths(self.like.new_zeros(len(owners), self.problem.dim)))
        for stop, paths in zip(backward.times, way_back, strict=True):
            self.keep(int(stop), paths.y, owners, out)
        return paths

    def paths(self, y: Tensor | None = None) -> Tensor:
        """One path `(model, time, dim)` of each model at the kept times, from `y` `(model, dim)` or from the prior."""
        paths, owners = self.like.new_empty(len(self), len(self.table.kept), self.problem.dim), torch.arange(len(self))
        for stop, states in self.states(self.starts(1) if y is None else self.stored(y[:, None])):
            self.keep(stop, states[:, 0], owners, paths)
        return paths
