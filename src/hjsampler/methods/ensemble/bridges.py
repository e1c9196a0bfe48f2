"""The states at the start of an interval and inside it, given those at its end.

A bridge is a mixture of regressions of a state on the interval's first state and on the next kept one. It is fitted
to new particles. Data can call for a passage that few of those make, such as a change of wells, and a regression on
all of them would then be far off. So it is fitted to the particles that end near the posterior's paths. That leaves
the law between two given ends as it is.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hjsampler.devices import pool_values
from hjsampler.filters.em import Groups, fit_mixture, mixture_of_groups
from hjsampler.filters.mixture import Mixture
from hjsampler.filters.updates import MAX_ZOOMED_DIM, Update
from hjsampler.methods.ensemble.score import EnsembleScore, FittedInterval, limits_around_drift
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, resample

BLOCK_VALUES = 2**22  # in the paths that are drawn at once
REDRAWS = 20  # of a start outside the prior's support; each leaves at most about half of those
# Each of this many posterior paths picks the particles that end within this many of their sds in each coordinate, over
# which a regression holds. Where those are few, it picks the nearest of this share.
ANCHORS, NEAR_SDS, NEAR_SHARE = 128, 0.5, 0.025
RANKED = 1000  # draws from which such a share is judged
# An interval is fitted anew if this share of the posterior's paths ends where it had only this share of its particles.
MOVED_SHARE, TAIL_SHARE = 0.25, 0.03
USUAL_SHARE = 0.5  # If the picks leave so many particles in effect, the passage is usual, and a rough fit will do.
GROUPED_SHARE = 0.4  # of the particles: as many picks are enough to find the components, which is the costly part


def drawn_given(score: EnsembleScore, mixture: Mixture, given: Tensor) -> Tensor:
    """States `(n, dim)`, the last columns of `mixture`, from its other columns `given`."""
    blocks = given.split(BLOCK_VALUES // given.shape[1])
    return score.problem.confined(torch.cat([mixture.rest_given(block) for block in blocks]))


def first_states(score: EnsembleScore, interval: FittedInterval, y: Tensor, t: float) -> Tensor:
    """The states at the start of `interval`, given `y` at its end `t`. The very start is cut to the prior's support."""
    problem, start = score.problem, interval.steps[0]
    given = interval.predictors(problem, y, t, start)
    first, rows = drawn_given(score, interval.pairs, given), torch.arange(len(y), device=y.device)
    for _ in range(REDRAWS * (start == problem.start)):
        inside = problem.prior.in_support(first[rows].cpu())
        if inside is None or inside.all():
            break
        rows = rows[~inside.to(y.device)]
        first[rows] = drawn_given(score, interval.pairs, given[rows])
    return first


def _log_nearness(simulated: Tensor, anchors: Tensor) -> Tensor:
    """For each of the states `simulated` `(n, dim)`, the log of how many `anchors` have it among their nearest."""
    mean, unit = simulated.mean(0), simulated.std(0).reciprocal().nan_to_num(posinf=0.0)
    aims, points = (((x - mean) * unit).float() for x in (anchors, simulated))
    # Squared distances, less the anchor's own square: one product of matrices, with no root to take.
    distances = torch.addmm(points.square().sum(1), aims, points.T, alpha=-2)
    some, least = distances[:, :RANKED], NEAR_SDS**2 * simulated.shape[1] - aims.square().sum(1, keepdim=True)
    radii = some.kthvalue(math.ceil(NEAR_SHARE * some.shape[1]), keepdim=True).values
    return distances.le_(radii.maximum(least)).sum(0).double().log()


def _is_local(problem: Problem) -> bool:
    """A linear regression is the same wherever it is fitted, and in many dimensions no particle is near."""
    return problem.dim <= MAX_ZOOMED_DIM and not (problem.process.is_affine and not problem.bounds)


def suited_to(score: EnsembleScore, index: int, interval: FittedInterval, ends: Tensor) -> FittedInterval:
    """`interval`, fitted anew near the posterior's states `ends` if later data have moved those into its tails.

    An interval that ends in a measurement was fitted around that already.
    """
    problem, end = score.problem, interval.steps[-1]
    if not _is_local(problem) or end in problem.measurements:
        return interval
    aims, law = ends[torch.randint(len(ends), (RANKED,), device=ends.device)], interval.pairs.first(problem.dim)
    low = law.chart_log_prob(law.chart_sample(RANKED)).kthvalue(round(TAIL_SHARE * RANKED)).values
    if (law.chart_log_prob(law.chart.to_chart(aims)) < low).double().mean() < MOVED_SHARE:
        return interval
    first = score.particles_before(index, score.particles)
    (last,) = score.simulated(index, first, [end])
    return score.fitted(interval.steps, Update(torch.cat([last, first], 1), _log_nearness(last, aims[:ANCHORS]), 0.0))


def bridges(
    score: EnsembleScore, index: int, interval: FittedInterval, times: list[float], ends: Tensor
) -> Iterator[Mixture]:
    """For each of rising `times` but the last, backward: the mixture of (next state, first state, this state).

    Args:
        ends: The posterior's states `(path, dim)` at the last of `times`.
    """
    problem, dim, end = score.problem, score.problem.dim, times[-1]
    n = max(score.particles // 2, 50 * dim)
    most = max(pool_values(score.device) // (n * dim), 2)
    for stop in range(len(times) - 1, 0, -most):
        some = times[max(stop - most, 0) : stop + 1]
        if _is_local(problem):
            aims = ends[torch.randint(len(ends), (n,), device=ends.device)]
            first = first_states(score, interval, aims, end)
        else:
            first = problem.confined(interval.pairs.sample(n)[:, -dim:])
        states = score.simulated(index, first, sorted({*some, end}))
        both_ends = torch.cat([interval.predictors(problem, states[-1], end, interval.steps[0]), first], 1)
        if _is_local(problem):
            log_weights = _log_nearness(states[-1], aims[:ANCHORS])
            columns = torch.cat([both_ends, states[(len(some) - 1) // 2]], 1)
            few = max(int(GROUPED_SHARE * n), RANKED)
            limits = limits_around_drift(problem, columns)
            is_usual = bool(effective_size(log_weights) > USUAL_SHARE * n)
            fitted = fit_mixture(columns[:few], score.components, log_weights[:few], limits, is_rough=is_usual)
            rows = resample(log_weights, n)
            groups = Groups.of(fitted.components_of(columns.index_select(0, rows)), rows)
        else:
            groups = Groups.of(interval.pairs.components_of(both_ends))
        for k in reversed(range(len(some) - 1)):
            following = interval.predictors(problem, states[k + 1], some[k + 1], some[k])
            triples = torch.cat([following, first, states[k]], 1)
            yield mixture_of_groups(triples, groups, limits_around_drift(problem, triples))
