"""The localised ensemble as a `Filter`, and the step that carries its members back over one leg.

Over a long gap the process bends the ensemble, and one linear update would miss. The row is then taken in several
times, each with a share of its weight (Emerick and Reynolds, 2013). After each share, the change goes back to the
gap's start and to its noise, and the gap is simulated again.
"""

import math
from collections import defaultdict
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import DivergenceError
from hjsampler.methods.ensemble.local.analysis import Analysis, analyse
from hjsampler.methods.ensemble.local.health import Health
from hjsampler.methods.ensemble.local.legs import LARGE_ENSEMBLE, MAX_GROWTH, Leg, Mover, peak
from hjsampler.methods.ensemble.local.localisation import taper_for
from hjsampler.methods.ensemble.local.readings import readings_of
from hjsampler.methods.ensemble.local.regression import Regression, Stencil, held, stencil_for
from hjsampler.methods.ensemble.local.schedule import Schedule
from hjsampler.methods.ensemble.local.tiles import Layout
from hjsampler.model.problem import Problem
from hjsampler.solvers.simulate import prior_starts

BENDINGS = (0.07, 0.7)  # in sds of the ensemble over a gap; each that is passed adds a share
BENT_MEMBERS = 32  # on which the bending is measured
CAUTION = 1.4  # times the inflation, for a nonlinear process that is not simulated again; Lorenz 96 needs that much
FARTHEST = 3.0  # sds from the mean, past which a new simulation may not take a member
WORKING_COPIES = 24  # of the members, that an update holds at once
MAX_SIGNAL = 1e4  # the ratio of the forecast's variance to a sensor's, beyond which shares do not differ


