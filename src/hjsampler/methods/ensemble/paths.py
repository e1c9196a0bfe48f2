"""Posterior paths from the ensemble score: one draw from a fitted mixture for each interval, backward.

A time inside an interval is drawn from a bridge: the regression of that state on the interval's first state and
on the next kept one, in each component. It is fitted to new particles, and leaves the states at the knots alone.
"""

import bisect
import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.devices import halving, paths_that_fit, pool_values
from hjsampler.filters.em import mixture_of_groups
from hjsampler.filters.mixture import Mixture
from hjsampler.methods.ensemble.proposal import ProposalScore
from hjsampler.methods.ensemble.score import EnsembleScore, FittedInterval, limits_around_drift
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
BLOCK_VALUES = 2**22  # in the paths that are drawn at once
REDRAWS = 20  # of a start outside the prior's support; each leaves at most about half of those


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
        bridge: The mixture for a time inside the interval; None for the step to its start.
    """

    number: int
    interval: FittedInterval
    later: float
    earlier: float
    bridge: Mixture | None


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
            between = times[bisect.bisect_right(times, start) : bisect.bisect_left(times, t)]
            for time, bridge in chain(_bridges(score, index, interval, [*between, t]), [(start, None)]):
                yield _Move(index, interval, t, time, bridge)
                t = time

    def step(self, paths: Paths, move: _Move, normal: Tensor, generator: torch.Generator | None) -> Paths:
        score, interval = self.score, move.interval
        if paths.memory:
            (first,) = paths.memory
        else:
            given = interval.predictors(score.problem, paths.y, move.later, interval.steps[0])
            first = _earlier(score, interval.pairs, given, move.number == 0)
        if move.bridge is None:
            return Paths(first)
        given = torch.cat([interval.predictors(score.problem, paths.y, move.later, move.earlier), first], 1)
        return Paths(_drawn(score, move.bridge, given), (first,))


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


def _drawn(score: EnsembleScore, mixture: Mixture, given: Tensor) -> Tensor:
    blocks = given.split(BLOCK_VALUES // given.shape[1])
    return score.problem.confined(torch.cat([mixture.rest_given(block) for block in blocks]))


def _earlier(score: EnsembleScore, pairs: Mixture, y: Tensor, at_start: bool) -> Tensor:
    """The states at the start of an interval. At the very start, the mixture is cut to the prior's support."""
    earlier, rows = _drawn(score, pairs, y), torch.arange(len(y), device=y.device)
    for _ in range(REDRAWS * at_start):
        inside = score.problem.prior.in_support(earlier[rows].cpu())
        if inside is None or inside.all():
            break
        rows = rows[~inside.to(y.device)]
        earlier[rows] = _drawn(score, pairs, y[rows])
    return earlier


def _bridges(
    score: EnsembleScore, index: int, interval: FittedInterval, times: list[float]
) -> Iterator[tuple[float, Mixture]]:
    """For each of rising `times` but the last, backward: the mixture of (next state, first state, this state)."""
    problem, dim, pairs = score.problem, score.problem.dim, interval.pairs
    n = max(score.particles // 2, 50 * dim)
    most = max(pool_values(score.device) // (n * dim), 2)
    for stop in range(len(times) - 1, 0, -most):
        some = times[max(stop - most, 0) : stop + 1]
        first = problem.confined(pairs.sample(n)[:, -dim:])
        states = score.simulated(index, first, sorted({*some, times[-1]}))
        last = interval.predictors(problem, states[-1], times[-1], interval.steps[0])
        groups = pairs.components_of(torch.cat([last, first], 1))
        for k in reversed(range(len(some) - 1)):
            triples = torch.cat(
                [interval.predictors(problem, states[k + 1], some[k + 1], some[k]), first, states[k]], 1
            )
            yield some[k], mixture_of_groups(triples, groups, limits_around_drift(problem, triples))
