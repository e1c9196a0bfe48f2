"""The evidence of a population, by importance sampling within importance sampling (Tran and others, 2013).

    p(data) = E[ p(u) / q(u) prod_i mean_k( p(x_ik | u) p(data_i | x_ik, u) / q_i(x_ik | u) ) ]

The estimate is unbiased, whatever the proposals. Its weights also give the posterior of `u` by a route that needs no
chain to have mixed, and so they test the chains.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from hjsampler.fitting.evidence import as_impossible
from hjsampler.methods.population.guide import Guide, Normals
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.methods.population.proposals import Blend, Student
from hjsampler.numerics import effective_size, resample
from hjsampler.solvers.kernel import LANES

# The points of each subject are doubled until the estimate for one `u` has this variance in its logarithm.
FIRST_POINTS, MAX_POINTS, TARGET_VARIANCE = 16, 1024, 1.2
TRIED = 8  # values of `u` at which that variance is measured, twice each
LEAST_VALUES = 64  # of `u`; fewer would not show how uneven their weights are
REFIT_SIZE = 100  # effective weights, from which they know more than a few scouting chains
AT_ONCE = 2**16  # subjects that are solved in one call
PARTICLE_SHARE = 8  # many points share the work of one filter, so each takes this many times fewer particles
BITS = 30  # of a Sobol point


class Marginal(NamedTuple):
    """Values `u` `(value, parameter)` and `x` `(value, subject, effect)`. Their mean weight is the evidence."""

    u: Tensor
    x: Tensor
    log_weights: Tensor

    @property
    def effective_size(self) -> float:
        return float(effective_size(self.log_weights).nan_to_num(1.0))

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(len(self.u))

    @property
    def error(self) -> float:
        """The standard error, by the delta method."""
        return math.sqrt(max(1 / self.effective_size - 1 / len(self.u), 0))


def _scattered(shape: tuple[int, int, int], size: int) -> Tensor:
    """Uniform numbers `(*shape, size)`. Along the second axis they are Sobol's points, under a random digital shift."""
    points = (SobolEngine(size).draw(shape[1], dtype=torch.float64) * 2**BITS).long()
    return ((points[:, None] ^ torch.randint(2**BITS, (shape[0], 1, shape[2], size))).double() + 0.5) / 2**BITS


def subject_evidence(hierarchy: Hierarchy, guide: Guide, u: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """The log of an unbiased estimate `(value, subject)` of `p(data_i | u)`, and a point by its weight."""
    effects, parts, picks = hierarchy.effects, [], []
    for some in u.split(max(AT_ONCE // (points * effects.subjects), 1)):
        each = some[:, None].expand(-1, points, -1)
        population = hierarchy.draw_effects(each)
        normals = guide.proposal(each if effects.counts else some[:, None], population, 1.0)
        uniform = _scattered((len(some), points, effects.subjects), 1 + effects.size - effects.counts)
        point = hierarchy.at(each, normals.proposed(population, torch.special.ndtri(uniform[..., 1:]), uniform[..., 0]))
        log_weights = as_impossible(point.of_subjects(1.0) - normals.log_proposal(point.x, point.log_effects))
        parts.append(log_weights.logsumexp(1) - math.log(points))
        picked = (log_weights - torch.empty_like(log_weights).exponential_().log()).argmax(1)
        picks.append(point.x[torch.arange(len(some))[:, None], picked, torch.arange(effects.subjects)])
    return torch.cat(parts), torch.cat(picks)


def integrate(guide: Guide, proposal: Blend, draws: Tensor, budget: float, wanted: float) -> Marginal:
    """Weigh values from `proposal`, until `wanted` are in effect or `budget` subjects have been solved.

    Args:
        draws: Of `u` from the posterior.
    """
    hierarchy, points = guide.hierarchy, FIRST_POINTS
    if (evidence := hierarchy.evidence).kind == "particle":
        hierarchy = hierarchy.with_particles(LANES * math.ceil(evidence.particles / PARTICLE_SHARE / LANES))
        budget *= evidence.particles / hierarchy.evidence.particles
    count, tried = hierarchy.effects.subjects, draws[torch.randint(len(draws), (TRIED,))].repeat(2, 1)
    while points < MAX_POINTS and 2 * points * count * LEAST_VALUES <= budget:
        first, second = subject_evidence(hierarchy, guide, tried, points)[0].chunk(2)
        if (first - second).square().sum(1).mean() / 2 < TARGET_VARIANCE:
            break
        points *= 2
    found = Marginal(draws[:0], draws.new_zeros(0, count, hierarchy.effects.size), draws.new_zeros(0))
    while True:
        u = proposal.sample(max(LEAST_VALUES, len(found.u) // 8))
        of_subjects, x = subject_evidence(hierarchy, guide, u, points)
        log_weights = as_impossible(hierarchy.shared.log_prior(u) - proposal.log_density(u) + of_subjects.sum(1))
        found = Marginal(*map(torch.cat, zip(found, (u, x, log_weights), strict=True)))
        if found.effective_size >= wanted or len(found.u) * points * count >= budget:
            return found
        if proposal.mixture is None and found.effective_size > REFIT_SIZE:  # Each weight keeps its own proposal.
            proposal = Blend(Student(Normals.of_points(found.u[resample(found.log_weights, len(found.u))])))