class LocalFilter:
    """Its law is the members `(member, sites)`. It records each leg, and the stencil that undoes it.

    Attributes:
        last: The members after the latest update.
        evidence: The log density of each time's measurements, given the earlier ones.
    """

    def __init__(self, problem: Problem, members: int, like: Tensor) -> None:
        assert problem.sensors
        self.problem, self.members, self.like = problem, members, like
        self.layout, self.mover, self.sensors = Layout.of(problem), Mover(problem), problem.sensors
        self.legs: list[Leg] = []
        self.stencils: list[Stencil] = []
        self.rows: dict[float, list[int]] = defaultdict(list)
        for row in (~self.sensors.values.isnan().all(1)).nonzero()[:, 0].tolist():
            self.rows[float(self.sensors.times[row])].append(row)
        self._looks = {name: Schedule() for name in ("taper", "stencil", "bending")}
        self.evidence: dict[float, Tensor] = {}
        self._time, self._bending_rate = problem.start, 0.0
        self._has_exact_cells = problem.has_exact_data
        self._gap = 0  # the number of the first leg since the last stop

    def init(self) -> Tensor:
        self.last = prior_starts(self.problem, self.members, self.like.device).to(self.like)
        self.health = Health(self.last)
        return self.last

    def predict(self, y: Tensor, stop: float) -> Tensor:
        self._gap = len(self.legs)
        for leg in self.mover.legs(y, self._time, stop):
            is_due = self._looks["stencil"].is_due()
            self.stencils.append(stencil_for(self.layout, leg.first, leg.last) if is_due else self.stencils[-1])
            self.legs.append(leg)
            if y.is_cpu and y.numel() > LARGE_ENSEMBLE:
                what = f"At t = {leg.end:g}, the next step of the ensemble"
                checks.fits_in_memory(WORKING_COPIES * y.nbytes, what, "Lower effort, or split the series.")
        self._time = stop
        return self.legs[-1].last

    def update(self, y: Tensor, stop: float) -> tuple[Tensor, Tensor | None]:
        if rows := self.rows.get(stop):
            if self._looks["taper"].is_due():
                self.taper = taper_for(self.layout, y, self.sensors.reach)
                self.health.cut = max(self.health.cut, self.taper.cut)
            y = self._taken_in(y, rows, stop)
            y = self._through_exact_cells(y, rows) if self._has_exact_cells else y
        if not y.sum().isfinite():
            raise DivergenceError(f"The ensemble's update at t = {stop:g} is not finite. Check the data's units.")
        self.last = y
        return y, self.evidence.get(stop)

    def _taken_in(self, forecast: Tensor, rows: list[int], t: float) -> Tensor:
        """The members given the rows at `t`. One whole update comes first, since it alone shows how well they fit."""
        y, widened = forecast, forecast
        caution = 1.0 if self.mover.sde.is_affine else CAUTION
        for row in rows:
            readings = readings_of(self.sensors, row, y)
            analysis = analyse(y, readings, self.taper)
            self.evidence[t] = self.evidence.get(t, 0.0) + analysis.log_evidence + readings.log_ratio
            widening = self.health.widening(t, readings, analysis.scores, self.taper)
            if widening is not None and not self.mover.sde.is_affine:  # a linear filter cannot lose the truth
                widened = self._scaled(widened, widening)
            y = self._updated(y, analysis, caution)
        # An exact reading cannot be taken in by shares.
        count = self._share_count(forecast, t) if (readings.variances > 0).all() else 1
        if count == 1 and widened is forecast:
            return y
        signal = float((readings.predicted.var(0) / readings.variances).clamp(max=MAX_SIGNAL).log1p().nanmean())
        return self._by_shares(widened, rows, _shares(count, signal))

    def _through_exact_cells(self, y: Tensor, rows: list[int]) -> Tensor:
        """The update leaves the members a hair's breadth from a reading that has no noise."""
        assert self.sensors.noise_std is not None
        for row in rows:
            values = self.sensors.values[row].where(self.sensors.noise_std[row] == 0, torch.nan).to(y)
            y = y.where(values.isnan(), values)
        return y

    def _by_shares(self, y: Tensor, rows: list[int], shares: list[float]) -> Tensor:
        for number, share in enumerate(shares):
            y = self._again(y) if number else y
            for row in rows:
                y = self._updated(y, analyse(y, readings_of(self.sensors, row, y, share), self.taper))
        return y

    def _updated(self, y: Tensor, analysis: Analysis, caution: float = 1.0) -> Tensor:
        """The updated members, inflated by what the sampling error of the gain has taken from their spread.

        A gain that is fitted to `N` members fits those better than the truth. For each degree of freedom, their
        variance is too small by the share `1 / N`, and the error of their mean is larger by as much.
        """
        return self._scaled(y + analysis.increments, 1 + caution * analysis.freedom / self.members)

    def _scaled(self, y: Tensor, factors: Tensor) -> Tensor:
        mean = y.mean(0)
        return self.problem.confined(torch.addcmul(mean, y - mean, factors))

    def _share_count(self, y: Tensor, t: float) -> int:
        sde = self.mover.sde
        if not self.legs or sde.is_affine or not (sde.diagonal or sde.is_deterministic):
            return 1
        if self._looks["bending"].is_due():
            # The second difference of the drift, between the mean and each of a few members.
            mean, some = y.mean(0, keepdim=True), y[:BENT_MEMBERS]
            bend = sde.drift(some, t) - 2 * sde.drift((some + mean) / 2, t) + sde.drift(mean, t)
            self._bending_rate = float((2 * bend / y.std(0)).nan_to_num(0.0, 0.0, 0.0).square().mean().sqrt())
        bending = self._bending_rate * (t - self.legs[self._gap].start)
        return 1 + sum(bending > each for each in BENDINGS)

    def _again(self, y: Tensor) -> Tensor:
        """The members at the end of the gap, simulated from a start and with a noise that lead to about `y`."""
        numbers, wanted, legs = range(self._gap, len(self.legs)), y, []
        pushes: dict[int, Tensor | None] = {}
        for k in reversed(numbers):
            leg = self.legs[k]
            normals = [] if self.mover.noise == "none" else [self.mover.mean_normals(leg)]
            change, *of_noise = Regression(leg.last, y - leg.last, self.stencils[k]).changes_of([leg.first, *normals])
            pushes[k] = of_noise[0] + (0 if leg.push is None else leg.push) if of_noise else None
            shift = change.mean(0)
            y = self.problem.confined(held(leg.first + change - shift, leg.first) + shift)
        for k in numbers:
            legs.append(self.mover.again(self.legs[k], y, pushes[k]))
            y = legs[-1].last
            if not peak(y) <= MAX_GROWTH * peak(self.legs[k].last):  # some member has exploded
                return wanted
        self.legs[self._gap :] = legs
        # A member that the regression sent astray lies far out, and would spoil the covariances of all.
        sd, mean = torch.std_mean(wanted, 0)
        return y.clamp((mean - FARTHEST * sd).minimum(wanted), (mean + FARTHEST * sd).maximum(wanted))


def _shares(count: int, signal: float) -> list[float]:
    """Shares of a row's weight, of which each shrinks the variance by the same factor, and all by `exp(signal)`."""
    signal = max(signal, 1e-6)
    taken = [math.expm1(signal * number / count) / math.expm1(signal) for number in range(count + 1)]
    return [after - before for before, after in pairwise(taken)]
