"""Chooses between the bootstrap filter and the guided ones, and how many particles it gets.

Every choice has an unbiased evidence. But a filter that misses a part of the posterior's paths gives too little on
nearly every run, and may do so with no variance to show for it. So only the filters that find as much evidence as the
best are admitted, and the cheapest of those is taken.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.guided.scales import Guidance, Scales, scales_like
from hjsampler.fitting.evidence import MAX_PARTICLE_DIM, MIN_PARTICLES, Evidence, as_impossible
from hjsampler.solvers.kernel import LANES
from hjsampler.solvers.step_control import float32_too_coarse

MAX_PARTICLES = 8192  # with more, a fit would take hours
# The variance of the estimated log likelihood that costs least for a given accuracy (Pitt and others, 2012). Under a
# guide it is lower, since the guide is paid for in any case. Up to `VARIANCE_SLACK` times as much is let pass.
TARGET_VARIANCE, GUIDED_SHARE, VARIANCE_SLACK = 0.8, 0.5, 1.6
CANDIDATES, REPEATS = 12, 4  # give the median variance to about a third
MANY_SUBJECTS = 16  # so many give the variance as well from a quarter of the candidates
MEDIAN_VARIANCE = 0.79  # of the sample variance of four normals, against their true one
UNKNOWN_VARIANCE = 1e3  # stands for that of a filter that fails on some runs
HOPELESS_VARIANCE = 6.0  # with the most particles. It leaves one draw in 400 in effect.
MAX_GROWTH = 3  # of the particles at once, since a large variance falls faster than 1 / particles
TRIAL_PARTICLES = 128
LINEAR_VARIANCE = 2.0  # Above this, a variance understates the particles that are needed.
# A bootstrap filter with less variance than this in a row shows that the measurements are not far sharper than the
# paths' spread. Its paths can then show whether single precision suits a guided filter.
COARSE_VARIANCE = 1.0
MAX_FLOAT32 = 1e9  # of a state, so that a product of a few is still a float
GUIDED_COST = 2.0  # of a guided particle, in those of the bootstrap filter
MOST_PASSES, USUAL_PASSES = 8, 4  # of the search for a guide
COOLINGS = (4, 8, 12)  # They start from a noise whose sd is about 2, 5 and 11 times the true one.
# One filter finds more than another if its log evidence is higher by this, and by so many standard errors.
LEAST_GAIN, CHANCE = 0.3, 3.0
# A new filter's path is off at a row by about as many sds as the row's log density has variance. That is measured on so
# many candidates and repeats, and brought down to the limit by at most so many times the particles.
MAX_ROW_VARIANCE, ROW_CANDIDATES, ROW_REPEATS, MAX_PATH_GROWTH = 0.04, 4, 8, 16
LEAST_LOG_GAIN = 1.0  # in the Gaussian filter's log evidence, for which logarithms are worth their cost


class Trial(NamedTuple):
    """How a filter did on some candidates: its mean log evidence, and the variance of that in one run."""

    guidance: Guidance | None
    particles: int
    level: float
    variance: float

    def needed(self, target: float) -> float:
        """The particles that would bring the variance to `target`."""
        wanted = target * GUIDED_SHARE if self.guidance else target
        return self.particles * self.variance / wanted * max(self.variance / LINEAR_VARIANCE, 1)


def _some(evidence: Evidence, u: Tensor) -> Tensor:
    return u[torch.randint(len(u), (CANDIDATES if evidence.count < MANY_SUBJECTS else CANDIDATES // 4,))]


def _tried(evidence: Evidence, u: Tensor, rounds: int | None = None) -> Trial:
    """Subjects that share nothing unknown are separate problems, and then the variance is their mean."""
    totals = as_impossible(evidence.totals(u.repeat_interleave(REPEATS, 0), rounds)).unflatten(1, (-1, REPEATS))
    variances = totals.var(2).nan_to_num(UNKNOWN_VARIANCE, UNKNOWN_VARIANCE)
    variance = (variances.sum(0) if u.shape[1] else variances.mean(0)).median() / MEDIAN_VARIANCE
    level = (totals.logsumexp(2) - math.log(REPEATS)).sum(0).mean()
    return Trial(evidence.guidance, evidence.particles, float(level), float(variance))


def choose_particles(
    evidence: Evidence, u: Tensor, rounds: int, effort: float, target: float = TARGET_VARIANCE
) -> None:
    """Add particles until the log likelihood of `rounds` has a variance near `target`, under the candidates `u`."""
    most = int(min(MAX_PARTICLES * effort, evidence.most_particles))
    target = target * GUIDED_SHARE if evidence.guidance else target
    while True:
        evidence.variance = _tried(evidence, _some(evidence, u), rounds).variance
        if evidence.variance < VARIANCE_SLACK * target or evidence.particles >= most:
            return
        if evidence.guidance and evidence.variance * evidence.particles / most > HOPELESS_VARIANCE:
            return  # Even the most would not do, and on a long series it would take minutes to show that.
        growth = min(evidence.variance / target, MAX_GROWTH)
        evidence.particles = min(LANES * round(evidence.particles * growth / LANES), most)


def choose_path_particles(evidence: Evidence, u: Tensor) -> None:
    """Add the particles that paths under the candidates `u` need, if the filter has no guide.

    Weights make the evidence unbiased with any number. But a path comes from a new filter that nothing weighs, so it
    leans towards the prior at any row that few particles fit.
    """
    if evidence.kind != "particle" or evidence.guidance:
        return
    some = u[torch.randint(len(u), (ROW_CANDIDATES,))].repeat_interleave(ROW_REPEATS, 0)
    variances = evidence.of_subjects(some).unflatten(1, (-1, ROW_REPEATS)).var(2).nan_to_num(1.0, 1.0).mean(1)
    growth = min(float(variances.max()) / MAX_ROW_VARIANCE, MAX_PATH_GROWTH, MAX_PARTICLES / evidence.particles)
    if growth > 1:
        evidence.particles = LANES * round(evidence.particles * growth / LANES)


def _plain_states(evidence: Evidence, u: Tensor) -> Tensor:
    """States `(subject, draw, round, dim)` at the rows, from small bootstrap filters. Past a last row they are NaN."""
    plain = copy.copy(evidence)
    plain.kind, plain.guidance, plain.particles = "particle", None, MIN_PARTICLES
    y = torch.cat([y.transpose(1, 2) for _, y in plain.states_at_rows(u)])
    return y.reshape(evidence.count, -1, *y.shape[2:])


def _allows_float32(evidence: Evidence, u: Tensor, bootstrap: Trial) -> bool:
    """Whether a guided filter may be in single precision, by the size and the spread of its paths at all rows."""
    if bootstrap.variance > COARSE_VARIANCE * evidence.rounds:
        return False
    y = _plain_states(evidence, u[:1]).double()
    sizes, spreads = y.abs().amax(1).nanmedian(1).values, y.std(1).nanmedian(1).values
    return not float32_too_coarse(sizes, spreads) and bool(y.nan_to_num(0.0).abs().max() < MAX_FLOAT32)


def choose_scales(evidence: Evidence, u: Tensor) -> Scales:
    """The coordinates in whose logarithms a Gaussian filter predicts the data better, under the candidates `u`."""
    u = _some(evidence, u)
    best = scales_like(_plain_states(evidence, u).flatten(0, 2))
    if not best.offsets:
        return best

    def totals(scales: Scales) -> Tensor:
        return as_impossible(evidence.approximated(scales).totals(u).sum(0))

    def gain(new: Tensor, old: Tensor) -> float:
        return float((new - old).nan_to_num(0.0).median())

    highest, dim = totals(best), evidence.problem.dim
    for i in (i for i, offset in enumerate(best.offsets) if offset and dim <= MAX_PARTICLE_DIM):
        fewer = Scales((*best.offsets[:i], 0.0, *best.offsets[i + 1 :]))
        if gain(other := totals(fewer), highest) >= 0:
            best, highest = fewer, other
    return best if any(best.offsets) and gain(highest, totals(Scales())) > LEAST_LOG_GAIN else Scales()


def choose_filter(evidence: Evidence, u: Tensor, effort: float, affordable: float, target: float) -> Trial:
    """Set the guidance and the particles for all the data, under the candidates `u`. Returns the bootstrap's trial.

    Args:
        affordable: The bootstrap filter stays if it needs no more particles than this, and its paths fit all rows.
        target: The variance of its log likelihood.
    """
    some = _some(evidence, u)

    def tried(guidance: Guidance | None) -> Trial:
        evidence.guidance, evidence.particles = guidance, TRIAL_PARTICLES
        return _tried(evidence, some)

    def take(trial: Trial) -> None:
        particles = min(trial.needed(target), MAX_GROWTH * trial.particles)
        evidence.guidance, evidence.particles = trial.guidance, LANES * max(math.ceil(particles / LANES), 1)

    def has_far_rows() -> bool:
        """Separate problems are left to be solved alone, since one of them must not choose for all."""
        return (evidence.count == 1 or u.shape[1] > 0) and len(evidence.far_rows(u)) > 0

    trials = [best := tried(None)]
    if evidence.can_be_guided and (best.needed(target) > affordable or has_far_rows()):
        evidence.scales = choose_scales(evidence, u)
        in_float32 = _allows_float32(evidence, some, best)
        trials += [tried(Guidance(evidence.scales, passes, 0, in_float32)) for passes in (1, MOST_PASSES)]
        # Logarithms may predict the data better, and yet guide worse: a state need not be an amount to be positive.
        if evidence.scales.offsets and min(trial.needed(target) for trial in trials) > LANES:
            trials.append(tried(Guidance(Scales(), MOST_PASSES, 0, in_float32)))
        take(best := _cheapest(evidence, trials, affordable, target))
        if best.variance > LINEAR_VARIANCE or has_far_rows():
            scales = best.guidance.scales if best.guidance else evidence.scales
            trials += [tried(Guidance(scales, MOST_PASSES, coolings)) for coolings in COOLINGS]
            best = _cheapest(evidence, trials, affordable, target)
    take(best)
    choose_particles(evidence, u, evidence.rounds, effort, target)
    return trials[0]


def _cheapest(evidence: Evidence, trials: list[Trial], affordable: float, target: float) -> Trial:
    leader = max(trials, key=lambda trial: trial.level)

    def finds_as_much(trial: Trial) -> bool:
        # The logarithm of a noisy estimate is too low by up to half its variance.
        variances = (evidence.count if not evidence.unknowns.size else 1) * (trial.variance + leader.variance)
        error = math.sqrt(variances / (CANDIDATES * REPEATS))
        return trial is leader or trial.level + variances / (2 * REPEATS) > leader.level - LEAST_GAIN - CHANCE * error

    def cost(trial: Trial) -> float:
        if not trial.guidance:
            return trial.needed(target) * (trial.needed(target) > affordable)
        passes = min(trial.guidance.passes, USUAL_PASSES) + trial.guidance.coolings
        # With nothing unknown, all filters share one guide.
        return GUIDED_COST * max(trial.needed(target), LANES) + passes * evidence.pass_cost * bool(
            evidence.unknowns.size
        )

    return min(filter(finds_as_much, trials), key=cost)
