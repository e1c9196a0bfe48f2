"""Carries the density from the start to the end: adaptive steps between measurements, Bayes' rule at them."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import torch

from hjsampler.errors import DivergenceError, HJWarning, InputError, MisfitError, warn
from hjsampler.filters.forward import filtered
from hjsampler.filters.loop import run_filter
from hjsampler.methods.grid.density import DEPTH, Array, Density, Mesh, on_arrays
from hjsampler.methods.grid.meshing import CollapseError
from hjsampler.methods.grid.scheme import MIN_STEPS, REJECTED, Scheme, misfit
from hjsampler.model.measurements import Measurement
from hjsampler.model.spread import check_spread

MAX_DEFECT = 0.01  # the probability that may be lost or gained
MEMORY = 200  # over about this many steps; a slower leak is an even one, which leaves the score alone
FATAL_DEFECT = 0.2  # beyond this the score is useless, so a warning would not do
# Some minutes, and 0.8 GB.
MAX_STEPS = 200_000
MAX_VALUES = 100_000_000
REVIEW = 500  # trials between two looks at the pace
# Each stage of tempering raises the power by this factor. A peak then narrows 5.5 times, and still spans several cells.
TEMPERING = 30.0
# By dimension, the parts into which cells are cut in search of a likelihood that is zero in places.
SEARCH_PARTS = {1: 256, 2: 6}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The log density of the local coordinates at one time, up to a constant."""

    t: float
    mesh: Mesh
    values: Array

    def density(self) -> Density:
        return Density(self.mesh, self.values)


