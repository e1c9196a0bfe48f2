"""Draws of the unknown parameters, each with a path of every subject."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.filters.surprise import tell_of_far_rows
from hjsampler.fitting.evidence import MAX_PARTICLE_DIM, Evidence
from hjsampler.fitting.filter_choice import choose_path_particles
from hjsampler.fitting.fit import Fit
from hjsampler.methods.particles.known import draw_known
from hjsampler.methods.particles.solution import ParticleSolution
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.step_control import divergence

# Particle filters for the paths; more draws share them, and take other particles. Guided ones cost more, so there are
# as many as the fit has effective draws, and at least the second number. In many coordinates they cost most.
MAX_FILTERS, MIN_GUIDED_FILTERS, MAX_LARGE_FILTERS = 2000, 1000, 400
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
        draw_known(evidence, query.times, samples, solution.effort, query.progress)
        if fit is None
        else _unknown(evidence, fit, query, samples)
    )
    if (lost := ~samples.isfinite()).any():
        when = query.times[int(lost.any(3).flatten(0, 1).any(0).nonzero()[0])]
        raise divergence(int(lost.flatten(2).any(2).sum()), evidence.count * n, when, "posterior paths")
    return query.posterior(samples, problem, **figures)


def _unknown(evidence: Evidence, fit: Fit, query: Query, samples: Tensor) -> dict[str, Any]:
    n, count = query.num_samples, evidence.count
    filters = max(round(fit.effective_size), MIN_GUIDED_FILTERS) if fit.guidance else MAX_FILTERS
    filters = MAX_LARGE_FILTERS if fit.guidance and evidence.problem.dim > MAX_PARTICLE_DIM else filters
    distinct = min(n, filters) if evidence.kind == "particle" else n
    picked, owners = fit.picked(distinct)[torch.arange(n) % distinct].sort().values.unique(return_inverse=True)
    u = fit.u.flatten(0, 1)[picked]
    if evidence.kind == "particle" and not fit.guidance:  # a new filter's path is biased by about 1 / particles
        evidence.particles *= 2
    choose_path_particles(evidence, u)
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
    if not fit.is_gaussian:
        tell_of_far_rows(evidence.problem, evidence.far_rows(u), evidence.guidance is not None)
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
    for part, increments, _ in evidence.paths(u, owners, query.times, samples, tests_rows=False):
        failed[part] = increments.sum(1) == -math.inf
        bar.update(min(len(increments), bar.total - bar.n))
    return failed.view(evidence.count, -1).any(0)
