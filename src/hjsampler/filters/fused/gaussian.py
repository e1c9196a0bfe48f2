"""Calls `gaussian.c`: the Gaussian filter, and the search for a guide."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.fused.source import Variant, compiled_for
from hjsampler.filters.fused.tables import Member, Tables
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.guided.starts import start_moments
from hjsampler.filters.guided.twist import Twist
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.diffusion import MAX_REFINEMENT
from hjsampler.solvers.schemes.sde import most_explicit_steps

# One block holds the points of a small model.
GAUSSIAN = Variant(("matrices.h", "sites.h", "gaussian.c"), 16, True, torch.float64)
WAITING = -1  # as in `gaussian.c`
MAX_GROWTH = 16  # of a model's moves against the usual ones. A stiffer one goes unguided, so that memory is bounded.


class FusedGuide(NamedTuple):
    """The guides of a batch, as `particles.c` reads them. Equal models share one.

    Attributes:
        places: Shape `(model,)`: the place of its guide, or -1 if none was found.
        start: The twist of each model at the start.
    """

    places: Tensor
    first_moves: Tensor
    counts: Tensor
    steerings: Tensor
    twists: Tensor
    start: Twist


def gaussian_evidence(models: Models, stops: range, scales: Scales) -> tuple[Tensor, Tensor] | None:
    """As `GaussianFilter`: the log density `(model, round)`, and `is_too_stiff`. None if torch must find them."""
    if not (compiled := compiled_for(models, GAUSSIAN)):
        return None
    tables, starts = Tables(compiled, models, stops, scales), torch.cat(start_moments(models, scales), 1)
    counts = torch.zeros(tables.count, tables.nodes, dtype=torch.int32)
    evidence = torch.zeros(tables.count, tables.rounds, dtype=torch.float64)
    is_too_stiff = torch.zeros(tables.count, dtype=torch.long)
    tables.run([starts, counts, most_explicit_steps(models.problem), evidence, is_too_stiff])
    return evidence, is_too_stiff.bool()


def find_guide(models: Models, stops: range, guidance: Guidance) -> FusedGuide | None:
    """As `guided.guide.find_guide`; None if torch must find it."""
    if not (compiled := compiled_for(models, GAUSSIAN)):
        return None
    identities = torch.stack([models.subjects.double(), *models.host_parameters.values()], 1)
    is_first = torch.cat([torch.tensor([True]), (identities[1:] != identities[:-1]).any(1)])
    firsts, places = is_first.nonzero()[:, 0], is_first.cumsum(0) - 1
    scales, passes, coolings, _ = guidance
    tables = Tables(compiled, models, stops, scales, firsts)
    starts = torch.cat(start_moments(models, scales), 1)[firsts]

    dim, normals, usual = models.problem.dim, compiled.normals, math.ceil(models.usual_steps)
    counts, reserved = torch.zeros(len(firsts), tables.nodes, dtype=torch.int32), torch.zeros(1, dtype=torch.long)
    first_moves, is_found = torch.full((2, len(firsts)), WAITING)
    steerings = torch.empty(usual * len(firsts), 3 * dim + normals * (1 + dim + normals) + 1, dtype=torch.float64)
    twists = torch.empty(len(firsts), len(stops), 2 + dim, dim, dtype=torch.float64)
    while True:  # How many moves a model makes is known only after its first pass.
        sizes: list[Member] = [passes, coolings, MAX_GROWTH * usual, len(steerings), reserved]
        tables.run([starts, counts, MAX_REFINEMENT, None, None, *sizes, first_moves, steerings, twists, is_found])
        if (missing := int(reserved) - len(steerings)) <= 0:
            break
        steerings = torch.cat([steerings, steerings.new_empty(missing, steerings.shape[1])])
    has_guide = is_found[places].bool()
    start = twists[places, 0].where(has_guide[:, None, None], 0.0).split([1, 1, dim], 1)
    return FusedGuide(places.where(has_guide, -1), first_moves, counts, steerings, twists, Twist(*start))
