"""Carries candidates from the prior to the posterior, with no starting guess.

The measurements come in one after another (Chopin, 2002), and each by rising powers. At the position `k + f`,

    target(u) = prior(u) p(round 1, ..., k | u) p(round k + 1 | those before, u)^f.

So an oscillation locks on to its first period before later ones can offer false ones. Each advance halves the
effective size; the candidates are then resampled, and moved by Metropolis steps. With a particle filter's estimate
in place of `p` this is SMC^2 (Chopin, Jacob and Papaspiliopoulos, 2013).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.filters.em import fit_mixture
from hjsampler.filters.forward import unexplained
from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.evidence import Evidence
from hjsampler.numerics import effective_size, resample

RUNS = 2
# By the kind of evidence: the candidates of a run, and the most moves after an advance. Cheap evidence buys more.
SIZES = {"ode": (1500, 6), "kalman": (500, 4), "particle": (200, 2)}
MAX_ADVANCES = 500
COMPONENTS = 4


def log_density(mixture: Mixture, u: Tensor) -> Tensor:
    return mixture.chart_log_prob(mixture.chart.to_chart(u)) - mixture.chart.scale.clamp(min=1e-300).log().sum()


def _at(position: float, increments: Tensor) -> Tensor:
    """The log likelihood at `position`, from that of each round `(..., round)`."""
    whole, part = divmod(position, 1)
    total = increments[..., : int(whole)].sum(-1)
    return total + part * increments[..., int(whole)] if part else total


class Population:
    """Independent runs side by side, which share only their schedule. Candidates `u` are `(run, candidate, size)`.

    Attributes:
        impossible: The share of the prior's candidates under which the paths explode, or the data cannot occur.
    """

    def __init__(self, evidence: Evidence, effort: float) -> None:
        self.evidence, self.unknowns, self.effort = evidence, evidence.unknowns, effort
        size, self.moves = SIZES[evidence.kind]
        size = max(int(size * math.sqrt(effort) * max(1, self.unknowns.size / 4) ** 0.5), 100)
        self.u, self.position = self.unknowns.draw(RUNS * size).view(RUNS, size, -1), 0.0
        evidence.choose_steps(self.u.flatten(0, 1), 1, effort)
        self.increments = self._evaluate(self.u, evidence.rounds)
        while (self.increments[..., 0] == -math.inf).double().mean() > 0.2 and evidence.stabilise(
            self.u.flatten(0, 1), self.increments.sum(-1).flatten()
        ):
            self.increments = self._evaluate(self.u, evidence.rounds)
        self.impossible = float((self.increments.sum(-1) == -math.inf).double().mean())

    def _evaluate(self, u: Tensor, rounds: int) -> Tensor:
        return self.evidence(u.flatten(0, 1), rounds).unflatten(0, u.shape[:2])

    def carry(self, advanced: Callable[[float], None]) -> Tensor:
        """Go through all the data. `advanced` hears of the share that is done."""
        total = self.evidence.rounds
        for _ in range(MAX_ADVANCES):
            if self.position == total:
                return self.u
            gains = self._advance()
            picked = torch.stack([resample(run, len(run)) for run in gains])
            self.u, self.increments = (x[torch.arange(RUNS)[:, None], picked] for x in (self.u, self.increments))
            # Moves look a little ahead, so that the next advance can use their increments.
            horizon = min(math.ceil(1.5 * self.position) + 1, total)
            if (
                self.evidence.tune(self.u.flatten(0, 1), math.ceil(self.position), self.effort)
                or self.increments.shape[-1] < horizon
            ):
                self.increments = self._evaluate(self.u, horizon)
            self.increments = self.increments[..., :horizon]
            self._move(horizon)
            advanced(self.position / total)
        raise InputError(
            f"The unknowns did not settle in {MAX_ADVANCES} steps: the data are far from all that the priors allow. "
            "Check the units, the priors and the noise of the measurements."
        )

    def _advance(self) -> Tensor:
        """Go as far as leaves half of the possible candidates in effect. Returns their log weights."""
        here = _at(self.position, self.increments)

        def gains(position: float) -> Tensor:
            return (_at(position, self.increments) - here).nan_to_num(-math.inf, -math.inf, -math.inf)

        possible = (gains(math.floor(self.position) + 1) > -math.inf).sum(1)
        if not possible.all():
            raise self.stuck()

        def bearable(position: float) -> bool:
            return bool((effective_size(gains(position)) >= possible / 2).all())

        low, high = self.position, math.floor(self.position) + 1.0
        while high <= self.increments.shape[-1] and bearable(high):
            low, high = high, high + 1
        for _ in range(50 * (high <= self.increments.shape[-1])):
            middle = (low + high) / 2
            low, high = (middle, high) if bearable(middle) else (low, middle)
        self.position = low if low > self.position else high
        return gains(self.position)

    def stuck(self) -> InputError:
        evidence = self.evidence
        rank = min(math.floor(self.position), evidence.rounds - 1)
        if rank >= evidence.table.rounds:
            return unexplained(evidence.end)
        failures = evidence.of_subjects(self.u[0, :50], rank + 1)[..., rank] == -math.inf
        subject, table = int(failures.sum(1).argmax()), evidence.table
        times = table.times[subject][table.rows[subject] >= 0]
        labels = evidence.problem.subjects
        return unexplained(float(times[min(rank, len(times) - 1)]), labels[subject] if labels else None)

    def _move(self, horizon: int) -> None:
        """Propose from a fitted mixture, and where that fails, by differences of candidates (ter Braak, 2006)."""
        mixtures = [fit_mixture(run, COMPONENTS) for run in self.u]
        moved, size = torch.zeros(self.u.shape[:2], dtype=torch.bool), self.u.shape[1]
        independent_share = 0.8
        for _ in range(self.moves):
            independent = torch.rand(self.u.shape[:2]) < independent_share
            fresh = torch.stack([mixture.sample(size) for mixture in mixtures])
            scale = 2.4 / math.sqrt(2 * self.unknowns.size) * 10 ** (-1.5 * torch.rand(RUNS, size, 1) ** 2)
            nearby = self.u + scale * (self.u[:, torch.randperm(size)] - self.u[:, torch.randperm(size)])
            new = torch.where(independent[..., None], fresh, nearby)
            increments = self._evaluate(new, horizon)
            balance = torch.stack(
                [log_density(m, a) - log_density(m, b) for m, a, b in zip(mixtures, self.u, new, strict=True)]
            )
            priors = (self.unknowns.log_prior(new.flatten(0, 1)) - self.unknowns.log_prior(self.u.flatten(0, 1))).view(
                RUNS, -1
            )
            gain = _at(self.position, increments) - _at(self.position, self.increments) + priors + balance * independent
            taken = torch.rand_like(gain).log() < gain
            self.u, self.increments = (
                new.where(taken[..., None], self.u),
                increments.where(taken[..., None], self.increments),
            )
            moved |= taken
            independent_share = min(max(4 * float(taken[independent].double().mean()), 0.2), 0.9)
            if moved.double().mean() > 0.75:
                break
