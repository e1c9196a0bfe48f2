"""Carries candidates from the prior to the posterior, with no starting guess.

The measurements come in one after another (Chopin, 2002), and each by rising powers. At the position `k + f`,

    target(u) = prior(u) p(round 1, ..., k | u) p(round k + 1 | those before, u)^f.

So an oscillation locks on to its first period before later ones can offer false ones. Each advance halves the
effective size; the candidates are then resampled, and moved by Metropolis steps. With a particle filter's estimate
in place of `p` this is SMC^2 (Chopin, Jacob and Papaspiliopoulos, 2013).
"""

import math

import torch
from torch import Tensor

from hjsampler.errors import HJError, InputError
from hjsampler.filters.em import fit_mixture
from hjsampler.fitting import tuning
from hjsampler.fitting.checks import BLAMED, blame, shortfalls
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.fitting.proposals import COMPONENTS, MOST_COMPONENTS, proposed_moves, widened
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.numerics import effective_size, resample

RUNS = 2  # the fewest that can disagree
# By the kind of evidence: the candidates of a run, and the most moves after an advance. Cheap evidence buys more.
SIZES = {"ode": (1500, 6), "kalman": (500, 4), "particle": (200, 2), "gaussian": (200, 2)}
MIN_CANDIDATES = 100  # whatever the effort, since a mixture is fitted to them
MAX_ADVANCES = 500  # each moves the candidates by about one sd, so more means data far from all that the priors allow
BISECTIONS = 50  # of a round, to the rounding of its power
LOOK_AHEAD = 1.5  # moves evaluate this many times the rounds so far, so that the next advance can use their increments
MAX_LOST_AT_FIRST = 0.2  # a larger share of the prior that fails its first measurement suggests too long steps
# A measurement may rule out nearly all candidates. Then more are tried, until each run has this many that are left.
MIN_SURVIVORS, MAX_TRIES = 20, 30
# A particle filter means nothing at a measurement that falls this far short of a usual one's log density (14 sds).
# The fit gives up once that has improved by less than this share over so many advances.
HOPELESS, MIN_PROGRESS, PATIENCE = 100.0, 0.05, 5
# The share of moves that are fresh draws of the mixture follows their acceptance, within these limits. Once that is
# poor, the mixtures may have more components.
LEAST_FRESH, MOST_FRESH, POOR_ACCEPTANCE = 0.2, 0.8, 0.15
SWEEP_MOVES = 2  # between two fits of the mixtures, while the candidates explore
ENOUGH_MOVED = 0.75  # the share of the candidates at which moves stop early


def likelihood_at(position: float, increments: Tensor) -> Tensor:
    """The log likelihood at `position`, from that of each round `(..., round)`."""
    whole, part = divmod(position, 1)
    total = increments[..., : int(whole)].sum(-1)
    return total + part * increments[..., int(whole)] if part else total


def _shuffled(populations: list[Tensor]) -> Tensor:
    """A mixture is seeded from the first rows that it is given, and tested on the last."""
    together = torch.cat(populations, 1)
    return together[:, torch.randperm(together.shape[1])]


