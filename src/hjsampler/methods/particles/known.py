"""Paths when nothing is unknown.

The genealogy of one particle filter narrows to a few early paths, however many particles it has. So the particles are
split among independent filters, or *islands*. Each gives some of the draws, weighted by its evidence, which is exact as
the islands grow many (Verge, Dubarry, Del Moral and Moulines, 2015). Their weights also show if they were too small.
"""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import HJError, HJNotice, warn
from hjsampler.filters.surprise import tell_of_far_rows
from hjsampler.fitting import checks, filter_choice, tuning
from hjsampler.fitting.evidence import CHECKED_FILTERS, Evidence
from hjsampler.fitting.fit import MAX_REFINEMENTS
from hjsampler.methods.table import refused_feature
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, resample
from hjsampler.progress import ticking_bar

# In all islands of a subject. About one particle in this many times the number of measurements has a first ancestor
# of its own, and 2,000 starts leave 0.02 sd of error.
PARTICLES_PER_PATH, DISTINCT_PATHS, MIN_PARTICLES, MAX_PARTICLES = 2, 2000, 4000, 400_000
# In C a short series gets so many times more, while all subjects together take only some hundredths of a second.
# That holds up to so many particles, and so many particles times steps times coordinates.
FUSED_GAIN, CHEAP_PARTICLES, CHEAP_WORK = 4, 100_000, 1e8
# Under a guide, for all subjects together: enough to meet the heavy weights of paths that it makes rare.
GUIDED_PARTICLES = 160_000
ISLAND_VARIANCE = 0.25  # of an island's log evidence, which leaves four fifths of the islands in effect
SMALLEST_ISLAND = {False: 512, True: 128}  # with no guide, and with one
FEWEST_ISLANDS, WANTED_ISLANDS = 2, 200  # No guide is sought if the bootstrap filter can have the second.
# A short series first gets so many large bootstrap filters, with no tuning. They stand if the variance of their log
# evidence is below the second number, and if the third is the least share of the paths with starts of their own.
PLAIN_ISLANDS, PLAIN_VARIANCE, PLAIN_DISTINCT = 8, 0.1, 0.25
POOR_SHARE, ISLAND_GROWTH = 0.25, 8  # If fewer of the islands are in effect, they are run again, so much larger.
HELD_VALUES = 2**28  # of one filter's states and parents, which is about a gigabyte
MIN_DISTINCT = 100  # fewer starts leave an error of over a tenth of an sd in the mean there
TRIED_PATHS = 1000  # enough for `MIN_DISTINCT` to tell
MAX_ALONE = 20  # subjects for which the batch's filter did badly, and which get one of their own

Show = Callable[[float], None]  # hears of the share that is done
NOTHING = torch.zeros(1, 0, dtype=torch.float64)  # the one candidate


class Drawn(NamedTuple):
    """For each subject: its log evidence, the effective number of its paths' starts, and whether a guide led them.

    Attributes:
        far_rows: The rows of the data that no path fits.
    """

    log_evidence: Tensor
    distinct: Tensor
    is_guided: Tensor
    far_rows: Tensor


def try_out(problem: Problem, effort: float, device: torch.device) -> None:
    """Draw a few paths, for the doubts that this raises."""
    evidence = Evidence(problem, problem.end, None, device)
    samples = torch.empty(evidence.count, TRIED_PATHS, 1, problem.dim, dtype=evidence.like.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HJNotice)  # The real draws will give those.
        draw_known(evidence, [problem.start], samples, effort, progress=False)


