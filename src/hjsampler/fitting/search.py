"""Finds the posterior's place and shape, by the cheapest filter that can be trusted to.

A bootstrap filter needs particles in proportion to the rows, so tempering on it costs their square. Where it would
need many, a Gaussian filter *leads* instead: the candidates are tempered on its evidence, whose cost is linear, and
then carried over to the particle filter's by one more round,

    target(u) = prior(u) gaussian(data | u) (particles(data | u) / gaussian(data | u))^f,      f from 0 to 1.

So the approximation proposes, and the model has the last word (after Vihola, Helske and Franks, 2020).
"""

import copy
import math

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.filters.guided.scales import Scales
from hjsampler.fitting import checks, filter_choice, tuning
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.fitting.filter_choice import HOPELESS_VARIANCE, TARGET_VARIANCE
from hjsampler.fitting.scouts import add_other_modes
from hjsampler.fitting.tempering import HOPELESS, Tempering
from hjsampler.fitting.walking import LongTempering, has_many_unknowns

# The particles for all the data above which a Gaussian filter leads, in C and in torch, where its many small
# operations cost more. Up to `MAX_PLAIN` times as many, the bootstrap filter takes over again if the two disagree.
LEADS_FROM, MAX_PLAIN = {True: 256, False: 1024}, 8
MAX_KALMAN_STEPS = 500  # of all subjects together, with which a fit in torch takes about ten seconds
# Times the particles' steps. Finer ones would not help a Gaussian filter that has not settled by then, as at a wall.
MAX_LEAD_STEPS = 2
MOST_LOST = 0.1  # the share of the possible candidates that a Gaussian filter may lose and still lead
# It is no guide to the modes if the difference of the log likelihoods has a larger sd over its posterior than this,
# or a larger mean than the second number and the third for each row.
MAX_SPREAD, MAX_OFFSET, MAX_OFFSET_IN_ROW = 3.0, 2.0, 0.1
SHORT_SERIES = 100  # rows, which even a hopeless bootstrap filter gets through in minutes
MAX_REFINEMENTS = 2  # of the steps, before the correction
# Of the search's work, as the progress bar has it: the trial of the bootstrap filter, and then the Gaussian filter.
TRIAL_SHARE, LED_SHARE = 0.05, 0.55


def _is_short(evidence: Evidence) -> bool:
    return int((evidence.table.rows >= 0).sum()) <= SHORT_SERIES


class Correction(Tempering):
    """Carries the candidates of a finished tempering on a rough evidence over to the exact one."""

    kept_share = 0.3  # lower than usual, since the filter's own noise takes a part

    def __init__(self, rough: Tempering, evidence: Evidence) -> None:
        vars(self).update(vars(rough))
        self.rough, self.evidence, self.rounds, self.position = rough.evidence, evidence, 2, 1.0
        self.moves, self.increments = 1, self._evaluate(self.u, 2)

    def _evaluate(self, u: Tensor, rounds: int) -> Tensor:
        rough, exact = (each.totals(u.flatten(0, 1)).sum(0) for each in (self.rough, self.evidence))
        return as_impossible(torch.stack([rough, exact - rough], 1)).unflatten(0, u.shape[:2])

    def _renew(self, first: int, horizon: int) -> None:
        """At the end, importance sampling takes over from the candidates as they are.

        The filter was chosen under the rough candidates. If those were far off, as in a chaotic system, the bootstrap
        filter only seemed hopeless, and the guide that took its place may miss paths. So the choice is made again.
        """
        evidence = self.evidence
        if not self.is_done:
            self._move(horizon)
        elif evidence.guidance and _is_short(evidence) and self.is_large():
            u, affordable = self.u.flatten(0, 1), LEADS_FROM[evidence.is_fused]
            filter_choice.choose_filter(evidence, u, self.effort, affordable, TARGET_VARIANCE)

    def is_large(self) -> bool:
        """Whether the two evidences disagree by so much that the rough one may have missed a mode."""
        gaps, rows = self.increments[..., 1].flatten(), int((self.evidence.table.rows >= 0).sum())
        if gaps.isfinite().double().mean() < 1 - MOST_LOST:
            return True
        gaps = gaps[gaps.isfinite()]
        is_uneven = gaps.var() - self.evidence.variance > MAX_SPREAD**2
        return bool(is_uneven or gaps.mean().abs() > MAX_OFFSET + MAX_OFFSET_IN_ROW * rows)


