"""Posterior paths of an SDE, whatever kind its score is."""

import torch
from torch import Tensor

from hjsampler.model.spread import check_spread
from hjsampler.numerics import mean_and_covariance
from hjsampler.sampling import weights
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.plan import from_one_state, pilot_for, plan
from hjsampler.sampling.query import Query
from hjsampler.sampling.reduction import LiftedRollout, reduction_of
from hjsampler.sampling.rollout import roll_out
from hjsampler.sampling.starts import draw_starts
from hjsampler.sampling.table import tabulated
from hjsampler.scores.base import Score


def draw_paths(score: Score, query: Query) -> tuple[Tensor, Tensor | None]:
    """Paths `(observation, draw, time, dim)` and, with `reweight`, their log weights."""
    problem = score.problem
    if query.reweight:
        weights.check_applies(problem)
    reference = score.draw_marginal(max(REFERENCE_DRAWS, 6 * problem.dim), query.t_obs)
    check_spread(problem, mean_and_covariance(reference)[1], query.t_obs)
    warn_if_unusual(reference, query)

    starts, log_weights = draw_starts(score, query), None
    last = problem.start if query.reweight else query.times[0]
    if last == query.t_obs:
        return starts[:, :, None].clone(), None
    # Euler's scheme is the paper's, on the whole state.
    reduction = None if query.solver == "euler" or query.reweight else reduction_of(score)
    stepped, firsts = (reduction.score, reduction.project(starts, query.t_obs)) if reduction else (score, starts)
    pilot = pilot_for(stepped, firsts, query, last)
    # Weights are sums of many large terms that nearly cancel.
    double = pilot.needs_double or query.reweight or (reduction and reduction.needs_double(starts, query.t_obs))
    like = torch.empty(0, dtype=torch.float64 if double else torch.float32, device=query.device)
    query.check_memory(like.element_size())

    rollout = tabulated(plan(stepped, query, pilot, like), firsts, like)
    if len(starts) == 1 and query.exact.all() and not query.reweight:
        rollout = from_one_state(rollout)
    if reduction:
        rollout = LiftedRollout(reduction, rollout, like)
    if query.reweight:
        starts, log_weights = weights.propose_starts(starts, query)
        rollout = weights.WeightedRollout(problem, rollout, like)
    return roll_out(rollout, starts, like, query.seed, query.progress, log_weights), log_weights
