"""Many Markov chains over the population's parameters `u` and all effects `x`, moved together.

Given `u` the subjects are independent, so one batch of solves moves them all, and each accepts for itself. When `u`
moves, the effects go along: each keeps its place `e` in the guide's normal law,

    x' = mean(u') + root(u') e,        e = root(u)^-1 (x - mean(u)).

Were the guide exact, this would be a move of `u` with the effects integrated out. It lies between the centred and the
non-centred form, subject by subject (Papaspiliopoulos, Roberts and Skold, 2007), so neither rich data nor a spread near
0 slows it, and the sweeps that it needs do not grow with the number of subjects. A chain keeps a particle filter's
estimate until it moves, which leaves the target exact (Andrieu and Roberts, 2009).
"""

import math

import torch
from torch import Tensor

from hjsampler.methods.population.guide import Guide, Normals, times
from hjsampler.methods.population.hierarchy import Hierarchy, Point
from hjsampler.methods.population.proposals import Blend, Student

WANTED_ACCEPTANCE = 0.3  # of the moves of `u`; the best rate is flat around this
FIRST_STEP, LONGEST_STEP, STEP_SCATTER = 0.3, 2.0, 0.5  # a step of 1 is a fresh draw; the scatter is of its log
SHORT_SHARE, SHORT_STEP = (
    0.15,
    0.4,
)  # some steps are shortened, since long ones all fail in a tail that the guide misses
# When `u` moves, the effects follow the guide, follow the population alone, or stay. The last two serve where the
# guide is poor. Each kind keeps this share of the moves, and the rest goes by how far each has carried the chains.
GUIDED, NON_CENTRED, CENTRED, LEAST_SHARE = 0, 1, 2, 0.04
# The share of a subject's moves that is drawn afresh follows their acceptance, within these limits.
LEAST_FRESH, MOST_FRESH = 0.3, 0.85
LEAP_SHARE = 0.2  # of the moves by a difference of two draws, those that take all of it and so can change modes
MEMORY = 0.6  # of the tallies of acceptance, after each adaptation
PRIOR_DRAWS = 1000  # which give the sds of the priors, for proposals that reach across them
LEAST_TRIES = 10  # with fewer, a rate of acceptance changes a step only in part


