"""Draws of the unknown parameters, each with a path of every subject."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.fitting import checks, tuning
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.fit import MAX_REFINEMENTS, Fit
from hjsampler.methods.particles.solution import ParticleSolution
from hjsampler.methods.table import refused_feature
from hjsampler.numerics import resample
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.step_control import divergence

# With nothing unknown, one filter gives all paths of a subject. About one particle in this many times the number of
# measurements has a first ancestor of its own.
PARTICLES_PER_PATH = 2
DISTINCT_PATHS, MIN_PARTICLES, MAX_PARTICLES = 2000, 4000, 400_000  # 2,000 starts leave 0.02 sd of error
HELD_VALUES = 2**28  # of one filter's states and parents, which is about a gigabyte
MIN_DISTINCT = 100  # fewer starts leave an error of over a tenth of an sd in the mean there
MAX_FILTERS = 2000  # particle filters for the paths; more draws share them, and take other particles
RETRIES = 6  # each with twice the particles


def draw_posterior(solution: ParticleSolution, query: Query) -> Posterior:
    query.refuse_steps("score=particles", "it chooses its own steps. Raise effort for more accuracy")
    if query.y_obs.isnan().all():
        return _drawn(solution, query, None)
    return Posterior.joined([_drawn(solution, replace(query, y_obs=y[None]), 0) for y in query.y_obs])


def _drawn(solution: ParticleSolution, query: Query, row: int | None) -> Posterior:
    problem, n = solution.problem, query.num_samples
    last = None if row is None else query.measurement(row)
    evidence, fit = solution.fitted(query.t_obs, last, query.device, query.progress)
    query.check_memory(evidence.like.element_size())
    samples = torch.empty(evidence.count, n, len(query.times), problem.dim, dtype=evidence.like.dtype)
    figures = (
        _known(evidence, query, samples, solution.effort) if fit is None else _unknown(evidence, fit, query, samples)
    )
    if (lost := ~samples.isfinite()).any():
        when = query.times[int(lost.any(3).flatten(0, 1).any(0).nonzero()[0])]
        raise divergence(int(lost.flatten(2).any(2).sum()), evidence.count * n, when, "posterior paths")
    return query.posterior(samples, problem, **figures)


def _known(evidence: Evidence, query: Query, samples: Tensor, effort: float) -> dict[str, Any]:
    nothing, n = torch.zeros(1, 0, dtype=torch.float64), query.num_samples
    tuning.tune(evidence, nothing, evidence.rounds, effort)
    if evidence.kind == "particle":
        wanted = PARTICLES_PER_PATH * min(n, DISTINCT_PATHS) * evidence.rounds
        held = HELD_VALUES // (len(query.times) * evidence.problem.dim + 2 * evidence.rounds)
        evidence.particles = int(effort * max(min(wanted, MAX_PARTICLES, held), MIN_PARTICLES))
    else:
        _refine_until_right(evidence, nothing)
    log_evidence, distinct = torch.zeros(2, evidence.count, dtype=torch.float64)
    labels = evidence.problem.subjects
    with progress_bar(evidence.count, query.progress, desc="Sampling", unit=" subjects") as bar:
        for part, increments, paths in evidence.paths(nothing, torch.zeros(n, dtype=torch.long), query.times, samples):
            for model, rank in (increments == -math.inf).nonzero()[:1].tolist():
                raise checks.blame(evidence, nothing, rank, part.start + model)
            log_evidence[part], distinct[part] = increments.sum(1), paths if evidence.kind == "particle" else n
            bar.update(len(paths))
    if len(poor := (distinct < min(MIN_DISTINCT, n / 4)).nonzero()[:, 0]):
        whose = f" for {len(poor)} of {len(distinct)} subjects, first {labels[poor[0]]!r}" if labels else ""
        other = refused_feature("ensemble", evidence.problem)
        cure = (
            "Look for an outlier, or raise effort."
            if other
            else "Look for an outlier, raise effort, or use score=ensemble."
        )
        warn(
            f"The particle filter degenerated{whose}: only {distinct[poor[0]]:.0f} distinct paths reach back to the "
            f"start, so the early times may be wrong. {cure}"
        )
    return {"log_evidence": log_evidence, "ess": distinct / n}


def _refine_until_right(evidence: Evidence, nothing: Tensor) -> None:
    """With nothing unknown and no particles, one more filter tests the steps. It costs little beside the paths."""
    for _ in range(MAX_REFINEMENTS + 1):
        if not checks.can_refine(evidence):
            return
        if not (error := checks.solver_error(evidence, nothing, nothing.new_zeros(1), evidence(nothing).sum(1))):
            return
        checks.refine(evidence)
    warn(f"Finer time steps change the log likelihood by {error:.2g}, so the paths may be wrong. They may be chaotic.")


def _unknown(evidence: Evidence, fit: Fit, query: Query, samples: Tensor) -> dict[str, Any]:
    n, count = query.num_samples, evidence.count
    distinct = min(n, MAX_FILTERS) if evidence.kind == "particle" else n
    picked, owners = (
        resample(fit.log_weights.flatten(), distinct)[torch.arange(n) % distinct]
        .sort()
        .values.unique(return_inverse=True)
    )
    u = fit.u.flatten(0, 1)[picked]
    if evidence.kind == "particle":  # a new filter's path is biased by about 1 / particles
        evidence.particles *= 2
    with progress_bar(count * len(u), query.progress, desc="Sampling", bar_format="{l_bar}{bar}| {elapsed}") as bar:
        failed = _fill(evidence, u, owners, query, samples, bar)
        for _ in range(RETRIES):  # by chance, a new filter may lose all its particles
            if not (again := failed[owners].nonzero()[:, 0]).numel():
                break
            some, places = owners[again].unique(return_inverse=True)
            evidence.particles *= 2
            failed[some] = _fill(evidence, u[some], places, query, redone := torch.empty_like(samples[:, again]), bar)
            samples[:, again] = redone
    if failed.any():
        raise InputError("The particle filter found no path for some draws of the parameters. Raise effort.")
    # The draws of each run stay together, so that the chains of a .nc file are the independent runs.
    order = torch.randperm(n)
    order = order[(picked[owners][order] // fit.u.shape[1]).argsort(stable=True)]
    for subject in samples:
        subject[:] = subject[order]
    parameters = {
        name: value[order].expand(count, -1) for name, value in evidence.unknowns.parameters(u[owners]).items()
    }
    figures = {
        "log_evidence": fit.log_evidence,
        "log_evidence_error": fit.log_evidence_error,
        "ess": min(fit.effective_size, distinct) / n,
        "impossible": fit.impossible,
        "unsolved": fit.unsolved,
    }
    each = {name: torch.full((count,), value, dtype=torch.float64) for name, value in figures.items()}
    return {
        **each,
        "parameters": parameters,
        "r_hat": fit.r_hat[: len(parameters)].expand(count, -1) if parameters else None,
    }


def _fill(evidence: Evidence, u: Tensor, owners: Tensor, query: Query, samples: Tensor, bar: Any) -> Tensor:
    """Draw the paths. Returns a mask of the candidates under which a filter failed."""
    failed = torch.zeros(evidence.count * len(u), dtype=torch.bool)
    for part, increments, _ in evidence.paths(u, owners, query.times, samples):
        failed[part] = increments.sum(1) == -math.inf
        bar.update(min(len(increments), bar.total - bar.n))
    return failed.view(evidence.count, -1).any(0)