class Evolution:
    """The filtering density at all times. Construction does the work, by running it as a `Filter`.

    Attributes:
        edges: The problem's edges and breaks. The density is smooth in time between two of them.
        segments: For each edge, the snapshots from just after it to just before the next.
        evidence: The log density of the measurements up to and at each edge.
    """

    def __init__(self, scheme: Scheme, prior: Density, max_steps: int = MAX_STEPS) -> None:
        self._max_steps = max_steps
        self.scheme, self.problem = scheme, (problem := scheme.problem)
        self.edges = sorted({*problem.edges, *problem.breaks})
        self.segments: list[list[Snapshot]] = []
        self.evidence: list[float] = []
        self._t, self._span = problem.start, problem.end - problem.start
        self._h = self._span / MIN_STEPS / 8
        self._trials, self._stored, self._reviewed = 0, 0, (problem.start, 0)
        self._doubts: dict[str, str] = {}
        self._prior, evidence = prior, 0.0
        try:
            for edge, _, density, log_density in run_filter(self, self.edges):
                scheme.check(density, edge)
                self.evidence.append(evidence := evidence + float(log_density or 0.0))
                self.segments.append([Snapshot(edge, density.mesh, density.values)])
        except np.linalg.LinAlgError:
            self._fail("has lost the density")
        except CollapseError as collapse:
            if np.isfinite(collapse.args[0]).all():
                check_spread(problem, torch.from_numpy(collapse.args[0]), self._t)
            self._fail("has lost the density")
        for doubt in self._doubts.values():
            warn(doubt)

    def init(self) -> Density:
        return self.scheme.start(self._prior)

    def update(self, density: Density, t: float) -> tuple[Density, float | None]:
        if t not in self.problem.measurements:
            return density, None
        density = self._multiplied(density, self.problem.measurements[t])
        return density, density.log_mass

    def _multiplied(self, density: Density, measurement: Measurement) -> Density:
        """Multiply by the likelihood. A sharp one is brought in by rising powers, so that the grid can follow."""
        bounds = self.problem.bounds
        log_likelihood = on_arrays(lambda y: measurement.log_likelihood(bounds.clamp(y) if bounds else y))

        def tempered(power: float, y: Array) -> Array:
            return density(y) + power * log_likelihood(y)

        updated, values = density, log_likelihood(density.mesh.nodes())
        if not np.isfinite(values[density.depth < DEPTH]).all():
            mesh = density.mesh.refined(SEARCH_PARTS[density.mesh.dim])
            values, before = log_likelihood(mesh.nodes()), density(mesh.nodes())
            possible = np.isfinite(values) & (before > before.max() - 2 * DEPTH)
            if not possible.any():
                raise InputError(
                    f"No state that the model can reach explains the measurement at t = {self._t:.10g}: its "
                    "likelihood is zero for all of them. Check that value, the likelihood and the prior."
                )
            updated = Density(mesh, np.where(possible, before, -np.inf))
        for stage in reversed(range(_stages(values, updated.mass))):
            updated = self.scheme.fit(partial(tempered, TEMPERING**-stage), updated.mesh)
        depth = density.values.max() - density.local(density.mesh.to_local(updated.mesh.nodes()))
        if updated.mass[depth > DEPTH - 4].sum() > 0.05:
            self._doubts.setdefault(
                "outlier",
                f"The measurement at t = {self._t:g} lies so far from what the model expects that the grid had to "
                "guess the density there, and the result may be wrong. Look for an outlier, or allow more noise "
                "in the measurement or the process.",
            )
        return updated

    def predict(self, density: Density, stop: float) -> Density:
        """Step to `stop`. Each segment gets at least three steps, for cubic interpolation in time."""
        longest = min(self._span / MIN_STEPS, (stop - self._t) / 2.9)
        defect, limit = 0.0, self.scheme.longest_step(density, math.nextafter(self._t, stop))
        while self._t < stop:
            self._review()
            t, left = self._t, stop - self._t
            h = min(self._h, longest, limit)
            if h < 1e-40 * self._span:
                self._fail("needs steps too short for floating point")
            after = stop if h >= left or left < 64 * math.ulp(stop) else t + left / math.ceil(left / h)
            if after < stop and after - t < 8 * math.ulp(t):
                self._fail("needs steps too short for floating point")
            h = after - t
            new, excess = self.scheme.trial(density, t, after)
            self._h = min(2 * max(h, self._h), h / min(max(excess, 1e-9), 5))
            if new is None or excess > REJECTED:
                continue
            self._t, density, limit = after, new, self.scheme.longest_step(new, math.nextafter(after, t))
            self.scheme.check(new, math.nextafter(after, t))
            self._stored += new.values.size
            self.segments[-1].append(Snapshot(after, new.mesh, new.values))
            defect = (1 - 1 / MEMORY) * defect + new.log_mass
            if abs(defect) > MAX_DEFECT and self.problem.bounds:
                self._look_for_explosions()
                raise misfit(after, "probability leaks from the grid, as it does where paths pile up at a bound")
            if abs(defect) > FATAL_DEFECT:
                self._fail(f"has lost or gained over {FATAL_DEFECT:.0%} of the probability")
            if abs(defect) > MAX_DEFECT and "defect" not in self._doubts:
                self._look_for_explosions()
                self._doubts["defect"] = (
                    f"By t = {after:g} the grid had lost or gained over {MAX_DEFECT:.0%} of the probability, so the "
                    "score may be wrong. The density is too thin for it, the drift jumps, or paths pile up at a "
                    "limit that is missing from bounds. Use score=ensemble."
                )
        return density

    def _review(self) -> None:
        """Give up as soon as the pace shows that the limits would be passed."""
        self._trials += 1
        if self._trials % REVIEW:
            return
        (then, stored), self._reviewed = self._reviewed, (self._t, self._stored)
        to_come = (self.problem.end - self._t) / max(self._t - then, 1e-30 * self._span)
        # Steps are short after a sharp start, and then lengthen.
        to_come *= self._trials > REVIEW
        too_many = self._trials + to_come * REVIEW > self._max_steps
        if too_many or self._stored + to_come * (self._stored - stored) > MAX_VALUES:
            self._fail(f"would need more than {self._max_steps:,} steps or {MAX_VALUES:,} stored values", MisfitError)

    def _look_for_explosions(self) -> None:
        """Simulated paths raise the error that says how many diverge, and when."""
        with warnings.catch_warnings(action="ignore", category=HJWarning):
            filtered(self.problem, 4096, self.problem.end)

    def _fail(self, what: str, kind: type[Exception] = DivergenceError) -> NoReturn:
        self._look_for_explosions()
        raise kind(
            f"Near t = {self._t:.6g}, score=grid {what}: the density is too thin for it, the problem too stiff or "
            "too long, or a few paths explode. Use score=ensemble, or shorten t_span."
        )


def _stages(log_likelihood: Array, mass: Array) -> int:
    """How many powers of a likelihood to fit in turn, from its values at nodes that hold `mass`."""
    finite = np.isfinite(log_likelihood)
    drops, mass = log_likelihood[finite].max() - log_likelihood[finite], mass[finite]
    order = drops.argsort()
    # For Gaussians this is the variance of the forecast over that of the measurement: 68% lie within one sd.
    ratio = 2 * drops[order[np.argmax(mass[order].cumsum() >= 0.68 * mass.sum())]]
    return math.ceil(math.log(np.clip(ratio, 2, 1e30), TEMPERING))
