"""Calls `particles.c`: a whole particle filter for each model, and paths from its genealogy."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_particle import Tracing
from hjsampler.filters.fused.gaussian import find_guide
from hjsampler.filters.fused.source import Variant, compiled_for
from hjsampler.filters.fused.tables import Member, Tables
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.guided.starts import twisted_starts
from hjsampler.solvers.batch import Models
from hjsampler.solvers.kernel import LANES

# What a formula computes from the time and the parameters is paid for once in a block, so large filters take wide ones.
# A filter of few such blocks repays a kernel of its own only over many steps of a process that varies in time.
WIDE_LANES, MIN_WIDE_BLOCKS, MANY_STEPS = 128, 4, 5000


class FusedRun(NamedTuple):
    """The log density `(model, round)`, the `distinct` starts of each model's paths, and those that are too stiff."""

    increments: Tensor
    distinct: Tensor
    is_too_stiff: Tensor


def variant_for(models: Models, particles: int, guidance: Guidance | None) -> Variant:
    repays_soon = models.usual_steps > MANY_STEPS and models.problem.varies_smoothly
    is_wide = particles >= WIDE_LANES * (1 if repays_soon else MIN_WIDE_BLOCKS)
    dtype = torch.float32 if guidance and guidance.allows_float32 else models.like.dtype
    return Variant(("particles.c",), WIDE_LANES if is_wide else LANES, guidance is not None, dtype)


def filter_particles(
    models: Models, particles: int, stops: range, guidance: Guidance | None, tracing: Tracing | None
) -> FusedRun | None:
    """As `batch_runs.run_particles`, with the particles rounded to whole blocks; None if torch must do it."""
    variant = variant_for(models, particles, guidance)
    if not (compiled := compiled_for(models, variant)):
        return None
    n, scales = variant.lanes * max(round(particles / variant.lanes), 1), guidance.scales if guidance else Scales()
    tables = Tables(compiled, models, stops, scales)
    of_guide: list[Member] = [None] * 6
    if guidance is None:
        starts = models.starts(n)
    elif guide := find_guide(models, stops, guidance):
        starts, log_weights = twisted_starts(models, n, guide.start, scales)
        of_guide = [
            log_weights.contiguous(),
            guide.places,
            guide.first_moves,
            guide.counts,
            guide.steerings,
            guide.twists,
        ]
    else:
        return None

    evidence = torch.zeros(len(models), tables.rounds, dtype=torch.float64)
    is_too_stiff, distinct = torch.zeros(2, len(models), dtype=torch.long)
    of_paths: list[Member] = []
    if tracing:
        paths = tracing.out.new_full(tracing.out.shape, torch.nan, dtype=variant.dtype)
        first_draws = torch.searchsorted(tracing.owners, torch.arange(len(models) + 1))
        of_paths = [models.slots[:, : len(stops)].contiguous(), first_draws, paths, distinct]
    sizes = [n, int(torch.randint(2**62, ())), tracing.out.shape[1] if tracing else 0]
    tables.run(
        [*sizes, starts.permute(2, 0, 1).to(variant.dtype).contiguous(), evidence, is_too_stiff, *of_guide, *of_paths]
    )
    if tracing:
        tracing.out.copy_(paths)
    return FusedRun(evidence, distinct, is_too_stiff.bool())
