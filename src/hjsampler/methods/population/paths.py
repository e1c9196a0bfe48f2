"""Draws of a population's parameters, each with the effects and a path of every subject."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.fitting.filter_choice import choose_path_particles
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.methods.population.solution import PopulationSolution
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.step_control import divergence, float32_too_coarse

MAX_FILTERS = 1000  # particle filters of each subject; more draws share them, and take other particles
RETRIES = 6  # each with twice the particles
TRIAL_DRAWS = 32  # which tell whether float32 can hold the paths


def draw_posterior(solution: PopulationSolution, query: Query) -> Posterior:
    query.refuse_steps("score=population", "it chooses its own steps. Raise effort for more accuracy")
    hierarchy, fit = solution.fitted(query.t_obs, query.device, query.progress)
    problem, effects, n = hierarchy.problem, hierarchy.effects, query.num_samples
    distinct = min(n, len(fit.u), MAX_FILTERS if hierarchy.evidence.kind == "particle" else n)
    # In the order of the chains, so that those of a .nc file are independent.
    picked = (
        ((torch.arange(distinct) + torch.rand(())).double() * len(fit.u) / distinct).long().clamp(max=len(fit.u) - 1)
    )
    u, values, owners = fit.u[picked], fit.effects[picked], torch.arange(n) * distinct // n
    fitted = values.shape[1]
    if fitted < effects.subjects:  # A forecast names new subjects, who come last.
        values = torch.cat([values, hierarchy.values(u, hierarchy.draw_effects(u))[:, fitted:]], 1)
    samples = _paths(hierarchy, hierarchy.joined(u, values), owners, query)

    by_name = hierarchy.parameters(u) | dict(zip(problem.per_subject, values.unbind(-1), strict=True))
    parameters = {name: by_name[name][owners].T.expand(effects.subjects, -1) for name in problem.parameters}
    own = torch.ones(effects.subjects, effects.size, dtype=torch.float64)
    own[:fitted] = fit.effect_r_hat
    figures = {
        "log_evidence": fit.log_evidence,
        "log_evidence_error": fit.log_evidence_error,
        "ess": min(fit.effective_size, distinct) / n,
    }
    return replace(query, y_obs=query.y_obs[:1]).posterior(
        samples,
        problem,
        parameters=parameters,
        r_hat=torch.cat([fit.r_hat.expand(effects.subjects, -1), own], 1),
        **{name: torch.full((effects.subjects,), value, dtype=torch.float64) for name, value in figures.items()},
    )


def _paths(hierarchy: Hierarchy, candidates: Tensor, owners: Tensor, query: Query) -> Tensor:
    """Shape `(subject, draw, time, dim)`; draw `i` is under the candidate `owners[i]`."""
    evidence, shape = hierarchy.evidence, (hierarchy.effects.subjects, len(owners), len(query.times))
    dtype, dim = _dtype(hierarchy, candidates, query), hierarchy.problem.dim
    checks.fits_in_memory(
        math.prod(shape) * (dim + len(hierarchy.problem.defined_names)) * dtype.itemsize,
        "A result of {:,} subjects x {:,} draws x {:,} times".format(*shape),
        "Lower num_samples, or keep fewer times (such as times=[0]).",
    )
    samples = torch.empty(*shape, dim, dtype=dtype)
    choose_path_particles(evidence, candidates)
    has_failed = torch.zeros(shape[0] * len(candidates), dtype=torch.bool)
    with progress_bar(len(has_failed), query.progress, desc="Sampling", bar_format="{l_bar}{bar}| {elapsed}") as bar:
        for part, increments, _ in evidence.paths(candidates, owners, query.times, samples):
            has_failed[part] = increments.sum(1) == -math.inf
            bar.update(len(increments))
    has_failed = has_failed.view(shape[0], -1)
    for _ in range(RETRIES if evidence.kind == "particle" else 0):  # by chance, a new filter may lose all its particles
        if not len(again := has_failed.any(0)[owners].nonzero()[:, 0]):
            break
        some, places = owners[again].unique(return_inverse=True)
        evidence.particles *= 2
        redone = torch.empty_like(samples[:, again])
        traced = evidence.paths(candidates[some], places, query.times, redone)
        fails_again = torch.cat([each.increments.sum(1) == -math.inf for each in traced]).view(shape[0], -1)
        samples[:, again] = redone.where(has_failed[:, owners[again], None, None], samples[:, again])
        has_failed[:, some] &= fails_again
    for paths in samples:
        if (lost := ~paths.isfinite()).any():
            when = query.times[int(lost.any(2).any(0).nonzero()[0])]
            raise divergence(int(lost.flatten(1).any(1).sum()), len(paths), when, "posterior paths of one subject")
    if has_failed.any() and evidence.kind == "particle":
        raise InputError("The particle filter found no path for some draws of the effects. Raise effort.")
    return samples


def _dtype(hierarchy: Hierarchy, candidates: Tensor, query: Query) -> torch.dtype:
    """Float32 halves the largest array, and serves unless a state is large against its spread or very small."""
    if hierarchy.evidence.like.dtype == torch.float32:
        return torch.float32
    few = candidates[:: math.ceil(len(candidates) / TRIAL_DRAWS)]
    times = query.times[:: math.ceil(len(query.times) / 4)]
    trial = torch.empty(hierarchy.effects.subjects, len(few), len(times), hierarchy.problem.dim, dtype=torch.float64)
    for _ in hierarchy.evidence.paths(few, torch.arange(len(few)), times, trial):
        pass
    spreads = (trial - trial.mean(1, keepdim=True)).square().mean(1).sqrt().amax(1)
    return torch.float64 if float32_too_coarse(trial.abs().amax((1, 2)), spreads) else torch.float32
