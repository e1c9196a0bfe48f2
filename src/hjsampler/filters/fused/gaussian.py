"""Calls `gaussian.c`: the Gaussian filter, and the search for a guide."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.fused.source import Variant, compiled_for
from hjsampler.filters.fused.tables import Tables
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.guided.starts import start_moments
from hjsampler.filters.guided.twist import Twist
from hjsampler.model.schedule import NOTHING
from hjsampler.solvers.batch import Models

GAUSSIAN = Variant(
    ("matrices.h", "sites.h", "gaussian.c"), 16, True, torch.float64
)  # One block holds the points of a small model.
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


def _first_pass(tables: Tables, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The steps of each interval, the evidence of each round, and the moves of each model, or -1 if it was lost."""
    counts = torch.zeros(tables.count, tables.nodes, dtype=torch.int32)
    evidence = torch.zeros(tables.count, tables.rounds, dtype=torch.float64)
    tables.run([starts, counts, evidence, moves := torch.zeros(tables.count, dtype=torch.long)])
    return counts, evidence, moves


def _single_steps(models: Models, chosen: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """The steps and the moves of a process that takes one step from each node to the next."""
    times, actions = (
        part.expand(len(models), -1)[chosen, :nodes] for part in (models.route.times, models.route.actions)
    )
    counts = (times.diff(dim=1, append=times[:, -1:]) > 0).int()
    return counts, counts.sum(1) + (actions != NOTHING).sum(1)


def gaussian_evidence(models: Models, stops: range, scales: Scales) -> Tensor | None:
    """The log density `(model, round)` of each measurement given those before; None if torch must find it."""
    if not (compiled := compiled_for(models, GAUSSIAN)):
        return None
    return _first_pass(Tables(compiled, models, stops, scales), torch.cat(start_moments(models, scales), 1))[1]


def find_guide(models: Models, stops: range, guidance: Guidance) -> FusedGuide | None:
    """As `guided.guide.find_guide`; None if torch must find it."""
    if not (compiled := compiled_for(models, GAUSSIAN)):
        return None
    identities = torch.stack([models.subjects.double(), *models.host_parameters.values()], 1)
    is_first = torch.cat([torch.tensor([True]), (identities[1:] != identities[:-1]).any(1)])
    firsts, places = is_first.nonzero()[:, 0], is_first.cumsum(0) - 1
    scales, passes, coolings, _ = guidance
    tables, starts = (
        Tables(compiled, models, stops, scales, firsts),
        torch.cat(start_moments(models, scales), 1)[firsts],
    )
    if models.transition.needs_steps:
        counts, _, moves = _first_pass(tables, starts)
    else:
        counts, moves = _single_steps(models, firsts, tables.nodes)
    moves[moves > MAX_GROWTH * models.usual_steps] = -1

    dim, noises, sizes = models.problem.dim, compiled.noises, moves.clamp(min=0)
    first_moves = sizes.cumsum(0) - sizes
    steerings = torch.empty(int(sizes.sum()) + 1, 3 * dim + noises * (1 + dim + noises) + 1, dtype=torch.float64)
    twists = torch.empty(len(firsts), len(stops), 2 + dim, dim, dtype=torch.float64)
    is_found = torch.zeros(len(firsts), dtype=torch.long)
    tables.run(
        [starts, counts, None, moves, passes, coolings, int(sizes.max()), first_moves, steerings, twists, is_found]
    )
    has_guide = is_found[places].bool()
    start = twists[places, 0].where(has_guide[:, None, None], 0.0).split([1, 1, dim], 1)
    return FusedGuide(places.where(has_guide, -1), first_moves, counts, steerings, twists, Twist(*start))
