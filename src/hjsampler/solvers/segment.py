"""A stretch of time over which a batch of models is carried, and its steps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.model.problem import Problem

COUNT_SLACK = 1e-9  # an interval that holds a whole number of steps, up to rounding, gets no more than that

# Some models of a batch: their indices, or a slice for all.
Which = Tensor | slice
ALL = slice(None)


@dataclass(frozen=True)
class Segment:
    """Consecutive intervals of time, in each of which the process is smooth and no event happens.

    Each tensor is `(model, interval)`, with an axis of length 1 where it does not vary, or else 0-d. All are float64.

    Attributes:
        starts, ends: On the device of the states.
        lengths: On the host, where steps are counted.
        values: The parameters, and the inputs at the start of each interval.
        slopes: Of those inputs that change within an interval.
        inflow: Shape `(model, interval, dim)`: what infusions add to the drift.
        longest: On the host: the longest step that each model may take.
    """

    starts: Tensor
    ends: Tensor
    lengths: Tensor
    values: Mapping[str, Tensor]
    slopes: Mapping[str, Tensor] = field(default_factory=dict)
    inflow: Tensor | None = None
    longest: Tensor = field(default_factory=lambda: torch.full((1, 1), math.inf, dtype=torch.float64))

    def part(self, models: Which = ALL, intervals: Which = ALL) -> "Segment":
        """Some of its models and some of its intervals."""

        def cut(x: Tensor) -> Tensor:
            if x.ndim and len(x) > 1 and models is not ALL:
                x = x[models]
            return x[:, intervals] if x.ndim and x.shape[1] > 1 and intervals is not ALL else x

        values, slopes = ({name: cut(x) for name, x in each.items()} for each in (self.values, self.slopes))
        inflow = None if self.inflow is None else cut(self.inflow)
        return Segment(cut(self.starts), cut(self.ends), cut(self.lengths), values, slopes, inflow, cut(self.longest))

    def intervals(self) -> Iterator["Segment"]:
        """Each interval in turn, but those in which all models wait."""
        for k in (self.lengths > 0).any(0).nonzero()[:, 0].tolist():
            yield self.part(intervals=slice(k, k + 1))

    def between(self, starts: Tensor, ends: Tensor, lengths: Tensor) -> "Segment":
        """A piece of each interval."""
        return replace(self, starts=starts, ends=ends, lengths=lengths, values=self.values_at(starts))

    def values_at(self, t: Tensor, like: Tensor | None = None) -> dict[str, Tensor]:
        """The parameters and inputs at a time in each interval, in the dtype of `like`."""
        moved = {name: self.values[name] + slope * (t - self.starts) for name, slope in self.slopes.items()}
        values = {**self.values, **moved}
        return values if like is None else {name: x.to(like.dtype) if x.ndim else x for name, x in values.items()}

    @property
    def first(self) -> Tensor:
        """One float after the start. At a break itself a formula may have the value of either side."""
        return self.starts.nextafter(self.ends)

    @property
    def last(self) -> Tensor:
        return self.ends.nextafter(self.starts)

    @property
    def middle(self) -> Tensor:
        return (self.starts + self.ends) / 2

    def span(self, like: Tensor) -> Tensor:
        """The length of its one interval, as `(model, 1, 1)` in the dtype of `like`."""
        return (self.ends - self.starts).to(like.dtype)[..., None]

    def even_steps(self) -> Iterator[tuple[Which, Iterator["Segment"]]]:
        """Runs of steps, each with the models that take it. Each model cuts an interval into its own equal steps."""
        for interval in self.intervals():
            counts = interval._counts(interval.longest) * (interval.lengths > 0)
            for done, stop in pairwise([0, *counts[counts > 0].unique().long().tolist()]):
                is_active = counts[:, 0] > done
                which = ALL if is_active.all() else is_active.nonzero()[:, 0]
                yield which, interval.part(which)._steps(counts[which], range(done, stop))

    def steps_together(self, longest: Tensor) -> Iterator["Segment"]:
        """The same steps under the bound `longest`, each for all models. One that is through takes empty ones."""
        for interval in self.intervals():
            counts = interval._counts(longest)
            yield from interval._steps(counts, range(int(counts.max())))

    def _counts(self, longest: Tensor) -> Tensor:
        return (self.lengths / longest - COUNT_SLACK).ceil().clamp(min=1)

    def _steps(self, counts: Tensor, numbers: range) -> Iterator["Segment"]:
        if numbers.stop == 1 and bool((counts == 1).all()):
            yield self
            return
        placed, lengths = counts.to(self.starts.device), self.lengths / counts
        start = self.starts.lerp(self.ends, numbers.start / placed)
        for number in numbers:
            end = self.starts.lerp(self.ends, placed.clamp(max=number + 1) / placed)
            yield self.between(start, end, lengths * (counts > number))
            start = end


def segment_through(problem: Problem, times: Sequence[float], device: torch.device | str = "cpu") -> Segment:
    """The intervals between `times` for one series, with any unknown parameters at their medians."""
    nodes = torch.tensor([times], dtype=torch.float64)
    placed, inputs = nodes.to(device), (problem.context.at(nodes[:, :-1]), problem.context.slopes_at(nodes[:, :-1]))
    values, slopes = ({name: x.to(device) if x.ndim else x for name, x in each.items()} for each in inputs)
    return Segment(placed[:, :-1], placed[:, 1:], nodes.diff(dim=1), values, slopes)
