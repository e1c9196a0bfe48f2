"""Posterior paths of an SDE, whatever kind its score is."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.model.features import EXACT_DATA, NO_NOISE
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.numerics import mean_and_covariance, seeded
from hjsampler.sampling import weights
from hjsampler.sampling.compiled import Compiled
from hjsampler.sampling.multistep import Multistep, eased, step_factors
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.reverse import EulerStep, HeunStep, intervals_along, reversed_coefficients
from hjsampler.sampling.rollout import roll_out
from hjsampler.sampling.starts import draw_starts
from hjsampler.sampling.table import tabulated
from hjsampler.solution import Score
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.simulate import REFLECTED_FACTOR
from hjsampler.solvers.step_control import MAX_STEPS, Pilot, even_grid, run_pilot
from hjsampler.summary import spread_indices

# Enough paths to judge each observation's spread to about 10%, at a cost that no run notices.
PILOT_PATHS, PILOT_OBSERVATIONS = 384, 8
# A field's network costs in proportion to its sites, so there the pilot has this many sites, in groups of 16 paths.
PILOT_SITES, MIN_GROUP = 4096, 16
FORWARD_MARGIN = 2  # a pilot run of the prior sees wider spreads than the posterior has, and so takes longer steps
# The built-in steps of the reversed SDE, each made as `kind(score, times, intervals, like)`, and how many of them
# replace one of Heun's: a first-order scheme needs more for the same error.
STEPS: dict[str, tuple[Callable[..., BackwardStep], float]] = {
    "heun": (HeunStep, 1),
    "multistep": (Multistep, 1),
    "euler": (EulerStep, 16),
    "kernel": (weights.KernelStep, 6),
    "girsanov": (weights.GirsanovStep, 4),
}


def draw_paths(score: Score, query: Query) -> tuple[Tensor, Tensor | weights.PathWeights | None]:
    """Paths `(observation, draw, time, dim)` of the reversed SDE and, with `reweight`, their log weights."""
    check_applies(score, query)
    return paths_from(score, checked_starts(score, query), query)


def check_applies(score: Score, query: Query) -> None:
    """Refuse what the reversed SDE cannot do."""
    problem = score.problem
    if EXACT_DATA in problem.complications or NO_NOISE in problem.complications:
        query.refuse_steps("a problem with eps: 0 or exact measurements", "the reversed SDE cannot follow those")
    if query.compile and problem.sde.state_dependent:
        raise InputError("compile=true cannot take a sigma that depends on the state: autograd finds its slope.")
    if query.reweight:
        weights.check_applies(problem)


def paths_from(
    score: Score, starts: Tensor, query: Query, double: bool = False
) -> tuple[Tensor, Tensor | weights.PathWeights | None]:
    """`draw_paths` from the states `(observation, draw, dim)` at `t_obs`. With `double`, always in float64."""
    problem = score.problem
    last = problem.start if query.reweight else query.times[0]
    if last == query.t_obs:
        return starts[:, :, None].to("cpu", copy=True), None
    pilot = pilot_for(score, starts, query, last)
    # Weights are sums of many large terms that nearly cancel.
    double = double or pilot.needs_double or query.reweight
    like = torch.empty(0, dtype=torch.float64 if double else torch.float32, device=query.device)
    query.check_memory(like.element_size())

    method, log_weights = plan(score, starts, query, pilot, like), None
    if query.reweight:
        starts, log_weights = weights.propose_starts(starts, query)
    method = Compiled(method, like.device) if query.compile else method
    paths = roll_out(method, Paths(starts, (), log_weights), query, like, problem.sde.noise_values)
    if paths.log_weights is not None and paths.parents is not None:
        return paths.y, weights.PathWeights(paths.log_weights, paths.parents)
    return paths.y, None


def checked_starts(score: Score, query: Query) -> Tensor:
    """The states `(observation, draw, dim)` at `t_obs`, after a warning if the model hardly ever goes there."""
    reference = score.draw_marginal(max(REFERENCE_DRAWS, 6 * score.problem.dim), query.t_obs)
    check_spread(score.problem, mean_and_covariance(reference)[1], query.t_obs)
    warn_if_unusual(reference, query, score.method)
    return draw_starts(score, query)


def _jumps(score: Score, first: float, last: float) -> list[float]:
    """The two ends, and between them the falling times at which the reversed drift may jump."""
    inner = {t for t in (*score.problem.edges, *score.problem.breaks) if last < t < first}
    return [first, *sorted(inner, reverse=True), last]


def _prior_spread(problem: Problem) -> Tensor:
    with seeded(0):
        draws = problem.prior.sample(PILOT_PATHS)
    return (draws - draws[0]).std(0)


def pilot_for(score: Score, starts: Tensor, query: Query, last: float) -> Pilot:
    """A pilot run back to `last` from a few of the observations, the most extreme among them."""
    problem, stops, firsts = score.problem, _jumps(score, query.t_obs, last), starts[:, 0].cpu()
    distance = ((firsts - firsts.mean(0)) / (firsts - firsts[0]).abs().amax(0).clamp(min=1e-300)).norm(dim=1)
    paths = min(max(PILOT_SITES // problem.dim, 2 * MIN_GROUP), PILOT_PATHS) if problem.process.shape else PILOT_PATHS
    groups = distance.argsort()[spread_indices(len(firsts), min(PILOT_OBSERVATIONS, paths // MIN_GROUP))]
    cloud = starts[groups[:, None], torch.arange(paths // len(groups)) % starts.shape[1]].cpu()
    singular = score.singular_start and last == problem.start
    # Only a time that is kept just after a known start needs the collapse toward it followed closely.
    pinned = singular and not any(last < t < last + 1e-3 * (query.t_obs - last) for t in query.times)
    try:
        return run_pilot(
            lambda t: reversed_coefficients(score, t, cloud),
            cloud,
            stops,
            singular_end=singular,
            end_spread=_prior_spread(problem) if pinned else math.inf,
            confine=problem.confined if problem.bounds else None,
        )
    except DivergenceError:
        if not query.reweight:
            raise
    # Weights discard paths that run away. Their bias is that of the model's own steps, so those are what to follow.
    forward = run_pilot(partial(problem.sde.at, like=cloud), problem.prior.sample(PILOT_PATHS)[None], stops[::-1])
    return replace(forward, times=forward.times[::-1], refinement=FORWARD_MARGIN * forward.refinement[::-1])


def plan(score: Score, starts: Tensor, query: Query, pilot: Pilot, like: Tensor) -> BackwardStep:
    """The steps from `t_obs` to the end of the pilot run, through every kept time, measurement and break."""
    problem, first, last = score.problem, pilot.times[0], pilot.times[-1]
    jumps = _jumps(score, first, last)
    stops, name = [*jumps, *query.times], query.solver
    if query.reweight:
        name = "kernel" if weights.has_transition_density(problem) else "girsanov"
    kind, factor = STEPS[name]
    if query.dt is None:
        times = pilot.grid(stops, query.steps, max(factor, REFLECTED_FACTOR * pilot.reflects))
    elif (first - last) / query.dt > MAX_STEPS:
        raise InputError(f"dt={query.dt:g} needs more than {MAX_STEPS:,} steps. Use a larger dt.")
    else:
        times = even_grid(first, last, query.dt, stops)
    if name == "heun" and not (query.steps or query.dt or problem.sde.state_dependent or problem.bounds):
        single = eased(pilot.grid(stops, None, step_factors(pilot, starts.shape[:2].numel())), jumps)
        # Evaluations of the drift: one a step and one a restart, against two a step.
        if len(single) + len(jumps) < 2 * len(times):
            times, kind = single, STEPS["multistep"][0]
    intervals = intervals_along(score, times, like)
    if name != "girsanov" and not query.compile:  # one never evaluates the whole drift, the other cannot branch
        trial = partial(HeunStep if query.reweight else kind, score, times, like=like)
        intervals = tabulated(intervals, trial, starts, like)
    return kind(score, times, intervals, like)
