"""Chooses the steps and the particles with which an `Evidence` is computed."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.filters.batch_particle import ParticleFilter
from hjsampler.filters.loop import run_filter
from hjsampler.fitting.evidence import Evidence
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models
from hjsampler.solvers.kernel import LANES
from hjsampler.solvers.simulate import forward_factor, prior_starts, telling_subjects
from hjsampler.solvers.step_control import run_pilot
from hjsampler.solvers.stiffness import stiff_step

MAX_STEPS, MAX_PARTICLES = 2**15, 8192  # the first counts over the whole span. With more, a fit would take hours.
# The share of the default steps that is taken. Those suit a million draws, and not a few thousand.
STEP_DENSITY = 0.45
PARTICLES, CLOUDS, PATHS = 256, 8, 48  # of the trial filter; the times at which the pilot starts; its paths at each
# A Kalman filter's steps are halved until that changes the log likelihood of nine candidates in ten by less than this.
STEP_TOLERANCE = 0.02
TRIED_CANDIDATES = 64  # enough to place the worst tenth
# The variance of the estimated log likelihood that costs least for a given accuracy (Pitt and others, 2012). It is
# measured on a few candidates with a few filters each, and up to `VARIANCE_SLACK` times as much is let pass.
TARGET_VARIANCE, VARIANCE_SLACK = 0.8, 1.6
REPEATED_CANDIDATES, REPEATS = 12, 4  # give the median variance to about a third
MEDIAN_VARIANCE = 0.79  # of the sample variance of four normals, against their true one
MAX_GROWTH = 3  # of the particles at once, since a large variance falls faster than 1 / particles
RETRIED = 48  # impossible candidates that get a second chance on finer steps
MAX_LOST_SHARE = 0.002  # of the likelihood, in candidates that the steps make explode: a cut 3 sds out


def tune(evidence: Evidence, u: Tensor, rounds: int, effort: float) -> bool:
    """Take the steps and the particles that the candidates `u` need over `rounds`. Returns whether any changed."""
    before = evidence.steps, evidence.particles
    choose_steps(evidence, u, rounds, effort)
    if evidence.steps and evidence.kind == "kalman":
        _halve_steps(evidence, u[torch.randperm(len(u))[:TRIED_CANDIDATES]], rounds)
    most = int(MAX_PARTICLES * effort)
    while evidence.kind == "particle" and u.shape[1]:
        estimates = evidence(u[torch.randint(len(u), (REPEATED_CANDIDATES,))].repeat(REPEATS, 1), rounds).sum(1)
        variances = estimates.view(REPEATS, -1).var(0).nan_to_num(1e3, 1e3)
        evidence.variance = float(variances.median()) / MEDIAN_VARIANCE
        if evidence.variance < VARIANCE_SLACK * TARGET_VARIANCE or evidence.particles >= most:
            break
        growth = min(evidence.variance / TARGET_VARIANCE, MAX_GROWTH)
        evidence.particles = min(LANES * round(evidence.particles * growth / LANES), most)
    return before != (evidence.steps, evidence.particles)


def stabilise(evidence: Evidence, u: Tensor, log_likelihoods: Tensor) -> bool:
    """Double the steps if some of the candidates `u` are impossible only because they are too stiff for them."""
    lost, before = u[log_likelihoods == -math.inf], evidence.steps
    if not (_has_pilot(evidence) and len(lost) and before < MAX_STEPS):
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
                evidence.steps = min(max(steps, evidence.least_steps), max(MAX_STEPS, evidence.least_steps))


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
    trials = [] if typical.data and is_autonomous else [(span, [starts])]
    if typical.data and (is_autonomous or typical.events):
        stops = models.table.stops_for(models.subjects, rounds)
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
    coarse = evidence(u, rounds).sum(1)
    while evidence.steps < MAX_STEPS:
        evidence.steps *= 2
        fine = evidence(u, rounds).sum(1)
        # An unlikely candidate may err by a tenth of its distance from the best, in units of the tolerance.
        errors = (fine - coarse).abs().nan_to_num(0.0, 1e9) / (1 + 0.1 * (fine.max() - fine).nan_to_num(0.0, 1e9))
        if errors.quantile(0.9) < STEP_TOLERANCE and fine.max() > -math.inf:
            evidence.steps //= 2
            return
        coarse = fine
