"""Tests a fit by routes that do not share its shortcuts, and says what is to blame when no candidate is possible."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import HJError, InputError
from hjsampler.filters.forward import unexplained
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.numerics import resample
from hjsampler.solvers.batch import Measured
from hjsampler.solvers.schemes import kind_of_transition
from hjsampler.solvers.schemes.ode import Switching

FINER = 4  # times as many steps, which leaves a sixteenth of the error
CHECKED, CHECKED_ALONE = 48, 2  # posterior draws. One that is alone gets the finest search for its breaks.
REPEATS = 2  # of a particle filter, for each draw and each resolution
# In the log likelihood. An error of this size that varies across the posterior moves it by about as many sds.
TOLERANCE = 0.1
GAUSSIAN_SLACK = 6  # times as much is allowed to a Gaussian filter, whose own error is larger still
CHANCE = 3.5  # standard errors of a particle filter's estimates, which a right fit passes once in 2,000
# Another batch of draws is taken while an error has so many standard errors, or while one more standard error would
# make it this large. A noisy filter would else pass for lack of precision.
SUSPECT, SERIOUS, MAX_BATCHES = 2.0, 0.25, 10
LARGEST_ERROR = 10.0  # stands for that of a draw which only one of the two resolutions finds possible
MAX_LOST_SHARE = 0.01  # of the posterior, as the neighbours of the lost candidates estimate it
COMPARED = 2000  # of the lost candidates, and of the others
MAX_WEIGHT_SPREAD = 4.0  # the sd of the log weights at which a filter would need ten million particles
BLAMED = 50  # candidates that are filtered again to find the cause of a failure


def can_refine(evidence: Evidence) -> bool:
    """Whether there is any error of discretisation."""
    is_adaptive = kind_of_transition(evidence.problem) is Switching
    return evidence.steps > 0 or (evidence.kind != "kalman" and is_adaptive)


def refine(evidence: Evidence) -> None:
    evidence.steps *= FINER
    evidence.least_steps, evidence.precision = evidence.steps, evidence.precision + 1


def _significance(errors: Tensor, u: Tensor) -> tuple[float, float, float]:
    """Of the noisy `errors` `(draw,)`: their mean or their slope over one sd of an unknown, and its z-score.

    It is the clearest of those that exceed the tolerance, or else 0. The mean shifts the evidence. A slope shifts the
    posterior, and may do so with no mean to show for it. A filter is noisiest under far draws, which weigh most in a
    slope, so each standard error comes from the terms of its own sum (White, 1980).
    The last figure is the largest that any of them would be with one standard error more.
    """
    z = ((u - u.mean(0)) / u.std(0)).nan_to_num(0.0, 0.0, 0.0) if u.shape[1] else u
    terms = torch.cat([errors[:, None], (errors - errors.mean())[:, None] * z], 1)
    found, noise = terms.mean(0).abs(), terms.std(0) / math.sqrt(len(terms))
    scores = (found / noise).where(found > TOLERANCE, 0.0)
    return float(found[scores.argmax()]), float(scores.max()), float((found + noise).max())


def _noisy_error(evidence: Evidence, finer: Evidence, u: Tensor, log_weights: Tensor) -> float:
    """`solver_error` for a particle filter. The estimates at hand were picked for being high, so it takes new ones."""

    def estimates(each: Evidence, some: Tensor) -> Tensor:
        totals = as_impossible(each.totals(some.repeat_interleave(REPEATS, 0)))
        return totals.unflatten(1, (-1, REPEATS)).logsumexp(2).sum(0)

    draws, errors = [], []
    for _ in range(MAX_BATCHES):
        draws.append(some := u[resample(log_weights, CHECKED)])
        coarse, fine = estimates(evidence, some), estimates(finer, some)
        errors.append((fine - coarse).nan_to_num(0.0).clamp(-LARGEST_ERROR, LARGEST_ERROR))
        error, score, bound = _significance(torch.cat(errors), torch.cat(draws))
        if score >= CHANCE or (score <= SUSPECT and bound < SERIOUS):
            break
    return error if score >= CHANCE else 0.0


def solver_error(evidence: Evidence, u: Tensor, log_weights: Tensor, log_likelihoods: Tensor) -> float:
    """How far finer steps move the `log_likelihoods` of the posterior's draws; 0 if that is within the tolerance."""
    has_own_breaks = bool(evidence.table.timing_names & evidence.problem.parameters.keys())
    if not (can_refine(evidence) or has_own_breaks):
        return 0.0
    refine(finer := copy.copy(evidence))
    if evidence.kind == "particle":
        return _noisy_error(evidence, finer, u, log_weights)
    picked, alone = resample(log_weights, CHECKED if u.shape[1] else 1), CHECKED_ALONE * has_own_breaks
    groups = [*picked[:alone, None], picked[alone:]]
    errors = torch.cat([finer(u[group]).sum(1) - log_likelihoods[group] for group in groups if len(group)])
    error = float(errors.nan_to_num(0.0).abs().clamp(max=LARGEST_ERROR).mean())
    allowed = TOLERANCE / 2 * (GAUSSIAN_SLACK if evidence.is_approximate else 1)
    return error if error > allowed else 0.0


