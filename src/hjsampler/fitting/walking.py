"""Markov chains for the unknowns of an ODE, where importance weights are too uneven to be the answer.

That happens with many unknowns, and with thin ridges that bend. The tempered candidates then walk on as chains until
each has crossed the posterior a few times, and `fitting.bridge` gives the evidence.
"""

import math

import torch
from torch import Tensor

from hjsampler.filters.em import fit_mixture
from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.bridge import bridged
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.fitting.mixing import Mixing
from hjsampler.fitting.proposals import MOST_COMPONENTS, log_density, proposed_moves, widened
from hjsampler.fitting.straight import Straight
from hjsampler.fitting.subspaces import SubspaceMoves
from hjsampler.fitting.tempering import Tempering, likelihood_at

MANY = 10  # unknowns, beyond which mixtures propose poorly
CHAINS = 400  # of a run. Fewer give no covariance of 30 unknowns, and a batch in which Python's own time counts.
# After an advance, the candidates move until the slowest unknown has gone this share of the squared distance to an
# independent draw. The moves are within these limits, for each unknown.
WANTED_DISTANCE, LEAST_MOVES, MOST_MOVES = 0.25, 0.4, 1.2
# The chains are done when each is worth this many draws of the worst unknown. Chains in separate modes give one.
WANTED_SIZE = 3.2
FIRST_MOVES, GROWTH, MOST_WALKED = 48, 1.3, 3000  # the chains are judged each time that they have grown by this factor
BURNT, HELD = 0.3, 24  # the share of the moves that is left out, as the earliest; the most states kept of a chain
MIXTURE_PERIOD, FRESH_SHARE = 5, 0.4  # with many unknowns, one move in so many is a mixture's; its fresh draws
EXAMPLES = 6000  # that shape a run's mixture


def has_many_unknowns(evidence: Evidence) -> bool:
    return evidence.kind == "ode" and evidence.unknowns.size > MANY


def _count(effort: float) -> int:
    return 2 * math.ceil(CHAINS / 2 * math.sqrt(max(effort, 1)))


def _tried(tempering: Tempering, new: Tensor, balance: Tensor, horizon: int) -> Tensor:
    """One Metropolis step of all candidates to `new`, in `Straight` coordinates. Returns who has moved."""
    straight, unknowns, old = Straight(tempering.unknowns), tempering.unknowns, tempering.u
    new = straight.back(new)
    is_inside = new.isfinite().all(2)
    new, increments = new.where(is_inside[..., None], old), torch.full_like(tempering.increments, -math.inf)
    if is_inside.any():
        increments[is_inside] = tempering.evidence(new[is_inside], horizon)
    both = torch.stack([old, new])
    priors = unknowns.log_prior(both.flatten(0, 2)).view(both.shape[:3]) + straight.log_stretch(both)
    targets = priors + likelihood_at(tempering.position, torch.stack([tempering.increments, increments]))
    is_taken = torch.rand_like(balance).log() < targets[1] - targets[0] + balance
    tempering.u = new.where(is_taken[..., None], old)
    tempering.increments = increments.where(is_taken[..., None], tempering.increments)
    return is_taken


class LongTempering(Tempering):
    """For many unknowns: few candidates, each of which makes many `SubspaceMoves` after an advance."""

    def __init__(self, evidence: Evidence, effort: float) -> None:
        super().__init__(evidence, effort, _count(effort))
        self.subspaces = SubspaceMoves(self.prior_sds)

    def _move(self, horizon: int, examples: Tensor | None = None, most: int | None = None) -> Tensor:
        straight, has_moved = Straight(self.unknowns), torch.zeros(self.u.shape[:2], dtype=torch.bool)
        start = v = straight.of(self.u)
        size = self.unknowns.size * math.sqrt(self.effort)
        for done in range(math.ceil(MOST_MOVES * size)):
            # Each half of a run is moved by the other's moments. Its own would draw its outermost candidates inward.
            halves = v.unflatten(1, (2, -1))
            new, balance = self.subspaces.proposed(halves.flatten(0, 1), halves.flip(1).flatten(0, 1))
            self.subspaces.learn(is_taken := _tried(self, new.view_as(v), balance.view(v.shape[:2]), horizon))
            v, has_moved = straight.of(self.u), has_moved | is_taken
            distances = ((v - start).square().mean(1) / (2 * v.var(1))).nan_to_num(0.0)
            if done >= LEAST_MOVES * size and distances.min() > WANTED_DISTANCE:
                break
        self.subspaces.focus_on_slowest(distances.amin(0))
        return has_moved


