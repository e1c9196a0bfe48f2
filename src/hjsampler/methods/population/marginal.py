"""The evidence of a population, by importance sampling within importance sampling (Tran and others, 2013).

    p(data) = E[ p(u) / q(u) prod_i mean_k( p(x_ik | u) p(data_i | x_ik, u) / q_i(x_ik | u) ) ]

The estimate is unbiased, whatever the proposals. Its weights also give the posterior by a route that needs no chain
to have mixed. Each value is weighted against all proposals so far (Cornuet, Marin, Mira and Robert, 2012).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from hjsampler.fitting.evidence import as_impossible
from hjsampler.fitting.proposals import COMPONENTS, proposal_like
from hjsampler.methods.population.guide import Guide, Normals
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.methods.population.proposals import PRIOR_DRAWS, Blend, Student, Tails
from hjsampler.numerics import effective_size, resample
from hjsampler.solvers.kernel import LANES

# The points of each subject are doubled until the estimate for one `u` has this variance in its logarithm.
FIRST_POINTS, MAX_POINTS, TARGET_VARIANCE = 8, 1024, 0.5
TRIED = 8  # values of `u` at which that variance is measured, twice each
LEAST_VALUES = 64  # of `u` in a batch; fewer would not show how uneven their weights are
GROWTH = 0.3  # of the values, by one batch
REFIT_SIZE = 60  # effective weights, from which they know more than a few scouting chains
MIXTURE_SIZE = 150  # the effective size from which draws can shape a mixture
FAINTEST = 100.0  # in log weight below the best: any fainter or impossible value counts as this, for the tails
BODY_SDS = 4.0  # values within these are the body of the posterior
# The share of a batch that goes to the `Tails`. It rises once the sds have lost more than this factor of the size.
LEAST_TAIL_SHARE, MOST_TAIL_SHARE, USUAL_LOSS = 0.12, 0.75, 3
AT_ONCE = 2**19  # subjects that are solved in one call
PARTICLE_SHARE = 8  # many points share the work of one filter, so each takes this many times fewer particles
BITS = 30  # of a Sobol point


def _scattered(shape: tuple[int, int, int], size: int) -> Tensor:
    """Uniform numbers `(*shape, size)`. Along the second axis they are Sobol's points, under a random digital shift."""
    points = (SobolEngine(size).draw(shape[1], dtype=torch.float64) * 2**BITS).long()
    return ((points[:, None] ^ torch.randint(2**BITS, (shape[0], 1, shape[2], size))).double() + 0.5) / 2**BITS


