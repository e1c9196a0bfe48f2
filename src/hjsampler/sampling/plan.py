"""Lays out the steps of a backward rollout."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.sampling.multistep import MultistepRollout, eased, step_factors
from hjsampler.sampling.query import Query
from hjsampler.sampling.reverse import reversed_coefficients
from hjsampler.sampling.rollout import Rollout, Step
from hjsampler.scores.base import Score
from hjsampler.solvers.step_control import MAX_STEPS, Pilot, even_grid, run_pilot
from hjsampler.solvers.steppers import STEPPERS, euler
from hjsampler.summary import spread_indices

PILOT_PATHS = 384
PILOT_OBSERVATIONS = 8
# How many steps each first-order scheme takes for one of Heun's.
EULER_FACTOR = 16
WEIGHTED_FACTOR = 6


def _edges(score: Score, first: float, last: float) -> list[float]:
    return [first, *(edge for edge in reversed(score.problem.edges) if last < edge < first), last]


def pilot_for(score: Score, starts: Tensor, query: Query, last: float) -> Pilot:
    """A pilot run back to `last` from a few of the observations, the most extreme among them."""
    firsts = starts[:, 0]
    distance = ((firsts - firsts.mean(0)) / (firsts - firsts[0]).abs().amax(0).clamp(min=1e-300)).norm(dim=1)
    groups = distance.argsort()[spread_indices(len(firsts), PILOT_OBSERVATIONS)]
    cloud = starts[groups[:, None], torch.arange(PILOT_PATHS // len(groups)) % starts.shape[1]]
    singular = score.singular_start and last == score.problem.start
    # Only a time that is kept just after a known start needs the collapse toward it followed closely.
    pinned = singular and not any(last < t < last + 1e-3 * (query.t_obs - last) for t in query.times)
    return run_pilot(
        lambda t: reversed_coefficients(score, t, cloud),
        cloud,
        _edges(score, query.t_obs, last),
        singular_end=singular,
        end_spread=score.problem.prior.moments[1].diagonal().sqrt() if pinned else math.inf,
    )


def plan(score: Score, query: Query, pilot: Pilot, like: Tensor) -> Rollout:
    """The rollout from `t_obs` to the end of the pilot, through every kept time and measurement."""
    first, last = pilot.times[0], pilot.times[-1]
    edges = _edges(score, first, last)
    stops, kind = [*edges, *query.times], Rollout
    factor = WEIGHTED_FACTOR if query.reweight else EULER_FACTOR if query.solver == "euler" else 1
    if query.dt is None:
        times = pilot.grid(stops, query.steps, factor)
    elif (first - last) / query.dt > MAX_STEPS:
        raise InputError(f"dt={query.dt:g} needs more than {MAX_STEPS:,} steps. Use a larger dt.")
    else:
        times = even_grid(first, last, query.dt, stops)
    if factor == 1 and query.steps is None and query.dt is None and not score.problem.sde.state_dependent:
        factors = step_factors(pilot, len(query.y_obs) * query.num_samples)
        single = eased(pilot.grid(stops, None, factors), edges)
        # Evaluations of the drift: one a step and one a restart, against two a step.
        if len(single) + len(edges) < 2 * len(times):
            times, kind = single, MultistepRollout
    return kind(times, steps_along(score, times, query.solver, like), query.times)


def from_one_state(rollout: Rollout) -> Rollout:
    """`rollout` for paths that all leave the same state, where the drift is then evaluated once."""
    first, *rest = rollout.steps
    shared = replace(first.start, drift=lambda y: first.start.drift(y[:1]).expand_as(y))
    return type(rollout)(rollout.times, [replace(first, start=shared), *rest], list(rollout.slots))


def steps_along(score: Score, times: Sequence[float], solver: str, like: Tensor) -> list[Step]:
    """The steps through falling `times`, with all that depends on time alone worked out."""
    problem, steps = score.problem, list[Step]()
    for k, (t, s) in enumerate(pairwise(times)):
        if k == 0 or t in problem.measurements:
            # The score jumps at a measurement, and the way back lies before the jump.
            start = reversed_coefficients(score, math.nextafter(t, s), like)
        else:
            start = steps[-1].end
        if s == problem.start and score.singular_start:
            # No score exists there. With no noise, this step gives the posterior mean (Tweedie's formula).
            quiet = replace(start, noise=torch.zeros(problem.dim, start.noise_dim).to(like))
            steps.append(Step(euler, start if solver == "euler" else quiet, start, t - s))
        else:
            steps.append(Step(STEPPERS[solver], start, reversed_coefficients(score, s, like), t - s))
    return steps