class Walking:
    """Each `step` is one stretch of moves, whose proposals are fitted to the earlier draws.

    Attributes:
        u, log_likelihoods: The draws, `(sweep, run, chain, size)` and `(sweep, run, chain)`.
        size: Their effective size, for the worst unknown.
        drifts: Whether the chains still move one way.
    """

    def __init__(self, tempering: Tempering) -> None:
        self.tempering, self.subspaces = tempering, SubspaceMoves(tempering.prior_sds)
        self.u, self.size, self.drifts = tempering.u[None], 0.0, True
        self._walked, self._stride, self._held = 0, 1, list[tuple[int, Tensor, Tensor]]()
        kept = torch.randperm(tempering.u.shape[1])[: _count(tempering.effort)]
        tempering.u, tempering.increments = tempering.u[:, kept], tempering.increments[:, kept]
        self.log_likelihoods = tempering.increments.sum(2)[None]

    @property
    def share(self) -> float:
        chains = self.tempering.u.shape[:2].numel()
        return min(max(self.size / chains - 1, 0) / (WANTED_SIZE - 1), 1)

    @property
    def has_mixed(self) -> bool:
        return self.share == 1 and not self.drifts

    @property
    def is_done(self) -> bool:
        return self.has_mixed or self._walked >= MOST_WALKED * self.tempering.effort

    def step(self) -> None:
        tempering, straight = self.tempering, Straight(self.tempering.unknowns)
        examples = straight.of(self.u).transpose(0, 1).flatten(1, 2)
        examples = examples[:, torch.randperm(examples.shape[1])[:EXAMPLES]]
        mixtures = [widened(fit_mixture(run, MOST_COMPONENTS)) for run in examples]
        period = MIXTURE_PERIOD if has_many_unknowns(tempering.evidence) else 1
        until = max(FIRST_MOVES, math.ceil(GROWTH * self._walked))
        while (1 - BURNT) * until > HELD * self._stride:
            self._stride *= 2
        for move in range(self._walked + 1, until + 1):
            v = straight.of(tempering.u)
            if move % period:
                self.subspaces.learn(_tried(tempering, *self.subspaces.proposed(v, examples), tempering.rounds))
            else:
                proposed = (proposed_moves(*each, FRESH_SHARE)[:2] for each in zip(mixtures, v, strict=True))
                new, balance = map(torch.stack, zip(*proposed, strict=True))
                _tried(tempering, new, balance, tempering.rounds)
            if move % self._stride == 0:
                self._held.append((move, tempering.u, tempering.increments.sum(2)))
        self._walked = until
        self._held = [each for each in self._held if each[0] > BURNT * until and each[0] % self._stride == 0]
        _, u, log_likelihoods = zip(*self._held, strict=True)
        self.u, self.log_likelihoods = torch.stack(u), torch.stack(log_likelihoods)
        mixed = Mixing.of(straight.of(self.u).flatten(1, 2))
        self.size, self.drifts = float(mixed.sizes.min()), bool(mixed.drift.any())
        self.subspaces.focus_on_slowest(mixed.sizes - self.u.shape[1:3].numel())

    def weighed(self) -> tuple[float, float, float]:
        """The log evidence, its standard error, and the share of draws like the posterior's that the solver lost.

        Half of the chains shape the proposal, and the others are compared with it.
        """
        evidence, straight = self.tempering.evidence, Straight(self.tempering.unknowns)
        shaping, compared = self.u[:, :, 0::2].flatten(0, 2), self.u[:, :, 1::2].flatten(1, 2)
        mixture = fit_mixture(straight.of(shaping[torch.randperm(len(shaping))]), MOST_COMPONENTS)
        own = self._log_ratios(mixture, compared.flatten(0, 1), self.log_likelihoods[:, :, 1::2].flatten())
        drawn = straight.back(mixture.sample(len(own)))
        drawn, others = drawn[drawn.isfinite().all(1)], torch.full_like(own, -math.inf)
        log_likelihoods = evidence.totals(drawn).sum(0)
        others[: len(drawn)] = self._log_ratios(mixture, drawn, log_likelihoods)
        return *bridged(own.view(compared.shape[:2]), others), float(log_likelihoods.isnan().double().mean())

    def _log_ratios(self, mixture: Mixture, u: Tensor, log_likelihoods: Tensor) -> Tensor:
        unknowns, straight = self.tempering.unknowns, Straight(self.tempering.unknowns)
        targets = log_likelihoods + unknowns.log_prior(u) + straight.log_stretch(u)
        return as_impossible(targets - log_density(mixture, straight.of(u)))