def draw_known(
    evidence: Evidence, times: Sequence[float], samples: Tensor, effort: float, progress: bool
) -> dict[str, Any]:
    """Fill `samples` `(subject, draw, time, dim)`, and return the figures of the result."""
    n, problem, labels = samples.shape[1], evidence.problem, evidence.problem.subjects
    with ticking_bar(progress, "Sampling") as show:
        if evidence.kind != "particle":
            return _draw_exactly(evidence, times, samples, effort, show)
        drawn = _draw_by_particles(evidence, times, samples, effort, show)
        if labels and problem.data and evidence.count > 1:
            drawn = _with_poor_ones_alone(evidence, drawn, times, samples, effort)
    if problem.data:
        is_guided = drawn.is_guided[problem.data.subject_of_row[drawn.far_rows]]
        for guided in (False, True):
            tell_of_far_rows(problem, drawn.far_rows[is_guided == guided], guided)
    if len(poor := _is_poor(drawn, n).nonzero()[:, 0]):
        whose = f" for {len(poor)} of {evidence.count} subjects, first {labels[poor[0]]!r}" if labels else ""
        cure = " or raise effort" if refused_feature("ensemble", problem) else " raise effort, or use score=ensemble"
        warn(
            f"The particle filter degenerated{whose}: only {drawn.distinct[poor[0]]:.0f} distinct paths reach back to "
            f"the start, so the early times may be wrong. Look for an outlier,{cure}."
        )
    return {"log_evidence": drawn.log_evidence, "ess": drawn.distinct / n}


def _is_poor(drawn: Drawn, n: int) -> Tensor:
    return drawn.distinct < min(MIN_DISTINCT, n / 4)


def _draw_exactly(
    evidence: Evidence, times: Sequence[float], samples: Tensor, effort: float, show: Show
) -> dict[str, Any]:
    tuning.tune(evidence, NOTHING, evidence.rounds, effort)
    _refine_until_right(evidence)
    log_evidence = _filled(evidence, 1, times, samples, show)[0][:, 0]
    return {"log_evidence": log_evidence, "ess": torch.ones_like(log_evidence)}


def _refine_until_right(evidence: Evidence) -> None:
    """A few more filters test the steps. They cost little beside the paths."""
    for _ in range(MAX_REFINEMENTS + 1):
        if not checks.can_refine(evidence):
            return
        if not (error := checks.solver_error(evidence, NOTHING, NOTHING.new_zeros(1), evidence(NOTHING).sum(1))):
            return
        checks.refine(evidence)
    warn(f"Finer time steps change the log likelihood by {error:.2g}, so the paths may be wrong. They may be chaotic.")


def _owners(n: int, islands: int) -> Tensor:
    return torch.arange(n) * islands // n


def _filled(
    evidence: Evidence, islands: int, times: Sequence[float], samples: Tensor, show: Show
) -> tuple[Tensor, Tensor]:
    """Draw the paths. Returns the log evidence and the distinct starts of each island, `(subject, island)`."""
    log_evidence, distinct = torch.zeros(2, evidence.count * islands, dtype=torch.float64)
    failures = torch.zeros(evidence.count * islands, dtype=torch.long)
    u, owners = NOTHING.expand(islands, 0), _owners(samples.shape[1], islands)
    for part, increments, paths in evidence.paths(u, owners, times, samples, tests_rows=False):
        log_evidence[part], distinct[part] = increments.sum(1), paths.double()
        failures[part] = (increments > -math.inf).cumprod(1).sum(1)
        show(part.stop / len(log_evidence))
    log_evidence = log_evidence.view(evidence.count, islands)
    for subject in (log_evidence == -math.inf).all(1).nonzero()[:1, 0].tolist():
        raise checks.blame(evidence, NOTHING, int(failures.view_as(log_evidence)[subject].max()), subject)
    return log_evidence, distinct.view_as(log_evidence)


