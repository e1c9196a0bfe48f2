"""A second search for modes, in which the order of the rows plays no part.

Tempering takes the rows in turn. If the early ones favour another explanation than all of them do, as sharp
measurements of a noisy process against noisy ones of a calm process, its candidates may leave the right mode for good.
So some scouts go from the prior to the posterior by powers of the whole likelihood (Neal, 2001).
"""

import copy
import math

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.filters.em import fit_mixture
from hjsampler.fitting.evidence import as_impossible
from hjsampler.fitting.proposals import log_density
from hjsampler.fitting.tempering import MIN_CANDIDATES, Tempering
from hjsampler.numerics import resample

MAX_ROUNDS = 500  # Each of the scouts' moves reads all rows, so on more they would cost as much as the fit.
COARSER = 4  # times fewer steps are enough to find a mode
# Scouts are elsewhere if their mean squared distance from the candidates, in those candidates' sds, is this many times
# the candidates' own.
ELSEWHERE = 4.0
CLEAR_GAIN = 1.5  # in the log of the mass, from which scouts are taken wherever they are, as when the candidates lag
NEGLIGIBLE = -10.0  # the log of a mode's mass, against another's, below which it is left out
LEAST_SHARE = 0.1  # of the candidates, for a mode that stays, since its mass is known only roughly


class Annealing(Tempering):
    """All the data are one round."""

    kept_share = 0.3  # Scouts need only find a mode, so they go faster.

    def __init__(self, ordered: Tempering) -> None:
        evidence = copy.copy(ordered.evidence)
        evidence.steps = evidence.steps and max(evidence.steps // COARSER, evidence.least_steps)
        super().__init__(evidence, ordered.effort, math.ceil(MIN_CANDIDATES * max(ordered.effort, 1)))
        self.rounds, self.increments = 1, self.increments.sum(2, keepdim=True)

    def _evaluate(self, u: Tensor, rounds: int) -> Tensor:
        return as_impossible(self.evidence.totals(u.flatten(0, 1)).sum(0)).view(*u.shape[:2], 1)

    def _renew(self, first: int, horizon: int) -> None:
        self._move(horizon)


def _is_elsewhere(scouts: Tensor, u: Tensor) -> bool:
    whiten = torch.linalg.pinv(torch.atleast_2d(u.T.cov()), hermitian=True)
    away = scouts - u.mean(0)
    return bool(((away @ whiten) * away).sum(1).mean() > ELSEWHERE * u.shape[1])


def _log_mass(tempering: Tempering, u: Tensor, increments: Tensor) -> Tensor:
    """About the posterior's mass where the candidates `u` lie: their mean log density, plus their entropy."""
    log_joint = tempering.unknowns.log_prior(u) + increments.sum(1)
    return (log_joint - log_density(fit_mixture(u, tempering.components), u)).median()


def add_other_modes(tempering: Tempering) -> None:
    """If scouts find mass where the finished `tempering` has no candidates, some of those move there."""
    if tempering.rounds > MAX_ROUNDS:
        return
    try:
        scouts = Annealing(tempering)
        while not scouts.is_done:
            scouts.advance()
    except HJError:  # The ordered search has got through, so this says nothing of the problem.
        return
    has_changed = False
    for found in scouts.u:  # Two runs may end in two modes.
        has_changed |= _take_in(tempering, found)
    if has_changed:
        tempering.settle()


def _take_in(tempering: Tempering, found: Tensor) -> bool:
    """Replace candidates of each run by the scouts `found`, about in proportion to their mass. Returns whether any."""
    own, increments = tempering.u.flatten(0, 1), tempering.evidence(found, tempering.rounds)
    gain = _log_mass(tempering, found, increments) - _log_mass(tempering, own, tempering.increments.flatten(0, 1))
    if not (gain > CLEAR_GAIN or (gain > NEGLIGIBLE and _is_elsewhere(found, own))):
        return False
    share = 1.0 if gain > -NEGLIGIBLE else float(gain.sigmoid().clamp(LEAST_SHARE, 1 - LEAST_SHARE))
    count = round(share * tempering.u.shape[1])
    for run, run_increments in zip(tempering.u, tempering.increments, strict=True):
        places, picked = torch.randperm(len(run))[:count], resample(torch.zeros(len(found)), count)
        run[places], run_increments[places] = found[picked], increments[picked]
    return True