class Tempering:
    """Independent runs side by side, which share only their schedule. Candidates `u` are `(run, candidate, size)`.

    Attributes:
        impossible: The share of the prior's candidates under which the paths explode, or the data cannot occur.
        unsolved: The part of that share in which the solver lost the paths.
        rounds, position: How many rounds there are, and how far the candidates have got.
        prior_sds: Shape `(size,)`.
        components: The most that a mixture like the candidates should have.
    """

    kept_share = 0.5  # of the candidates, which an advance leaves in effect

    def __init__(self, evidence: Evidence, effort: float, count: int | None = None) -> None:
        self.evidence, self.effort, self.rounds, self._advances = evidence, effort, evidence.rounds, 0
        size, self.moves = SIZES[evidence.kind]
        size = count or max(int(size * math.sqrt(effort) * max(1, self.unknowns.size / 4) ** 0.5), MIN_CANDIDATES)
        self.u, self.position = self.unknowns.draw(RUNS * size).view(RUNS, size, -1), 0.0
        tuning.choose_steps(evidence, self.u.flatten(0, 1), 1, effort)
        flat = self.u.flatten(0, 1)
        self.prior_sds, increments = flat.std(0), evidence.of_subjects(flat).sum(0)
        while (~increments[:, 0].isfinite()).double().mean() > MAX_LOST_AT_FIRST:
            if not tuning.stabilise(evidence, flat, as_impossible(increments.sum(1))):
                break
            increments = evidence.of_subjects(flat).sum(0)
        self.increments, totals = as_impossible(increments).view(RUNS, size, -1), increments.sum(1)
        self.impossible, self.unsolved = (float(mask.double().mean()) for mask in (~totals.isfinite(), totals.isnan()))
        self.components, self._fresh_share, self._visited = COMPONENTS, MOST_FRESH, list[Tensor]()
        self._shortfalls: dict[int, list[float]] = {}

    @property
    def unknowns(self) -> Unknowns:
        return self.evidence.unknowns

    @property
    def is_done(self) -> bool:
        return self.position == self.rounds

    def _evaluate(self, u: Tensor, rounds: int) -> Tensor:
        return self.evidence(u.flatten(0, 1), rounds).unflatten(0, u.shape[:2])

    def advance(self) -> None:
        """Take in more of the data, resample the candidates, and move them."""
        self._advances += 1
        if self._advances > MAX_ADVANCES:
            raise InputError(
                f"The unknowns did not settle in {MAX_ADVANCES} steps: the data are far from all that the priors "
                "allow. Check the units, the priors and the noise of the measurements."
            )
        self._gather_survivors()
        first, gains = math.floor(self.position), self._go_on()
        picked = torch.stack([resample(run, len(run)) for run in gains])
        horizon = min(math.ceil(LOOK_AHEAD * self.position) + 1, self.rounds)
        self.u, self.increments = (
            x[torch.arange(RUNS)[:, None], picked] for x in (self.u, self.increments[..., :horizon])
        )
        self._renew(first, horizon)

    def _renew(self, first: int, horizon: int) -> None:
        """Tune the evidence to the candidates, which have just taken in the rounds from `first` on, and move them."""
        # No number of particles would serve a measurement that the candidates are still far from.
        is_far_off = any(map(self._is_far_off, range(first, math.ceil(self.position))))
        u, rounds = self.u.flatten(0, 1), math.ceil(self.position)
        is_changed = not is_far_off and tuning.tune(self.evidence, u, rounds, self.effort)
        if is_changed:
            self.increments = self._evaluate(self.u, horizon)
        # A move needs no rounds ahead, and brings those of its own. So only the candidates that stay are run again.
        missing = horizon - self.increments.shape[-1]
        self.increments = torch.nn.functional.pad(self.increments, (0, missing))
        has_stayed = ~self._move(horizon)
        if missing and has_stayed.any():
            self.increments[has_stayed] = self.evidence(self.u[has_stayed], horizon)

    def _is_far_off(self, rank: int) -> bool:
        """Whether particles cannot reach the measurement `rank`. If that does not improve, it is an error."""
        evidence = self.evidence
        if evidence.kind != "particle" or rank >= evidence.table.rounds:
            return False
        best = self.increments[..., rank].flatten().topk(BLAMED)
        history = self._shortfalls.setdefault(rank, [])
        if best.values[0] > -HOPELESS / 2 or (history and history[-1] < HOPELESS):
            return False
        u = self.u.flatten(0, 1)[best.indices]
        shortfall, subject = shortfalls(evidence, u, rank).max(0)
        history.append(float(shortfall))
        is_stalled = len(history) > PATIENCE and history[-1] > (1 - MIN_PROGRESS) * history[-1 - PATIENCE]
        if shortfall > HOPELESS and (is_stalled or self.position >= rank + 1):
            raise blame(evidence, u, rank, int(subject))
        return bool(shortfall > HOPELESS)

    def _gather_survivors(self) -> None:
        """If the next measurement leaves a run few candidates, refill it with those that survive of many more."""
        rank, horizon = math.floor(self.position), self.increments.shape[-1]
        found: list[list[tuple[Tensor, Tensor]]] = [[] for _ in range(RUNS)]
        for tries in range(MAX_TRIES):
            is_possible = likelihood_at(rank + 1, self.increments) > -math.inf
            for run, mask in enumerate(is_possible):
                found[run].append((self.u[run, mask], self.increments[run, mask]))
            counts = [sum(len(u) for u, _ in parts) for parts in found]
            if min(counts) >= MIN_SURVIVORS:
                if not tries:
                    return
                break
            if self.position:
                self._move(horizon)
            else:
                self.u = self.unknowns.draw(self.u.shape[:2].numel()).view_as(self.u)
                self.increments = self._evaluate(self.u, horizon)
        if not min(counts):
            raise self.stuck()
        for run, parts in enumerate(found):
            picked = resample(torch.zeros(counts[run]), self.u.shape[1])
            self.u[run], self.increments[run] = (torch.cat(each)[picked] for each in zip(*parts, strict=True))

    def _go_on(self) -> Tensor:
        """Go as far as leaves `kept_share` of the possible candidates in effect. Returns their log weights."""
        (whole, part), horizon = divmod(self.position, 1), self.increments.shape[-1]
        ahead = self.increments[..., int(whole) :]
        taken = likelihood_at(part, ahead)

        def gains(position: float) -> Tensor:
            return as_impossible(likelihood_at(position - whole, ahead) - taken)

        least = self.kept_share * (gains(whole + 1) > -math.inf).sum(1)

        def bearable(position: float) -> bool:
            return bool((effective_size(gains(position)) >= least).all())

        # The ends of all rounds ahead are tried at once, so that a long series costs no more than its length.
        at_ends = effective_size(as_impossible(ahead.cumsum(-1) - taken[..., None]).mT)
        passed = int((at_ends >= least[:, None]).all(0).cumprod(0).sum())
        low, high = max(self.position, whole + passed), whole + passed + 1
        if high <= horizon:
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if bearable(middle) else (low, middle)
        self.position = low if low > self.position else high
        return gains(self.position)

    def stuck(self) -> HJError:
        return blame(self.evidence, self.u[0], min(math.floor(self.position), self.rounds - 1))

    def settle(self) -> None:
        """At the end of the data: tune the evidence to candidates that were put elsewhere, and move them."""
        self._renew(self.rounds, self.rounds)

    def explore(self, sweeps: int, u: Tensor, log_weights: Tensor) -> Tensor:
        """At the end of the data: move on, and return all that the runs have visited there, `(run, draw, size)`.

        Half of the candidates start again from the weighted `u`, whose heaviest lie where a proposal was too thin.
        """
        self._visited, half = self._visited or [self.u], self.u.shape[1] // 2
        again = torch.stack([run[resample(weights, half)] for run, weights in zip(u, log_weights, strict=True)])
        self.u = torch.cat([self.u[:, half:], again], 1)
        self.increments = self._evaluate(self.u, self.rounds)
        for _ in range(sweeps):
            self._move(self.rounds, _shuffled(self._visited), SWEEP_MOVES)
            self._visited.append(self.u)
        return _shuffled(self._visited)

    def _move(self, horizon: int, examples: Tensor | None = None, most: int | None = None) -> Tensor:
        """Up to `most` Metropolis steps, by a mixture like the candidates or like `examples`. Returns who moved."""
        mixtures = [widened(fit_mixture(run, self.components)) for run in (self.u if examples is None else examples)]
        has_moved = torch.zeros(self.u.shape[:2], dtype=torch.bool)
        for _ in range(most or self.moves):
            proposed = [
                proposed_moves(mixture, run, self._fresh_share) for mixture, run in zip(mixtures, self.u, strict=True)
            ]
            new, balance, is_fresh = (torch.stack(part) for part in zip(*proposed, strict=True))
            increments = self._evaluate(new, horizon)
            priors = self.unknowns.log_prior(new.flatten(0, 1)) - self.unknowns.log_prior(self.u.flatten(0, 1))
            gain = (
                likelihood_at(self.position, increments)
                - likelihood_at(self.position, self.increments)
                + priors.view(RUNS, -1)
                + balance
            )
            is_taken = torch.rand_like(gain).log() < gain
            self.u = new.where(is_taken[..., None], self.u)
            self.increments = increments.where(is_taken[..., None], self.increments)
            has_moved |= is_taken
            accepted = float(is_taken[is_fresh].double().mean())
            self._fresh_share = min(max(4 * accepted, LEAST_FRESH), MOST_FRESH)
            if has_moved.double().mean() > ENOUGH_MOVED:
                break
        self.components = MOST_COMPONENTS if accepted < POOR_ACCEPTANCE else self.components
        return has_moved
