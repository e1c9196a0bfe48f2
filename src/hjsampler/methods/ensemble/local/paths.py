"""Posterior paths of a field: each member of the filter is carried back, and changed by what later sensors told.

    y_first = first + G (y_last - last)

`first` and `last` are the member's own states at the ends of a leg, and `G` is a local regression. So a path keeps the
member's own noise and bends, and where the sensors tell nothing it is an exact path of the model.
"""

import bisect
from collections.abc import Sequence
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.methods.ensemble.local.filter import LocalFilter
from hjsampler.methods.ensemble.local.health import CURES
from hjsampler.methods.ensemble.local.legs import Leg
from hjsampler.methods.ensemble.local.regression import Regression, Stencil, held
from hjsampler.methods.ensemble.local.solution import LocalEnsemble, low_overhead
from hjsampler.numerics import mix_seed
from hjsampler.progress import progress_bar
from hjsampler.sampling import samplers
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import PathWeights
from hjsampler.solvers.backward import BackwardStep, Paths, walk

BLOCK_VALUES = 2**24  # in the members of all the kept times that are regressed at once
MARGIN = 0.25  # of the members' range at a site, by which a path may pass it; for a Gaussian that ends near 4.3 sds
MAX_STRAYS, FEWEST_STRAYS = 0.05, 4  # the share of the sites that may lie further out, and a number that always may
# With more than this share of a site's paths at the edge of that range, their spread has collapsed. A long series
# does that for a leg or two somewhere, and a filter that is lost for at least the second number.
MAX_HELD, LOST_LEGS = 0.5, 3


class _Move(NamedTuple):
    """One leg, and the kept times strictly inside it."""

    leg: Leg
    stencil: Stencil
    inside: Sequence[float]


class RegressionStep(BackwardStep[_Move]):
    """Steps over one leg. The memory of the paths is their states at the kept times inside that leg.

    Attributes:
        strays: The largest share of the values at one time that have left the filter's range.
        collapses: Shape `(sites,)`: at the start of how many legs most paths had left it.
    """

    noise_dim = 0

    def __init__(self, run: LocalFilter, kept: Sequence[float]) -> None:
        self.run, self.strays = run, torch.zeros((), device=run.like.device)
        self.collapses = torch.zeros(run.problem.dim, device=run.like.device)
        self.intervals = [
            _Move(leg, stencil, kept[bisect.bisect_right(kept, leg.start) : bisect.bisect_left(kept, leg.end)])
            for leg, stencil in zip(reversed(run.legs), reversed(run.stencils), strict=True)
            if leg.end > kept[0]
        ]
        self.times = [run.legs[-1].end, *(move.leg.start for move in self.intervals)]

    def step(self, paths: Paths, move: _Move, normal: Tensor, generator: torch.Generator | None) -> Paths:
        leg, count = move.leg, len(paths.y)
        regression = Regression(leg.last, paths.y - leg.last[:count], move.stencil)
        states = chain([leg.first], self.run.mover.states_at(leg, move.inside) if move.inside else ())
        changed = []
        while some := list(islice(states, max(BLOCK_VALUES // leg.first.numel(), 1))):
            for x, change in zip(some, regression.changes_of(some), strict=True):
                changed.append(self.run.problem.confined(self._held(x[:count] + change, x, x is leg.first)))
        return Paths(changed[0], tuple(changed[1:]))

    def _held(self, y: Tensor, members: Tensor, starts_leg: bool) -> Tensor:
        """`y`, kept near the filter's `members`, unless all is linear."""
        near = held(y, members, MARGIN)
        shares = ((near != y) & (members[0] != members[1])).float().mean(0)
        self.strays = self.strays.maximum(shares.mean())
        if starts_leg:
            self.collapses = self.collapses + (shares > MAX_HELD)
        return y if self.run.mover.sde.is_affine else near


def draw_paths(solution: LocalEnsemble, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths `(1, draw, time, sites)`. More of them than the filter has members come from further runs of it."""
    if not query.y_obs.isnan().all():
        return samplers.draw_paths(solution.mixtures("y_obs", "Add it to the data, as one more row."), query)
    if query.reweight:
        return samplers.draw_paths(solution.mixtures("reweight", "Leave it out."), query)
    query.refuse_steps("score=ensemble", "it chooses its own steps. Raise effort for more accuracy")
    problem, run = solution.problem, solution.run
    query.check_memory(run.like.element_size())
    samples = torch.empty(query.num_samples, len(query.times), problem.dim, dtype=run.like.dtype)
    is_doubted = bool(run.health.doubts())
    for number, part in enumerate(samples.split(solution.members)):
        if number or query.t_obs < problem.end or query.device != run.like.device:
            run = solution.filtered(mix_seed(query.seed, number), query.t_obs, query.device)
        for doubt in () if is_doubted else run.health.doubts():
            is_doubted = True
            warn(doubt)
        with low_overhead(run.last.numel(), query.device):
            _fill(part, run, query)
    return samples[None], None


def _fill(samples: Tensor, run: LocalFilter, query: Query) -> None:
    """Fills `samples` `(path, time, sites)` from the first members of `run`."""
    method, slots = RegressionStep(run, query.times), {t: slot for slot, t in enumerate(query.times)}
    passed = [(), *(move.inside for move in method.intervals)]
    with progress_bar(len(method.times), query.progress, desc="Sampling", unit=" legs") as bar:
        for t, inside, paths in zip(method.times, passed, walk(method, Paths(run.last[: len(samples)])), strict=True):
            for time, y in zip((t, *inside), (paths.y, *paths.memory), strict=True):
                if time in slots:
                    samples[:, slots[time]] = y
            bar.update()
    if float(method.strays) > max(MAX_STRAYS, FEWEST_STRAYS / samples.shape[2]):
        warn(
            "On the way back in time, the ensemble's paths left the range of its filter, so the early ones may be "
            f"wrong. {CURES}"
        )
    elif not run.mover.sde.is_affine and (collapsed := (method.collapses >= LOST_LEGS).nonzero()[:, 0].tolist()):
        warn(
            f"The ensemble's filter lost the truth for a while near {len(collapsed)} of {samples.shape[2]:,} sites, "
            f"first site {collapsed[0]}: later sensors put the paths beyond its range. They may be wrong and too "
            f"narrow there. {CURES}"
        )