def _draw_by_particles(evidence: Evidence, times: Sequence[float], samples: Tensor, effort: float, show: Show) -> Drawn:
    n, rounds = samples.shape[1], evidence.rounds
    tuning.choose_steps(evidence, NOTHING, rounds, effort)
    tuning.spare_steps(evidence, NOTHING)
    wanted: float = PARTICLES_PER_PATH * min(n, DISTINCT_PATHS) * rounds
    if evidence.is_fused:
        cheap = min(CHEAP_PARTICLES, CHEAP_WORK / (max(evidence.steps, 1) * evidence.problem.dim)) / evidence.count
        wanted = max(wanted, min(FUSED_GAIN * wanted, cheap))
    total = effort * max(min(wanted, MAX_PARTICLES), MIN_PARTICLES)
    largest = HELD_VALUES // (len(times) * evidence.problem.dim + 2 * rounds)
    if evidence.count == 1 and rounds <= tuning.PILOT_ROUNDS and n >= PLAIN_ISLANDS:
        plain = copy.copy(evidence)
        plain.particles = int(min(total / PLAIN_ISLANDS, largest))
        if drawn := _drawn_plainly(plain, times, samples, show):
            return drawn
    affordable = max(total / WANTED_ISLANDS, SMALLEST_ISLAND[False])
    filter_choice.choose_filter(evidence, NOTHING, effort, affordable, ISLAND_VARIANCE)
    if is_guided := evidence.guidance is not None:
        least = GUIDED_PARTICLES * min(n / DISTINCT_PATHS, 1) / evidence.count
        total = effort * min(max(total / effort, least), GUIDED_PARTICLES)
    if is_guided or rounds > tuning.PILOT_ROUNDS:  # The pilot has not seen all the states that matter.
        _refine_until_right(evidence)
    size = max(evidence.particles * max(evidence.variance / ISLAND_VARIANCE, 1), SMALLEST_ISLAND[is_guided])
    islands = min(max(int(total / size), FEWEST_ISLANDS), n)
    tuned = evidence.particles
    while True:
        evidence.particles = int(min(max(total / islands, min(size, filter_choice.MAX_PARTICLES)), largest))
        log_evidence, distinct = _filled(evidence, islands, times, samples, show)
        is_poor = effective_size(log_evidence).median() < POOR_SHARE * islands
        if not is_poor or islands <= FEWEST_ISLANDS:
            break
        islands = max(islands // ISLAND_GROWTH, FEWEST_ISLANDS)
    return _pooled(evidence, log_evidence, distinct, samples, tuned)


def _drawn_plainly(evidence: Evidence, times: Sequence[float], samples: Tensor, show: Show) -> Drawn | None:
    """By a few bootstrap filters; None if they show that the series needs more."""
    try:
        log_evidence, distinct = _filled(evidence, PLAIN_ISLANDS, times, samples, show)
    except HJError:  # A guide may yet find paths.
        return None
    do_agree = log_evidence.var() < PLAIN_VARIANCE
    are_varied = distinct.sum() >= PLAIN_DISTINCT * min(samples.shape[1], DISTINCT_PATHS)
    if not (do_agree and are_varied):
        return None
    drawn = _pooled(evidence, log_evidence, distinct, samples, SMALLEST_ISLAND[False])
    return None if len(drawn.far_rows) else drawn


def _pooled(evidence: Evidence, log_evidence: Tensor, distinct: Tensor, samples: Tensor, fewest: int) -> Drawn:
    """Resample the islands' paths by their evidence, and check the rows with no fewer particles than `fewest`."""
    n, islands = samples.shape[1], log_evidence.shape[1]
    owners, weights = _owners(n, islands), log_evidence.softmax(1)
    for paths, own in zip(samples, log_evidence - owners.bincount().log(), strict=True):
        paths[:] = paths[resample(own[owners], n)]
    distinct = 1 / (weights.square() / distinct.clamp(min=1)).sum(1)
    if islands < CHECKED_FILTERS * ISLAND_GROWTH:  # The check of the rows must not cost as much as the paths.
        evidence.particles = max(evidence.particles * islands // (CHECKED_FILTERS * ISLAND_GROWTH), fewest)
    guided = torch.full((evidence.count,), evidence.guidance is not None)
    return Drawn(log_evidence.logsumexp(1) - math.log(islands), distinct, guided, evidence.far_rows(NOTHING))


def _with_poor_ones_alone(
    evidence: Evidence, drawn: Drawn, times: Sequence[float], samples: Tensor, effort: float
) -> Drawn:
    assert evidence.problem.data
    owners, far_rows = evidence.problem.data.subject_of_row, drawn.far_rows
    is_poor = _is_poor(drawn, samples.shape[1]).index_fill(0, owners[far_rows], True)
    for subject in is_poor.nonzero()[:MAX_ALONE, 0].tolist():
        alone = Evidence(evidence.problem.subject(subject), evidence.end, None, evidence.like.device)
        again = _draw_by_particles(alone, times, samples[subject : subject + 1], effort, lambda share: None)
        drawn.log_evidence[subject], drawn.distinct[subject], drawn.is_guided[subject] = (x[0] for x in again[:3])
        own_rows = (owners == subject).nonzero()[:, 0]
        far_rows = torch.cat([far_rows[owners[far_rows] != subject], own_rows[again.far_rows]])
    return drawn._replace(far_rows=far_rows.sort().values)
