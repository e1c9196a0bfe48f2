"""Many Markov chains over the population's parameters `u` and all effects `x`, moved together.

Given `u` the subjects are independent, so one batch of solves moves them all, and each accepts for itself. When `u`
moves, the effects go along: each keeps its place `e` in the guide's normal law,

    x' = mean(u') + root(u') e,        e = root(u)^-1 (x - mean(u)).

Were the guide exact, this would be a move of `u` with the effects integrated out. It lies between the centred and the
non-centred form, subject by subject (Papaspiliopoulos, Roberts and Skold, 2007), so neither rich data nor a spread near
0 slows it, and the sweeps that it needs do not grow with the number of subjects. The move is judged on the sum of
the densities at `e` and at its mirror image, in which the guide's odd errors cancel, and each subject then takes one of
the two by its density. A chain keeps a particle filter's estimate until it moves, which leaves the target exact
(Andrieu and Roberts, 2009).
"""

import math

import torch
from torch import Tensor

from hjsampler.fitting.evidence import as_impossible
from hjsampler.methods.population.guide import Guide, Normals, times
from hjsampler.methods.population.hierarchy import Hierarchy, Point
from hjsampler.methods.population.proposals import PRIOR_DRAWS, Blend, Student

WANTED_ACCEPTANCE = 0.3  # of the moves of `u`; the best rate is flat around this
FIRST_STEP, LONGEST_STEP, STEP_SCATTER = 0.3, 2.0, 0.5  # a step of 1 is a fresh draw; the scatter is of its log
# Some steps are shortened, since long ones all fail in a tail that the proposal misses.
SHORT_SHARE, SHORT_STEP = 0.3, 0.5
# When `u` moves, the effects follow the guide, follow the population alone, or stay. The last two serve where the
# guide is poor. Each kind keeps this share of the moves, and the rest goes by how far each has carried the chains.
GUIDED, NON_CENTRED, CENTRED, LEAST_SHARE = 0, 1, 2, 0.04
# The share of a subject's moves that is drawn afresh follows their acceptance, within these limits.
LEAST_FRESH, MOST_FRESH = 0.3, 0.85
LEAP_SHARE = 0.2  # of the moves by a difference of two draws, those that take all of it and so can change modes
# A proposal that is fitted to the chains lets them spread only slowly. So it is wider by this share in one dimension.
WIDENING = 0.4
MEMORY = 0.6  # of the tallies of acceptance, after each adaptation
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
        self.point = new.where(is_taken, old)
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
        found, log_weights = self._with_mirrors(u, kinds)
        both = torch.cat([u, old.u])
        proposal = self.blend.log_density(both).where(is_fresh.repeat(2), self.student.log_density(both))
        against_proposal = (shared.log_prior(both) - proposal).view(2, -1)
        gain = log_weights.logsumexp(1).diff(dim=0)[0].sum(1) - against_proposal.diff(dim=0)[0]
        is_taken = torch.rand_like(gain).log() < gain
        own, mirror = log_weights[1].where(is_taken[:, None], log_weights[0])
        is_mirrored = torch.rand_like(own) < (mirror - own).sigmoid()
        stayed, moved = (found.select(k + 1).where(is_mirrored, found.select(k)) for k in (0, 2))
        self.point = moved.where(is_taken, stayed)
        chance = gain.clamp(max=0).exp().nan_to_num(0.0)
        distance = (self.student.frame.standard(u) - self.student.frame.standard(old.u)).square().sum(1)
        self._tallies.index_add_(1, kinds, torch.stack([torch.ones_like(chance), chance, chance * distance]))

    def _with_mirrors(self, u: Tensor, kinds: Tensor) -> tuple[Point, Tensor]:
        """The chains' effects and their mirror images, under the old parameters and then under `u`.

        Returns:
            Those four, `(4, chain, ...)`, and the log densities of their `e`, `(2, 2, chain, subject)`.
        """
        old, ends = self.point, torch.stack([self.point.u, u])[:, None]
        framed = ends.where((kinds != CENTRED)[:, None], self.student.frame.mean)
        power = self.power * (kinds != NON_CENTRED).double()[:, None]
        frames = self.guide.given(framed, old.x.expand(2, 1, -1, -1, -1), power)
        e = Normals(*(part[0] for part in frames)).standard(old.x)
        e = torch.cat([e, 2 * self.guide.calibration.mean - e]).expand(2, -1, -1, -1, -1)
        x = frames.placed(e, old.x.expand(2, 2, -1, -1, -1)).flatten(0, 1)
        others = self.hierarchy.at(ends.expand(-1, 2, -1, -1).flatten(0, 1)[1:], x[1:])
        found = Point(*(torch.cat([first[None], rest]) for first, rest in zip(old, others, strict=True)))
        return found, as_impossible(found.of_subjects(self.power).unflatten(0, (2, 2)) + frames.log_volume)

    def adapt(self, u: Tensor, with_mixture: bool = False) -> None:
        """Fit the proposals to the draws `u` and to the moves that were accepted. This solves nothing."""
        self.student = Student(Normals.of_points(u + WIDENING / math.sqrt(max(u.shape[1], 1)) * (u - u.mean(0))))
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

    def shifted(self, shifts: Tensor) -> tuple[Point, Tensor]:
        """The chains with `u` moved by each of `shifts` `(shift, chain, parameter)`, and how their `scores` change."""
        old, u = self.point, self.point.u + shifts
        x, here = old.x.expand(len(u), -1, -1, -1), self.guide.given(old.u, old.x, self.power)
        there = self.guide.given(u, x, self.power)
        new = self.hierarchy.at(u, there.placed(here.standard(old.x).expand(len(u), -1, -1, -1), x))
        return new, as_impossible(self._scores(new, there) - self._scores(old, here))

    def scores(self) -> Tensor:
        """The log density `(chain,)` of `u` and `e`. Unlike that of `x`, it does not rise where a spread is small."""
        return self._scores(self.point, self.guide.given(self.point.u, self.point.x, self.power))

    def _scores(self, point: Point, frames: Normals) -> Tensor:
        priors = self.hierarchy.shared.log_prior(point.u.flatten(0, -2)).view(point.u.shape[:-1])
        return priors + (point.of_subjects(self.power) + frames.log_volume).sum(-1)
