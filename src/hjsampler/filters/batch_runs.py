"""Runs the particle filter or the Gaussian filter of a batch of models: in C where it can, and else in torch."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_particle import Genealogy, ParticleFilter, Tracing
from hjsampler.filters.fused.gaussian import gaussian_evidence
from hjsampler.filters.fused.particles import filter_particles
from hjsampler.filters.guided.gaussian import GaussianFilter
from hjsampler.filters.guided.guide import find_guide
from hjsampler.filters.guided.particles import GuidedFilter
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.loop import evidence_by_round, run_filter
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.exponential import MAX_DIM
from hjsampler.solvers.schemes.sde import most_explicit_steps


class ParticleRun(NamedTuple):
    """What the filters of a batch found.

    Attributes:
        increments: Shape `(model, round)`. They add up to the log evidence. Under a guide, each one also holds the
            change in what the guide expects of later data, so only their sum has a meaning.
        distinct: Shape `(model,)`: how many of its paths have starts of their own.
    """

    increments: Tensor
    distinct: Tensor


def _all_rounds(models: Models, increments: Tensor) -> Tensor:
    """As `evidence_by_round` gives them, with 0 for the rounds that the filter did not reach."""
    missing = models.table.rounds - increments.shape[1]
    return torch.nn.functional.pad(increments, (0, missing)) if missing else increments


def run_gaussian(models: Models, stops: range, scales: Scales) -> Tensor:
    """The Gaussian filter's log density `(model, round)` of each measurement, given those before.

    A model that turns out too stiff for Heun's steps is filtered again on exponential ones.
    """
    if found := gaussian_evidence(models, stops, scales):
        increments, is_too_stiff = _all_rounds(models, found[0]), found[1]
    else:
        method = GaussianFilter(models, scales, most_refinement=most_explicit_steps(models.problem))
        increments, is_too_stiff = evidence_by_round(models, run_filter(method, stops)), method.is_too_stiff
    if models.problem.dim <= MAX_DIM and len(stiff := is_too_stiff.nonzero()[:, 0]):
        increments[stiff] = run_gaussian(models.stiff_part(stiff), stops, scales)
    return increments


def run_particles(
    models: Models,
    particles: int,
    stops: range,
    guidance: Guidance | None = None,
    tracing: Tracing | None = None,
    observed: LinearMeasurement | None = None,
) -> ParticleRun:
    """Filter each model, and draw the paths that `tracing` asks for.

    Args:
        guidance: How its guide is sought; None for the bootstrap filter.
        observed: The `y_obs`, if there is one.
    """
    if not (run := filter_particles(models, particles, stops, guidance, tracing)):
        return _in_torch(models, particles, stops, guidance, tracing, observed)
    increments = _all_rounds(models, run.increments)
    if len(stiff := run.is_too_stiff.nonzero()[:, 0]):  # These take exponential steps, which no guide steers.
        some = None
        if tracing:
            draws = run.is_too_stiff[tracing.owners].nonzero()[:, 0]
            some = Tracing(torch.searchsorted(stiff, tracing.owners[draws]), tracing.out[draws])
        increments[stiff], run.distinct[stiff] = _in_torch(models.part(stiff), particles, stops, None, some, None)
        if tracing and some:
            tracing.out[draws] = some.out
    return ParticleRun(increments, run.distinct)


def _in_torch(
    models: Models,
    particles: int,
    stops: range,
    guidance: Guidance | None,
    tracing: Tracing | None,
    observed: LinearMeasurement | None,
) -> ParticleRun:
    if guidance is None:
        results = run_filter(ParticleFilter(models, models.starts(particles), observed), stops)
    else:
        results = run_filter(GuidedFilter(models, particles, find_guide(models, stops, guidance)), stops)
    if not tracing:
        return ParticleRun(evidence_by_round(models, results), torch.zeros(len(models), dtype=torch.long))
    genealogy = Genealogy(models, tracing.owners)
    increments = evidence_by_round(models, genealogy.recorded(results))
    return ParticleRun(increments, genealogy.distinct(models.traced(genealogy, tracing.owners, tracing.out)))
