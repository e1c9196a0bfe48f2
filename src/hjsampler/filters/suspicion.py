"""Finds the measurements at which a filter may have missed the paths that matter.

There are two signs. The filter's draws may fit a run of measurements so badly that paths which it never saw, such as
those that change wells, could outweigh them. Or a measurement may lead to states that none of its particles visited.
Each sign comes with the chance that data from the model itself would show it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from hjsampler.filters.splitting import cells_of
from hjsampler.filters.updates import log_likelihoods
from hjsampler.model.problem import Problem

# The peak of a general likelihood is sought among this many particles, at each of these multiples of their spread.
PEAK_DRAWS, PEAK_SPREADS = 256, (1.0, 2.0, 4.0, 8.0)
VISIT_CELLS = 64  # across the particles' range, which makes each about an eighth of an sd wide
# Beyond all particles the chance is extrapolated from the spacing of this many outermost ones, up to this many decay
# lengths. Otherwise no chance could be below one in the number of particles, and a long series would hide outliers.
TAIL_PARTICLES, MAX_OVERSHOOT = 32, 30.0
MAX_RUN = 32  # measurements whose misfits are added up
RUN_TRIALS = 4  # runs overlap, so all that end at one measurement count as about this many independent trials
UNVISITED = 1e-3  # a place is suspect if no more than this share of the particles lies in cells that are as empty


@dataclass(frozen=True)
class Claim:
    """What a filter made of the measurement at the time `t`.

    Attributes:
        draws: Of the state after it, `(n, dim)`, on the host. Empty once they can no longer be needed.
        log_evidence: Of this measurement, given the earlier ones.
        cells: How many values were measured with noise.
        peak: The highest log likelihood that any state has.
        misfit: The mean of `peak - log likelihood` over `draws`. If the model is right, twice this is at most a
            chi-square with `cells` degrees of freedom (Wilks, 1938).
        visited: The share of the particles that lay in places as empty as that of `draws`, in the worst direction.
        directions: How many directions were looked along.
    """

    t: float
    draws: Tensor
    log_evidence: float
    cells: int
    peak: float
    misfit: float
    visited: float = 1.0
    directions: int = 1

    @classmethod
    def of(cls, problem: Problem, t: float, before: Tensor, draws: Tensor, log_evidence: float) -> Self:
        """From equally weighted states `(any, dim)` `before` the measurement, and `draws` after it."""
        measurement, linear = problem.measurements[t], problem.measurements[t].linear
        if linear is None:
            assert problem.data is not None
            cells = int((~problem.data.values[problem.row_times == t].isnan()).sum())
            fit = log_likelihoods(problem, draws, measurement)
            some = before[:PEAK_DRAWS].to(draws)
            wider = torch.cat([draws.mean(0) + spread * (some - some.mean(0)) for spread in PEAK_SPREADS])
            peak = float(torch.cat([fit, log_likelihoods(problem, problem.confined(wider), measurement)]).max())
            visits = _visited(before, draws)
        else:
            noisy = linear.noisy_part()
            cells, fit = len(noisy.std), noisy.log_likelihood(draws)
            peak = -float((math.sqrt(2 * math.pi) * noisy.std).log().sum())
            # What is measured may be a thin direction, which no coordinate shows.
            mixed = linear.matrix[(linear.matrix != 0).sum(1) > 1].T
            visits = _visited(*(torch.cat([x, x @ mixed.to(x)], 1) for x in (before, draws)))
        misfit = peak - float(fit[fit.isfinite()].mean())
        misfit = misfit if math.isfinite(misfit) else 0.0
        return cls(t, draws, log_evidence, cells, peak, misfit, float(visits.min()), len(visits))


def _visited(before: Tensor, draws: Tensor) -> Tensor:
    """For each column, the share of the states `before` in cells that are about as empty as the median draw's."""
    before, draws = before.T, draws.T.to(before)
    low, high = before.aminmax(dim=1, keepdim=True)
    # One more cell at each end takes the draws that lie beyond all particles.
    own, theirs = (cells_of(x, low, high, VISIT_CELLS) + 1 for x in (before, draws))
    counts = own.new_zeros(len(own), VISIT_CELLS + 2).scatter_add_(1, own, torch.ones_like(own))
    typical = counts.gather(1, theirs).sort(1).values[:, theirs.shape[1] // 2, None]
    # Cells with one particle more stand in for the empty ones (Good, 1953).
    as_empty = (counts * (counts <= typical + 1)).sum(1).clamp(min=1)
    varies = (high - low)[:, 0] > 1e-9 * high.abs()[:, 0]
    share = as_empty / before.shape[1]
    if (typical == 0).any():
        share = share * torch.exp(-torch.maximum(_overshoot(before, draws), _overshoot(-before, -draws)))
    return share.where(varies, 1.0)


def _overshoot(before: Tensor, draws: Tensor) -> Tensor:
    """For each row, how far the median draw lies above all of `before`, in decay lengths of an exponential tail."""
    highest = before.topk(min(TAIL_PARTICLES, before.shape[1])).values
    length = (highest - highest[:, -1:]).mean(1)
    excess = (draws.median(1).values - highest[:, 0]).clamp(min=0)
    return (excess / length.where(length > 0, torch.inf)).clamp(max=MAX_OVERSHOOT)


class Suspicion(NamedTuple):
    """The claims from `first` to `last` are suspect.

    Attributes:
        chance: That data from the model itself would give as strong a sign, anywhere in the series.
        gain: How much log likelihood paths that were not seen could gain on those claims.
    """

    chance: float
    first: int
    last: int
    gain: float


def poor_fits(claims: Sequence[Claim]) -> Iterator[Suspicion]:
    """For each claim, the run that ends there and fits worst."""
    padding = [0.0] * (MAX_RUN - 1)

    def run_totals(values: list[float]) -> Tensor:
        """Shape `(last claim, length - 1)`."""
        return torch.tensor(padding + values, dtype=torch.float64).unfold(0, MAX_RUN, 1).flip(1).cumsum(1)

    misfits = run_totals([claim.misfit for claim in claims])
    usual = run_totals([claim.cells / 2 for claim in claims]).clamp(min=0.5)
    # Chernoff's exponent orders runs whose chances are too small for floating point.
    exponents = (misfits - usual - usual * (misfits / usual).log()).where(misfits > usual, 0.0)
    chances = RUN_TRIALS * len(claims) * torch.special.gammaincc(usual, misfits.clamp(min=0))
    for last, back in enumerate(exponents.argmax(1).tolist()):
        gain = float(misfits[last, back] - usual[last, back])
        yield Suspicion(float(chances[last, back]), max(last - back, 0), last, gain)


def unvisited(claims: Sequence[Claim]) -> Iterator[Suspicion]:
    """The claims whose draws lie where next to no particle went."""
    trials = sum(claim.directions for claim in claims)
    for k, claim in enumerate(claims):
        if claim.visited <= UNVISITED:
            yield Suspicion(trials * claim.visited, k, k, claim.misfit)