def subject_evidence(hierarchy: Hierarchy, guide: Guide, u: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """The log of an unbiased estimate `(value, subject)` of `p(data_i | u)`, and a point by its weight."""
    effects, parts, picks = hierarchy.effects, [], []
    for some in u.tensor_split(min(math.ceil(len(u) * points * effects.subjects / AT_ONCE), len(u))):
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


class Marginal:
    """Weighted values `u` `(value, parameter)` and `x` `(value, subject, effect)`. Their mean weight is the evidence.

    Args:
        draws: Of `u` from the posterior.
        budget: How many subjects a first estimate may solve.

    Attributes:
        work: The subjects that it has solved. One under a smaller filter than the chains' counts for less.
    """

    def __init__(self, guide: Guide, proposal: Blend, draws: Tensor, budget: float) -> None:
        self.guide, self.proposal, self.hierarchy = guide, proposal, guide.hierarchy
        evidence, count = self.hierarchy.evidence, self.hierarchy.effects.subjects
        if evidence.kind == "particle":
            self.hierarchy = self.hierarchy.with_particles(
                LANES * math.ceil(evidence.particles / PARTICLE_SHARE / LANES)
            )
        self._cost = count * self.hierarchy.evidence.particles / evidence.particles
        self.points, tried = FIRST_POINTS, draws[torch.randint(len(draws), (TRIED,))].repeat(2, 1)
        while self.points < MAX_POINTS and 2 * self.points * self._cost * LEAST_VALUES <= budget:
            first, second = subject_evidence(self.hierarchy, guide, tried, self.points)[0].chunk(2)
            if (first - second).square().sum(1).mean() / 2 < TARGET_VARIANCE:
                break
            self.points *= 2
        self.u, self.x = draws[:0], draws.new_zeros(0, count, self.hierarchy.effects.size)
        self.log_weights = self._log_targets = self._log_proposed = draws.new_zeros(0)
        self._batches: list[tuple[Blend | Tails, int]] = []
        self._prior_sds = self.hierarchy.shared.draw(PRIOR_DRAWS).std(0) if draws.shape[1] else draws[0]

    @property
    def work(self) -> float:
        return len(self.u) * self.points * self._cost

    @property
    def effective_size(self) -> float:
        return float(effective_size(self.log_weights).nan_to_num(1.0))

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(len(self.u))

    @property
    def error(self) -> float:
        """The standard error of the log evidence, by the delta method."""
        return math.sqrt(max(1 / self.effective_size - 1 / len(self.u), 0))

    @property
    def worth(self) -> float:
        """The effective size, or if that is less, the draws of a normal law that would fix every sd as well."""
        weights = self.log_weights.softmax(0)
        squares = (self.u - weights @ self.u).square()
        variances = weights.square() @ (squares / (weights @ squares) - 1).square()
        return min([self.effective_size, *(2 / variances).nan_to_num(1.0).tolist()])

    def extend(self, is_enough: Callable[[], bool], budget: float) -> None:
        """Weigh batches of values, until that `is_enough` or the `work` has reached `budget`."""
        while not (len(self.u) and (is_enough() or self.work >= budget)):
            count = max(LEAST_VALUES, int(GROWTH * len(self.u)))
            if not (self.u.shape[1] and len(self.u) and self.log_weights.max() > -math.inf):
                self._weigh([(self.proposal, count)])
                continue
            if self.effective_size > REFIT_SIZE:
                self._refit()
            # Only the later half can bear kernels. An early value that always did would keep its large weight.
            recent = self.log_weights.clamp(min=self.log_weights.max() - FAINTEST)
            recent[: len(recent) // 2] = -math.inf
            tails = Tails.fitted(self.proposal.student.frame, self.u, recent)
            share = min(max(1 - USUAL_LOSS * self.worth / self.effective_size, LEAST_TAIL_SHARE), MOST_TAIL_SHARE)
            self._weigh([(self.proposal, count - int(share * count)), (tails, int(share * count))])

    def _refit(self) -> None:
        u, frame = self.u[resample(self.log_weights, len(self.u))], self.proposal.student.frame
        is_near = ((u - frame.mean).abs() < BODY_SDS * frame.root.norm(dim=1)).all(1)
        student = Student(Normals.of_points(u[is_near] if is_near.double().mean() > 1 / 2 else u))
        mixture = proposal_like(self.u, self._prior_sds, COMPONENTS, self.log_weights)
        self.proposal = Blend(student, mixture if self.effective_size > MIXTURE_SIZE else None)

    def _weigh(self, batches: list[tuple[Blend | Tails, int]]) -> None:
        u = torch.cat([proposal.sample(count) for proposal, count in batches])
        of_subjects, x = subject_evidence(self.hierarchy, self.guide, u, self.points)
        self._batches += batches
        for proposal, count in batches if len(self.u) else ():
            densities = proposal.log_density(self.u) + math.log(count)
            if isinstance(proposal, Tails):  # A kernel would lower the weight of its own value, and so thin the tail.
                densities[proposal.parents] = -math.inf
            self._log_proposed = self._log_proposed.logaddexp(densities)
        own = torch.stack([proposal.log_density(u) + math.log(count) for proposal, count in self._batches])
        self._log_proposed = torch.cat([self._log_proposed, own.logsumexp(0)])
        self._log_targets = torch.cat([self._log_targets, self.hierarchy.shared.log_prior(u) + of_subjects.sum(1)])
        self.u, self.x = torch.cat([self.u, u]), torch.cat([self.x, x])
        self.log_weights = as_impossible(self._log_targets - self._log_proposed + math.log(len(self.u)))

    def drawn(self, count: int) -> tuple[Tensor, Tensor]:
        """That many equally weighted `u` and `x`, with the copies of one value side by side.

        They are picked in the order of their distance from the centre, so that a far tail gets its exact share.
        """
        order = self.proposal.student.frame.standard(self.u).norm(dim=1).argsort()
        picked = order[resample(self.log_weights[order], count)]
        picked = picked[torch.randperm(len(self.u))[picked].argsort()]
        return self.u[picked], self.x[picked]
