"""Tests a filter against the model itself, wherever it took a shortcut at a measurement.

- A mixture that stood in for the particles is compared with those particles, as close to the measurement as their
  weights can follow it. That is done at every such measurement.
- Where `suspicion` finds a sign of paths that no particle took, the `splitting` filter goes over those measurements
  again. Data that the model could have made seldom show such a sign, so this seldom costs anything.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, warn
from hjsampler.filters.agreement import COMPARED_DRAWS, MAX_GAP, allowed_gap, equally_weighted, largest_gap
from hjsampler.filters.forward import OUTLIER_CURE, ForwardPass
from hjsampler.filters.splitting import Arrival, splitting_filter
from hjsampler.filters.suspicion import MAX_RUN, Claim, Suspicion, poor_fits, unvisited
from hjsampler.filters.updates import StandIn, Update, largest_power, log_likelihoods
from hjsampler.model.measurements import LinearMeasurement, Measurement
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, seeded
from hjsampler.solvers.simulate import Simulator, prior_starts

# A mixture is tested at the power of the likelihood that leaves this many particles in effect. Fewer would come
# closer to the measurement, and tell less.
TESTED_SIZE = 500
TESTED_VALUES, TESTED_COLUMNS = 160_000, 16  # in many dimensions, these keep the test to a tenth of the filter's work
EXACT_BLUR = 1e-3  # the noise that an exact measurement gets for that test, as a share of its forecast's sd
# A sign that data from the model show with less than this chance must be cleared, or else it is reported. There are
# two kinds of sign, so that this bounds the false alarms by 1 in 100.
RARE = 0.005
MAX_SPLIT_RUNS = 3  # the worst suspicions that are followed up, which bounds the cost for data that fit nowhere
SPLIT_PARTICLES = 4096  # in each of the two runs, whose difference shows their noise
SPARE_DEPTH, MAX_DEPTH = 25.0, 600.0  # how much rarer than they could gain paths are sought, and float64's limit
MAX_EVIDENCE_ERROR = 1.0  # in the log evidence of a run of measurements, beyond the noise of the splitting filter
# That filter's evidence is unbiased, so by Markov's inequality chance hardly ever makes it this much too high.
REFUTING_GAIN = 4.0
MAX_SPLIT_NOISE = 0.7  # the difference of the two runs' log evidences, up to which they count as having converged


class CheckedPass(ForwardPass):
    """A forward pass that keeps what it claimed at each measurement. Call `check` after the last."""

    def __init__(self, problem: Problem, *arguments: Any, **options: Any) -> None:
        super().__init__(problem, *arguments, **options)
        self.claims: list[Claim] = []
        self._unfaithful: list[float] = []

    def update(self, particles: Tensor, t: float) -> Update:
        problem, update = self.problem, super().update(particles, t)
        if t in problem.measurements:
            with seeded(len(self.claims)):  # the check leaves the filter's own draws as they would be without it
                draws = equally_weighted(update.particles[:, : problem.dim], update.log_weights)
                self.claims.append(Claim.of(problem, t, particles[:, : problem.dim], draws, update.log_evidence))
                if update.stand_in and not is_faithful(problem, particles, problem.measurements[t], update.stand_in):
                    self._unfaithful.append(t)
            if len(self.claims) % (2 * MAX_RUN) == 0:
                self.claims = _thinned(self.claims)
        return update

    def check(self) -> None:
        """Warn of the measurement that is most in doubt, if any is."""
        if doubt := missed_paths(self.problem, self.claims):
            warn(doubt)
        elif self._unfaithful:
            later = f" and at {len(self._unfaithful) - 1} later ones" if len(self._unfaithful) > 1 else ""
            warn(
                f"At the measurement at t = {self._unfaithful[0]:g}{later}, the Gaussian mixture that stood in for the "
                "simulated paths does not match them, so the result may be wrong. Raise effort, or try another score."
            )


def is_faithful(problem: Problem, particles: Tensor, measurement: Measurement, stand_in: StandIn) -> bool:
    """Whether the mixture and the `particles` `(n, columns)` agree, under a power of the likelihood that both bear."""
    particles = particles[: max(TESTED_VALUES // particles.shape[1], COMPARED_DRAWS)]
    if (linear := measurement.linear) is not None:
        spread = (particles[:, : problem.dim] @ linear.matrix.T.to(particles)).std(0).to(linear.std)
        std = linear.std.where(linear.std > 0, EXACT_BLUR * spread)
        measurement = LinearMeasurement(linear.matrix, linear.value, std).noisy_part()
    fit = log_likelihoods(problem, particles, measurement)
    power = max(largest_power(fit, min(TESTED_SIZE / len(fit), 0.5), 1.0), stand_in.power)
    fitted = stand_in.mixture.sample(len(particles))
    fitted = problem.confined(fitted.unflatten(1, (-1, problem.dim))).flatten(1)
    own = log_likelihoods(problem, fitted, measurement)
    weights = power * fit, ((power - stand_in.power) * own).where(own > -math.inf, -math.inf)
    if not all(each.max() > -math.inf for each in weights):
        return False
    some = slice(None, None, math.ceil(particles.shape[1] / TESTED_COLUMNS) | 1)  # odd, to meet even and odd sites
    gap = largest_gap(equally_weighted(particles[:, some], weights[0]), equally_weighted(fitted[:, some], weights[1]))
    return gap <= allowed_gap(*(float(effective_size(each)) for each in weights), COMPARED_DRAWS)


def _worst_suspicions(claims: Sequence[Claim]) -> list[Suspicion]:
    """The few that are to be followed up, the strongest first. None lies within another."""
    found = [*(each for each in poor_fits(claims) if each.chance < RARE and each.gain > 0), *unvisited(claims)]
    worst: list[Suspicion] = []
    for each in sorted(found, key=lambda each: (each.chance, -each.gain)):
        is_covered = any(other.first <= each.first and each.last <= other.last for other in worst)
        if len(worst) < MAX_SPLIT_RUNS and not is_covered and all(len(claims[k].draws) for k in _needed(each)):
            worst.append(each)
    return worst


def _needed(suspicion: Suspicion) -> range:
    """The claims whose draws `_followed_up` reads."""
    return range(max(suspicion.first - 2, 0), suspicion.last + 1)


def _thinned(claims: Sequence[Claim]) -> list[Claim]:
    """Without the draws that no suspicion can still need, so that memory does not grow with the series."""
    kept = {k for each in _worst_suspicions(claims) for k in _needed(each)}
    recent = len(claims) - MAX_RUN - 2
    return [
        claim if k in kept or k >= recent or not len(claim.draws) else replace(claim, draws=torch.empty(0))
        for k, claim in enumerate(claims)
    ]


def missed_paths(problem: Problem, claims: Sequence[Claim]) -> str | None:
    """A doubt that names the measurements at which the filter behind `claims` missed paths; None if there is none."""
    for suspicion in _worst_suspicions(claims) if claims else ():
        with seeded(suspicion.first), torch.no_grad():
            finding = _followed_up(problem, claims, suspicion)
        if finding:
            first, last = claims[suspicion.first].t, claims[suspicion.last].t
            where = f"measurements from t = {first:g} to t = {last:g} call"
            where = where if first < last else f"measurement at t = {first:g} calls"
            return (
                f"The {where} for paths that the model hardly ever takes, so the result may be wrong. {finding} "
                + OUTLIER_CURE
            )
    return None


def _followed_up(problem: Problem, claims: Sequence[Claim], suspicion: Suspicion) -> str | None:
    """What the splitting filter holds against the suspect claims, as a sentence; None if they may stand."""
    unconfirmed = "A filter for rare paths could not confirm it." if suspicion.chance < RARE else None
    # A rare path may set out before the first measurement that shows it.
    first = max(suspicion.first - 1, 0)
    tested, simulator = claims[first : suspicion.last + 1], Simulator(problem)
    times, depth = [claim.t for claim in tested], min(suspicion.gain + SPARE_DEPTH, MAX_DEPTH)
    linear = [problem.measurements[t].linear for t in times]
    if any(each is not None and not each.std.all() for each in linear):  # no particle meets an exact value
        return unconfirmed

    def run(half: int) -> list[Arrival]:
        if first == 0:
            return list(
                splitting_filter(simulator, prior_starts(problem, SPLIT_PARTICLES), problem.start, times, depth)
            )
        earlier = claims[first - 1].draws.chunk(2)[half]
        starts = earlier[torch.arange(SPLIT_PARTICLES) % len(earlier)]
        return list(splitting_filter(simulator, starts, claims[first - 1].t, times, depth))

    try:
        runs = run(0), run(1)
    except DivergenceError:
        return unconfirmed
    claimed, is_confirmed = 0.0, True
    for claim, *pair in zip(tested, *runs, strict=False):
        claimed += claim.log_evidence
        evidences = torch.stack([each.log_weights.logsumexp(0) for each in pair])
        if not evidences.isfinite().all():
            return unconfirmed
        error, noise = float(evidences.logsumexp(0)) - math.log(2) - claimed, float(evidences.diff().abs())
        one, other = (equally_weighted(each.particles, each.log_weights) for each in pair)
        gap, scatter = largest_gap(claim.draws, torch.cat([one, other])), largest_gap(one, other)
        has_converged = noise < MAX_SPLIT_NOISE and scatter < 2 * MAX_GAP
        if error > REFUTING_GAIN or (has_converged and abs(error) > MAX_EVIDENCE_ERROR + noise):
            change = f"{abs(error):.1f} {'higher' if error > 0 else 'lower'}"
            return f"A filter for rare paths finds a log evidence that is {change} by t = {claim.t:g}."
        if has_converged and gap > allowed_gap(COMPARED_DRAWS) + scatter:
            return f"A filter for rare paths finds other states at t = {claim.t:g}."
        # The search is complete if it got to the measured values, or to paths too rare to gain enough there.
        is_complete = any(each.best_fit > claim.peak - 1 - claim.cells or each.depth > suspicion.gain for each in pair)
        # Two runs that disagree with each other confirm nothing, even if their mixture agrees with the claim.
        does_agree = abs(error) < MAX_EVIDENCE_ERROR and gap < allowed_gap(COMPARED_DRAWS) and scatter < 2 * MAX_GAP
        is_confirmed &= is_complete and does_agree
    return None if is_confirmed else unconfirmed
