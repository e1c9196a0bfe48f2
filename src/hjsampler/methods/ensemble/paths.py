"""Posterior paths from the ensemble score: one draw from a fitted mixture for each interval, backward.

A time inside an interval is drawn from a bridge, which leaves the states at the knots alone.
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.devices import halving, paths_that_fit
from hjsampler.methods.ensemble.bridges import bridges, drawn_given, first_states, suited_to
from hjsampler.methods.ensemble.proposal import ProposalScore
from hjsampler.methods.ensemble.score import EnsembleScore, FittedInterval
from hjsampler.model.spread import check_spread
from hjsampler.numerics import mean_and_covariance
from hjsampler.progress import progress_bar
from hjsampler.sampling import diffusion
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.starts import draw_starts
from hjsampler.sampling.weights import PathWeights
from hjsampler.solvers.backward import BackwardStep, Paths, walk
from hjsampler.solvers.step_control import float32_too_coarse

PATH_COPIES = 32  # of its state, that a path holds while it is regressed on up to three others


def draw_paths(score: EnsembleScore, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths `(observation, draw, time, dim)`. These have no density, so `reweight` runs the reversed SDE instead."""
    if query.reweight:
        return diffusion.draw_paths(ProposalScore(score.on(query.device)), query)
    query.refuse_steps("score=ensemble", "it draws each interval whole. Raise effort for more accuracy")
    problem, score = score.problem, score.on(query.device)
    if not query.y_obs.isnan().all():
        reference = score.draw_marginal(max(REFERENCE_DRAWS, 6 * problem.dim), query.t_obs)
        check_spread(problem, mean_and_covariance(reference)[1], query.t_obs)
        warn_if_unusual(reference, query, score.method)
    starts = draw_starts(score, query).flatten(0, 1)
    samples = torch.empty(len(starts), len(query.times), problem.dim, dtype=_precision(score, query))

    def fill(size: int) -> None:
        """Each batch fits its own bridges, so that only one of those is held at a time."""
        for y, out in zip(starts.split(size), samples.split(size), strict=True):
            _fill(out, score, query, problem.confined(y.to(query.device, torch.float64)))

    fitting = len(starts) if query.device.type == "cpu" else paths_that_fit(query.device, 8 * PATH_COPIES * problem.dim)
    halving(fill, min(fitting, len(starts)))
    return samples.unflatten(0, (len(query.y_obs), -1)), None


class _Move(NamedTuple):
    """One step back, from the time `later` to the time `earlier`, within the interval of this `number`.

    Attributes:
        inside: The kept times that lie inside the interval.
    """

    number: int
    interval: FittedInterval
    later: float
    earlier: float
    inside: list[float]


class MixtureStep(BackwardStep[_Move]):
    """Steps to each kept time and knot. On entering an interval a path draws its first state, and remembers that."""

    noise_dim = 0

    def __init__(self, score: EnsembleScore, query: Query) -> None:
        self.score, self.query, self.last = score, query, score.index(query.t_obs)
        self.first = max(score.index(math.nextafter(query.times[0], math.inf)), 0)
        if query.times[0] == query.t_obs:
            self.first = self.last + 1
        knots = [each.steps[0] for each in score.intervals[self.first : self.last + 1]]
        self.times = sorted({query.t_obs, *query.times, *knots}, reverse=True)
        self.intervals = self._moves()

    def _moves(self) -> Iterator[_Move]:
        score, times, t = self.score, self.query.times, self.query.t_obs
        for index in range(self.last, self.first - 1, -1):
            interval = score.intervals[index]
            # An observation need not agree with a measurement at the same time, around which the pairs were fitted.
            if index == self.last and (not self.query.y_obs.isnan().all() or t < interval.steps[-1]):
                interval = score.interval_until(t)
            start = interval.steps[0]
            inside = times[bisect.bisect_right(times, start) : bisect.bisect_left(times, t)]
            for time in reversed([start, *inside]):
                yield _Move(index, interval, t, time, inside)
                t = time

    def step(self, paths: Paths, move: _Move, normal: Tensor, generator: torch.Generator | None) -> Paths:
        score, interval = self.score, move.interval
        if paths.memory:
            (first,) = paths.memory
        else:
            suited = suited_to(score, move.number, interval, paths.y)
            first = first_states(score, suited, paths.y, move.later)
            self._bridges = bridges(score, move.number, suited, [*move.inside, move.later], paths.y)
        if move.earlier == interval.steps[0]:
            return Paths(first)
        given = torch.cat([interval.predictors(score.problem, paths.y, move.later, move.earlier), first], 1)
        return Paths(drawn_given(score, next(self._bridges), given), (first,))


def _fill(samples: Tensor, score: EnsembleScore, query: Query, y: Tensor) -> None:
    """Fills `samples` `(path, time, dim)`, from the states `y` at `t_obs`."""
    method, bounds = MixtureStep(score, query), score.problem.bounds
    slots = {t: slot for slot, t in enumerate(query.times)}
    with progress_bar(len(method.times), query.progress, desc="Sampling", unit=" times") as bar:
        for t, paths in zip(method.times, walk(method, Paths(y)), strict=True):
            if t in slots:
                samples[:, slots[t]] = bounds.clamp(paths.y.to(samples)) if bounds else paths.y
            bar.update()


def _precision(score: EnsembleScore, query: Query) -> torch.dtype:
    states = score.draw_marginal(256, query.t_obs)
    varying = states.std(0) > 0
    dtype = (
        torch.float64 if float32_too_coarse(states.abs().amax(0)[varying], states.std(0)[varying]) else torch.float32
    )
    query.check_memory(dtype.itemsize)
    return dtype