class Search:
    """Each `step` is one advance. Once it `is_done`, `tempering` holds the candidates and their evidence."""

    def __init__(self, evidence: Evidence, effort: float) -> None:
        if evidence.kind == "gaussian":
            evidence.scales = filter_choice.choose_scales(evidence, evidence.unknowns.draw(filter_choice.CANDIDATES))
        self.tempering = (LongTempering if has_many_unknowns(evidence) else Tempering)(evidence, effort)
        self.effort = effort
        self._may_lead = evidence.kind != "gaussian" and evidence.can_be_guided
        evidence.most_particles = LEADS_FROM[evidence.is_fused] if self._may_lead else math.inf
        self._plain: Tempering | None = None  # on the bootstrap filter, while a Gaussian one leads

    @property
    def is_done(self) -> bool:
        return self.tempering.is_done

    @property
    def share(self) -> float:
        """About how much of the work is done."""
        done = self.tempering.position / self.tempering.rounds
        if isinstance(self.tempering, Correction):
            return TRIAL_SHARE + LED_SHARE + (1 - TRIAL_SHARE - LED_SHARE) * (2 * done - 1)
        return TRIAL_SHARE + (LED_SHARE if self._plain else 1 - TRIAL_SHARE) * done

    def step(self) -> None:
        if self._may_lead and self.tempering.evidence.kind == "kalman" and self._needs_a_lead():
            self._lead()  # Its cost is known before any advance.
        try:
            self.tempering.advance()
        except HJError:
            if not self._plain:
                raise
            self._go_back()  # The bootstrap filter can say what is to blame, if anything is.
            return
        if self._plain and self.is_done and self.tempering.evidence.kind == "gaussian":
            add_other_modes(self.tempering)
        if self._plain and self.is_done and self.tempering.evidence.is_approximate:
            self._correct(self._plain)
        elif self._may_lead and self._needs_a_lead():
            self._lead()

    def _needs_a_lead(self) -> bool:
        """Whether the bootstrap filter would need many particles for all the data, or has not reached some rows.

        Kalman's filter gives way where a process that varies in time costs it many steps, which C takes far faster.
        """
        tempering, evidence = self.tempering, self.tempering.evidence
        if evidence.kind == "kalman":
            return evidence.steps * evidence.count > MAX_KALMAN_STEPS and evidence.approximated(Scales()).is_fused
        so_far = evidence.particles * evidence.variance / TARGET_VARIANCE
        if so_far * tempering.rounds / math.ceil(tempering.position) > LEADS_FROM[evidence.is_fused]:
            return True
        return self.is_done and len(evidence.far_rows(tempering.u.flatten(0, 1))) > 0

    def _lead(self) -> None:
        plain, self._may_lead = self.tempering, False
        self._plain, plain.evidence.most_particles = plain, math.inf
        u, rounds = plain.u.flatten(0, 1), max(math.ceil(plain.position), 1)
        scales = Scales() if plain.evidence.kind == "kalman" else filter_choice.choose_scales(plain.evidence, u)
        rough = plain.evidence.approximated(scales)
        tried = rough.totals(u[:: len(u) // tuning.TRIED_CANDIDATES], rounds).sum(0)
        if tried.isfinite().double().mean() < 1 - MOST_LOST:
            self._go_back()
            return
        if rough.is_approximate:
            rough.most_steps = MAX_LEAD_STEPS * plain.evidence.steps
        rough.steps = rough.steps and rough.least_steps
        self.tempering = Tempering(rough, self.effort)
        self.tempering.impossible, self.tempering.unsolved = plain.impossible, plain.unsolved

    def _go_back(self) -> None:
        assert self._plain
        self.tempering, self._plain = self._plain, None
        if self.is_done:  # It may now take all the particles that it needs.
            self.tempering.settle()

    def _correct(self, plain: Tempering) -> None:
        """Where no particle filter can correct the Gaussian one, its candidates stand."""
        rough, exact, u = self.tempering, copy.copy(plain.evidence), self.tempering.u.flatten(0, 1)
        affordable = LEADS_FROM[exact.is_fused]
        tuning.choose_steps(exact, u, exact.rounds, self.effort)
        exact.scales = rough.evidence.scales
        tuning.spare_steps(exact, u)
        bootstrap = filter_choice.choose_filter(exact, u, self.effort, affordable, TARGET_VARIANCE)
        if exact.variance > HOPELESS_VARIANCE:
            has_outlier = rough.increments.amin(2).median() < -HOPELESS * exact.count / 2
            if has_outlier or (_is_short(exact) and not exact.guidance):  # The bootstrap filter can name the row.
                self._go_back()
            return
        if plain.is_done and not exact.guidance:  # No guide has found paths that the bootstrap filter missed.
            self._go_back()
            return
        for _ in range(MAX_REFINEMENTS):
            if not checks.solver_error(exact, u, u.new_zeros(len(u)), u.new_zeros(len(u))):
                break
            checks.refine(exact)
        self.tempering = correction = Correction(rough, exact)
        can_do_without = bootstrap.needed(TARGET_VARIANCE) < MAX_PLAIN * affordable
        if can_do_without and not (exact.guidance and exact.guidance.coolings) and correction.is_large():
            self._go_back()
