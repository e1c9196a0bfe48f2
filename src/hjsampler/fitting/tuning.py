"""Chooses the steps with which an `Evidence` is computed, and tunes it as a fit goes on."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.filters.batch_particle import ParticleFilter
from hjsampler.filters.loop import run_filter
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.filter_choice import choose_particles
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models
from hjsampler.solvers.simulate import forward_factor, prior_starts, telling_subjects
from hjsampler.solvers.step_control import run_pilot
from hjsampler.solvers.stiffness import stiff_step

MAX_STEPS, MAX_STEPS_IN_GAP = 2**15, 64  # over the whole span, or else for each round. With more, a fit takes hours.
# The pilot sees no more of a long series than this. A check of the steps on all the data follows.
PILOT_ROUNDS = 100
# The share of the default steps that is taken. Those suit a million draws, and not a few thousand.
STEP_DENSITY = 0.45
PARTICLES, CLOUDS, PATHS = 256, 8, 48  # of the trial filter; the times at which the pilot starts; its paths at each
# The steps of a Kalman or a Gaussian filter are halved until that changes the log likelihood of nine candidates in ten
# by less than this. One that is an approximation anyway may err more.
STEP_TOLERANCE, APPROXIMATE_TOLERANCE = 0.02, 0.2
SPARING_TOLERANCE, SPARING_CANDIDATES = 0.05, 8  # in the log likelihood: half of what the fit's own check allows
TRIED_CANDIDATES = 64  # enough to place the worst tenth
RETRIED = 48  # impossible candidates that get a second chance on finer steps
MAX_LOST_SHARE = 0.002  # of the likelihood, in candidates that the steps make explode: a cut 3 sds out


def tune(evidence: Evidence, u: Tensor, rounds: int, effort: float) -> bool:
    """Take the steps and the particles that the candidates `u` need over `rounds`. Returns whether any changed."""
    before = evidence.steps, evidence.particles
    choose_steps(evidence, u, rounds, effort)
    if evidence.steps and evidence.kind in ("kalman", "gaussian"):
        _halve_steps(evidence, u[torch.randperm(len(u))[:TRIED_CANDIDATES]], rounds)
    if evidence.kind == "particle" and u.shape[1]:
        choose_particles(evidence, u, rounds, effort)
    return before != (evidence.steps, evidence.particles)


def _most_steps(evidence: Evidence) -> int:
    return max(MAX_STEPS, MAX_STEPS_IN_GAP * evidence.rounds, evidence.least_steps)


def stabilise(evidence: Evidence, u: Tensor, log_likelihoods: Tensor) -> bool:
    """Double the steps if some of the candidates `u` are impossible only because they are too stiff for them."""
    lost, before = u[log_likelihoods == -math.inf], evidence.steps
    if not (_has_pilot(evidence) and len(lost) and before < _most_steps(evidence)):
        return False
    evidence.steps = 4 * before
    revived = evidence(lost[:RETRIED]).sum(1).logsumexp(0) + math.log(max(len(lost) / RETRIED, 1))
    is_unstable = bool(revived > log_likelihoods.logsumexp(0) + math.log(MAX_LOST_SHARE))
    evidence.steps = before
    if is_unstable:
        evidence.steps = evidence.least_steps = 2 * before
    return is_unstable


def _has_pilot(evidence: Evidence) -> bool:
    return evidence.kind == "particle" and evidence.is_diffusion and evidence.steps > 0


def choose_steps(evidence: Evidence, u: Tensor, rounds: int, effort: float) -> None:
    """The steps that the median of the candidates `u` needs. If those are far more, the trial is repeated on them.

    A candidate or a subject whose drift is faster shortens its own steps, and `fitting.checks` tests the outcome.
    """
    if not _has_pilot(evidence):
        return
    median, problem, before = u.median(0).values[None], evidence.problem, 0
    with suppress(HJError):  # under this candidate the paths may explode
        typical = problem.with_parameters(evidence.unknowns.parameters(median))
        while evidence.steps > 4 * before:
            before, steps = evidence.steps, 0
            for subject in telling_subjects(problem):
                models = evidence.models(evidence.table, torch.tensor([subject]), median)
                steps = max(steps, _steps_needed(typical.subject(subject), models, rounds, effort))
            if not before / 2 < steps < 1.25 * before:
                evidence.steps = min(max(steps, evidence.least_steps), _most_steps(evidence))


def spare_steps(evidence: Evidence, u: Tensor) -> None:
    """For a long series, take the fewest steps on which a Gaussian filter finds the evidence of the pilot's.

    The pilot follows single paths. The law of the paths, which is all that matters, is often right on far fewer steps,
    and so many rows test it well.
    """
    if evidence.rounds <= PILOT_ROUNDS or not (evidence.can_be_guided and evidence.steps > evidence.least_steps):
        return
    rough, u = evidence.approximated(evidence.scales), u[torch.randperm(len(u))[:SPARING_CANDIDATES]]
    reference, rough.steps = rough.totals(u).sum(0), evidence.least_steps
    while rough.steps < evidence.steps:
        if (rough.totals(u).sum(0) - reference).abs().mean() < SPARING_TOLERANCE:
            evidence.steps = rough.steps
        rough.steps *= 2


def _steps_needed(typical: Problem, models: Models, rounds: int, effort: float) -> int:
    """Over the whole span. `typical` is the one subject that `models` holds, under the same parameters.

    Where the process does not change in time, one short pilot run serves all gaps between measurements. It starts
    from the filter at several times, so it meets the states that matter, and judges errors by the filter's spread.
    A pilot knows no events, so after those too the filter must show it the states.
    """
    span, starts = typical.end - typical.start, prior_starts(typical, PARTICLES)
    if step := stiff_step(typical):
        return math.ceil(span / step * max(effort, 1) ** 0.25)
    is_autonomous = not (typical.breaks or typical.varies_smoothly)
    reach = span if len(typical.breaks) <= PILOT_ROUNDS else typical.breaks[PILOT_ROUNDS] - typical.start
    trials = [] if typical.data and is_autonomous else [(reach, [starts])]
    if typical.data and (is_autonomous or typical.events):
        stops = models.table.stops_for(models.subjects, min(rounds, PILOT_ROUNDS))
        stops = stops[: models.table.observed_stop]
        results = run_filter(ParticleFilter(models, models.starts(PARTICLES)), stops)
        found = [each.predicted.y[0].to("cpu", torch.float64) for each in results if each.log_evidence is not None]
        found = [y for y in found if y.isfinite().all() and y.std(0).any()]
        clouds = [
            y[torch.randperm(PARTICLES)[:PATHS]] for y in [starts, *found[:: math.ceil(len(found) / CLOUDS) or 1]]
        ]
        trials.append((float(torch.tensor(typical.edges, dtype=torch.float64).diff().max()), clouds))
    needed = []
    for window, clouds in trials:
        end = typical.end if window == span else typical.start + window
        times = [typical.start, *(t for t in typical.breaks if t < end), end]
        dynamics = partial(typical.sde.at, like=starts)
        pilot = run_pilot(dynamics, torch.stack(clouds), times, confine=typical.confined, repeats=span / window)
        needed.append(pilot.refinement.sum() * forward_factor(pilot) * span / window)
    return math.ceil(max(needed) * STEP_DENSITY * max(effort, 1) ** 0.25)


def _halve_steps(evidence: Evidence, u: Tensor, rounds: int) -> None:
    # A Gaussian filter's steps are of a lower order, so it keeps them long until it has all the data.
    is_rough = evidence.is_approximate or (evidence.kind == "gaussian" and rounds < evidence.rounds)
    coarse, tolerance = evidence(u, rounds).sum(1), APPROXIMATE_TOLERANCE if is_rough else STEP_TOLERANCE
    while evidence.steps < min(_most_steps(evidence), evidence.most_steps):
        evidence.steps *= 2
        fine = evidence(u, rounds).sum(1)
        # An unlikely candidate may err by a tenth of its distance from the best, in units of the tolerance.
        errors = (fine - coarse).abs().nan_to_num(0.0, 1e9) / (1 + 0.1 * (fine.max() - fine).nan_to_num(0.0, 1e9))
        if errors.quantile(0.9) < tolerance and fine.max() > -math.inf:
            evidence.steps //= 2
            return
        coarse = fine