class Chains:
    """The chains at `point`, whose leading axis counts them. Their target has the likelihood to the `power`.

    Attributes:
        archive: Earlier draws of `x`, whose differences propose moves.
        lost, tried: How many of the proposals near the chains the solver lost, and how many there were.
    """

    def __init__(self, hierarchy: Hierarchy, point: Point) -> None:
        self.hierarchy, self.point, self.power = hierarchy, point, 1.0
        self.guide, self.archive = Guide.blank(hierarchy, point.x), point.x
        self.student = Student(Normals.of_points(point.u))
        self.blend = Blend(self.student)
        self.steps, self.shares = torch.full((3,), FIRST_STEP).double(), torch.full((3,), 1 / 3).double()
        self.fresh_shares = torch.full(point.x.shape[1:2], LEAST_FRESH, dtype=torch.float64)
        self.lost = self.tried = 0
        self._tallies = torch.zeros(3, 3, dtype=torch.float64)  # by kind: tries, acceptances and squared distances
        self._fresh_tallies = torch.zeros(2, point.x.shape[1], dtype=torch.float64)

    def __len__(self) -> int:
        return len(self.point.u)

    def sweep(self) -> None:
        self.move_effects()
        if self.point.u.shape[1]:
            self.move_parameters()

    def move_effects(self) -> None:
        """Each subject of each chain tries a fresh draw, a random step, or a difference of draws (ter Braak, 2006)."""
        old, effects = self.point, self.hierarchy.effects
        shape, size = old.x.shape[:2], effects.size - effects.counts
        choice, component, reach, leap = torch.rand(4, *shape, dtype=torch.float64)
        is_fresh = (choice < self.fresh_shares) | (size == 0)
        population, normal = self.hierarchy.draw_effects(old.u), torch.randn(*shape, size, dtype=torch.float64)
        here = self.guide.proposal(old.u, old.x, self.power)
        there = self.guide.proposal(old.u, population, self.power) if effects.counts else here

        # The best scale for a normal target (Roberts and others, 1997), and at times down to a thirtieth of it.
        scale = (2.4 / math.sqrt(max(size, 1)) * 10 ** (-1.5 * reach**2))[..., None]
        pair = self.archive[torch.randint(len(self.archive), (2, *shape)), torch.arange(shape[1]), effects.counts :]
        across = (pair[0] - pair[1]) * (scale / math.sqrt(2)).where(leap[..., None] > LEAP_SHARE, 1.0)
        step = across.where((choice > (1 + self.fresh_shares) / 2)[..., None], scale * times(here.root, normal))
        nearby = old.x + torch.nn.functional.pad(step, (effects.counts, 0))
        new = self.hierarchy.at(old.u, there.proposed(population, normal, component).where(is_fresh[..., None], nearby))

        balance = here.log_proposal(old.x, old.log_effects) - there.log_proposal(new.x, new.log_effects)
        gain = new.of_subjects(self.power) - old.of_subjects(self.power) + balance.where(is_fresh, 0.0)
        is_taken = torch.rand_like(gain).log() < gain
        self.point = Point(old.u, *(_chosen(is_taken, a, b) for a, b in zip(new[1:], old[1:], strict=True)))
        self._fresh_tallies += torch.stack([is_fresh, is_fresh & is_taken]).sum(1)
        is_near = here.standard(new.x).square().sum(-1) < size + 2 * math.sqrt(2 * size)  # two sds of that sum
        self.lost, self.tried = self.lost + int((new.is_lost & is_near).sum()), self.tried + int(is_near.sum())

    def move_parameters(self) -> None:
        old, shared = self.point, self.hierarchy.shared
        kinds = torch.multinomial(self.shares, len(self), replacement=True)
        steps = (self.steps[kinds] * (STEP_SCATTER * torch.randn(len(self))).exp()).clamp(max=1)
        steps = steps.where(torch.rand(len(self)) > SHORT_SHARE, SHORT_STEP * steps)
        is_fresh = steps == 1
        u = self.blend.sample(len(self)).where(is_fresh[:, None], self.student.near(old.u, steps[:, None]))
        power, stays = self.power * (kinds == GUIDED).double()[:, None], kinds == CENTRED
        here, there = self.guide.given(old.u, old.x, power), self.guide.given(u, old.x, power)
        new = self.hierarchy.at(u, _chosen(stays, old.x, there.placed(here.standard(old.x), old.x)))

        both = torch.cat([u, old.u])
        proposal = self.blend.log_density(both).where(is_fresh.repeat(2), self.student.log_density(both))
        against_proposal = (shared.log_prior(both) - proposal).view(2, -1)
        gain = (new.of_subjects(self.power) - old.of_subjects(self.power)).sum(1) - against_proposal.diff(dim=0)[0]
        gain += (there.log_volume - here.log_volume).sum(1).where(~stays, 0.0)
        is_taken = torch.rand_like(gain).log() < gain
        self.point = Point(*(_chosen(is_taken, a, b) for a, b in zip(new, old, strict=True)))
        chance = gain.clamp(max=0).exp().nan_to_num(0.0)
        distance = (self.student.frame.standard(u) - self.student.frame.standard(old.u)).square().sum(1)
        self._tallies.index_add_(1, kinds, torch.stack([torch.ones_like(chance), chance, chance * distance]))

    def adapt(self, u: Tensor, with_mixture: bool = False) -> None:
        """Fit the proposals to the draws `u` and to the moves that were accepted. This solves nothing."""
        self.student = Student(Normals.of_points(u))
        self.blend = Blend(self.student)
        if with_mixture and u.shape[1]:
            self.blend = Blend.fitted(self.student, u, self.hierarchy.shared.draw(PRIOR_DRAWS).std(0))
        tries, taken, distances = self._tallies
        rates = (taken + LEAST_TRIES * WANTED_ACCEPTANCE) / (tries + LEAST_TRIES)
        self.steps = (self.steps * (2 * (rates - WANTED_ACCEPTANCE)).exp()).clamp(max=LONGEST_STEP)
        merits = (distances / (tries + 1)).square() + torch.finfo(torch.float64).tiny
        self.shares = LEAST_SHARE + (1 - 3 * LEAST_SHARE) * merits / merits.sum()
        tries, taken = self._fresh_tallies
        self.fresh_shares = (2 * (taken + 1) / (tries + 2)).clamp(LEAST_FRESH, MOST_FRESH)
        self._tallies *= MEMORY
        self._fresh_tallies *= MEMORY

    def refit(self, u: Tensor, x: Tensor, points: int, is_careful: bool = False) -> None:
        """Fit the guide to that many of the recent draws `u` and `x`, and calibrate it on four times as many."""
        order = torch.randperm(len(u))[: 4 * points]
        u, self.archive = u[order], x[order]
        guide = self.guide.refitted(u[:points], self.archive[:points], self.power, is_careful)
        self.guide = guide.calibrated(u, self.archive, self.power)

    def scores(self) -> Tensor:
        """The log density `(chain,)` of `u` and `e`. Unlike that of `x`, it does not rise where a spread is small."""
        point = self.point
        volumes = self.guide.given(point.u, point.x, self.power).log_volume
        return self.hierarchy.shared.log_prior(point.u) + (point.of_subjects(self.power) + volumes).sum(1)


def _chosen(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` where `mask`, which covers the first axes, and else `old`."""
    return new.where(mask.view(*mask.shape, *[1] * (new.ndim - mask.ndim)), old)