def lost_share(u: Tensor, log_weights: Tensor, is_lost: Tensor) -> float:
    """The share of the posterior that the solver may have cut off; 0 if that is too small to matter.

    Each lost candidate is given the weight of the nearest one that was solved. Where paths explode because the data
    rule such candidates out, that weight is next to nothing.
    """
    if not is_lost.any():
        return 0.0
    weights = log_weights.softmax(0)
    scale = (weights @ (u - weights @ u).square()).sqrt().clamp(min=1e-300)
    lost, solved = (mask.nonzero()[:, 0] for mask in (is_lost, ~is_lost))
    lost, solved = lost[torch.randperm(len(lost))[:COMPARED]], solved[torch.randperm(len(solved))[: 4 * COMPARED]]
    nearest = solved[torch.cdist((u[lost] - u[0]) / scale, (u[solved] - u[0]) / scale).argmin(1)]
    missing = float(weights[nearest].mean() * is_lost.sum())
    return missing / (1 + missing) if missing > MAX_LOST_SHARE else 0.0


class Prediction(NamedTuple):
    """The states `y` `(model, particle, dim)` of some models just before a measurement, and its log evidence."""

    measured: Measured
    y: Tensor
    log_evidence: Tensor


def _predictions(evidence: Evidence, u: Tensor, rank: int, subject: int) -> Iterator[Prediction]:
    """For one subject's measurement number `rank`, if it has that many."""
    models = evidence.models(evidence.table, torch.full((len(u),), subject), u)
    for stop, predicted, _, log_evidence in evidence.filtered(models, u, rank + 1):
        if (measured := models.measured(stop)) and models.ranks[0, stop] == rank:
            y = predicted.mean.mT if evidence.kind == "kalman" else predicted.y
            yield Prediction(measured, y.double(), torch.as_tensor(log_evidence))


def shortfalls(evidence: Evidence, u: Tensor, rank: int) -> Tensor:
    """How much less likely each subject's measurement `rank` is, under the best of `u`, than a simulated one.

    It is 0 where the particles agree on the likelihood, since a filter is then right however unlikely the measurement.
    """
    likelihood, found = evidence.problem.likelihood, torch.zeros(evidence.count, dtype=torch.float64)
    for subject in range(evidence.count):
        for (_, _, cells, t, values), y, log_evidence in _predictions(evidence, u, rank, subject):
            drawn = likelihood.sample(y, t, values).where(~cells.isnan(), torch.nan)
            usual = likelihood.log_prob(drawn, y, t, values).nanmedian()
            if likelihood.log_prob(cells, y, t, values).std(1).nanmedian() > MAX_WEIGHT_SPREAD:
                found[subject] = float(usual - log_evidence.nan_to_num(-math.inf, None, -math.inf).max())
    return found.nan_to_num(0.0, 0.0, 0.0)


def blame(evidence: Evidence, u: Tensor, rank: int, subject: int | None = None) -> HJError:
    """Why the measurement `rank` is impossible under the candidates `u`: the solver, a formula, or else the data."""
    problem, table, u = evidence.problem, evidence.table, u[:BLAMED]
    if rank >= table.rounds:
        return unexplained(evidence.end)
    if subject is None:
        subject = int((~evidence.of_subjects(u, rank + 1)[..., rank].isfinite()).sum(1).argmax())
    row, label = table.measured_at(subject, rank), problem.subjects[subject] if problem.subjects else None
    if row is None or problem.data is None:
        return unexplained(evidence.end, label)
    t = float(problem.row_times[row])
    for (_, _, cells, when, values), y, _ in _predictions(evidence, u, rank, subject):
        if y.isfinite().all(-1).double().mean() < 0.5:
            whose = "" if label is None else f" of subject {label!r}"
            return InputError(f"No path{whose} could be followed to t = {t:.10g}. {LOST_CAUSES}")
        if fault := problem.likelihood.fault(cells, y, when, values):
            return InputError(f"At t = {t:.10g}, no measurement is possible. {fault}")
    column = problem.data.columns[int(problem.data.values[row].isnan().long().argmin())]
    return InputError(f"{unexplained(t, label)} It stands in {problem.data.place(row, column)}.")


LOST_CAUSES = (
    "The paths explode, are too stiff, or take a root or a logarithm of a negative number, or an event gets a negative "
    "lag or amount. Narrow the priors, or give the states bounds."
)
