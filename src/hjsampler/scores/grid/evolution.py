"""Carries the density from the start to the end: adaptive steps between measurements, Bayes' rule at them."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import torch

from hjsampler.errors import DivergenceError, HJWarning, InputError, warn
from hjsampler.filters.forward import filtered
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.scores.grid.density import DEPTH, Array, Density, Mesh, apply
from hjsampler.scores.grid.meshing import CollapseError, fit
from hjsampler.scores.grid.transport import Transport

# What one step may do.
NOISE_SHARE = 0.1  # the variance that it adds, over the squared width of the finest feature
DRIFT_ERROR = 5e-4  # the rms error of a second-order step along the drift, in standard deviations
SHAPE_CHANGE = 0.06  # the rms change of the log density in the moving frame
MIN_STEPS = 32
MAX_DEFECT = 0.01  # the probability that may be lost or gained
MEMORY = 200  # over about this many steps; a slower leak is an even one, which leaves the score alone
FATAL_DEFECT = 0.2
MAX_STEPS = 200_000
MAX_VALUES = 100_000_000
REVIEW = 500  # trials between two looks at the pace


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The log density of the local coordinates at one time, up to a constant."""

    t: float
    mesh: Mesh
    values: Array

    def density(self) -> Density:
        return Density(self.mesh, self.values)


class March:
    """Solves on construction.

    Attributes:
        segments: For each edge of the problem, the snapshots from just after it to just before the next.
        evidence: The log density of the measurements up to and at each edge.
    """

    def __init__(self, problem: Problem, density: Density) -> None:
        self.problem, self.transport = problem, Transport(problem.sde)
        self.segments: list[list[Snapshot]] = []
        self.evidence: list[float] = []
        self._t, self._span = problem.start, problem.end - problem.start
        self._h = self._span / MIN_STEPS / 8
        self._trials, self._stored, self._reviewed = 0, 0, (problem.start, 0)
        self._doubts: dict[str, str] = {}
        evidence = 0.0
        try:
            for edge, stop in zip(problem.edges, [*problem.edges[1:], problem.end], strict=True):
                if edge in problem.measurements:
                    density = self._update(density, problem.linear_measurements[edge])
                    evidence += density.log_mass
                self.evidence.append(evidence)
                self.segments.append([Snapshot(edge, density.mesh, density.values)])
                density = self._cross(density, stop)
        except np.linalg.LinAlgError:
            self._fail("has lost the density")
        except CollapseError as collapse:
            if np.isfinite(collapse.args[0]).all():
                check_spread(problem, torch.from_numpy(collapse.args[0]), self._t)
            self._fail("has lost the density")
        for doubt in self._doubts.values():
            warn(doubt)

    def _update(self, density: Density, measurement: LinearMeasurement) -> Density:
        """Multiply by the likelihood. A sharp one is brought in by rising powers, so that the grid can follow."""

        def tempered(power: float, y: Array) -> Array:
            likelihood = measurement.log_likelihood(torch.from_numpy(y.reshape(len(y), -1).T))
            return density(y) + power * likelihood.numpy().reshape(y.shape[1:])

        sharpness = np.square(measurement.matrix.numpy() @ density.mesh.basis / measurement.std.numpy()[:, None]).sum()
        updated = density
        for stage in reversed(range(math.ceil(math.log(max(sharpness, 2), 30)))):
            updated = fit(partial(tempered, 30.0**-stage), updated.mesh)
        depth = density.values.max() - density.local(density.mesh.to_local(updated.mesh.nodes()))
        if updated.mass[depth > DEPTH - 4].sum() > 0.05:
            self._doubts.setdefault(
                "outlier",
                f"The measurement at t = {self._t:g} lies so far from what the model expects that the grid had to "
                "guess the density there, and the result may be wrong. Look for an outlier, or raise noise_std or eps.",
            )
        return updated

    def _cross(self, density: Density, stop: float) -> Density:
        """Step to `stop`. Each segment gets at least three steps, for cubic interpolation in time."""
        longest = min(self._span / MIN_STEPS, (stop - self._t) / 2.9)
        defect, rate = 0.0, self._noise_rate(density, math.nextafter(self._t, stop))
        while self._t < stop:
            self._review()
            t, left = self._t, stop - self._t
            h = min(self._h, longest, NOISE_SHARE / max(rate, 1e-300))
            if h < 1e-40 * self._span:
                self._fail("needs steps too short for floating point")
            after = stop if h >= left or left < 64 * math.ulp(stop) else t + left / math.ceil(left / h)
            if after < stop and after - t < 8 * math.ulp(t):
                self._fail("needs steps too short for floating point")
            h = after - t
            mesh, excess = self._forecast(density, t, after)
            if mesh is not None:
                new = self.transport.step(density, mesh, t, after)
                new_rate = self._noise_rate(new, math.nextafter(after, t))
                change = (new.values - density.local(mesh.local_nodes())).clip(-3, 3)
                excess = max(excess, math.sqrt((new.mass * change**2).sum()) / SHAPE_CHANGE)
                excess = max(excess, h * new_rate / NOISE_SHARE) if abs(new.log_mass) < 1 else math.inf
            self._h = min(2 * max(h, self._h), h / min(max(excess, 1e-9), 5))
            if excess > 1.5:
                continue
            self._t, density, rate = after, new, new_rate
            self._stored += new.values.size
            self.segments[-1].append(Snapshot(after, new.mesh, new.values))
            defect = (1 - 1 / MEMORY) * defect + new.log_mass
            if abs(defect) > FATAL_DEFECT:
                self._fail(f"has lost or gained over {FATAL_DEFECT:.0%} of the probability")
            if abs(defect) > MAX_DEFECT and "defect" not in self._doubts:
                self._look_for_explosions()
                self._doubts["defect"] = (
                    f"By t = {after:g} the grid had lost or gained over {MAX_DEFECT:.0%} of the probability, so the "
                    "score may be wrong. The density is too thin for it, or piles up at a boundary. Raise eps, "
                    "shorten t_span or train a score."
                )
        return density

    def _forecast(self, density: Density, first: float, last: float) -> tuple[Mesh | None, float]:
        """The mesh for a step, and how many times too long the step is for the drift; no mesh if it is."""
        moved, error = self.transport.drifted(density.mesh.nodes(), first, last, density.mesh)
        excess = (math.sqrt((density.mass * np.fmin(error, 0.3) ** 2).sum()) / DRIFT_ERROR) ** (1 / 3)
        return None if excess > 1.5 else self.transport.mesh_after(density, moved, first, last), excess

    def _noise_rate(self, density: Density, t: float) -> float:
        """`eps D` over the squared width of the finest feature, of those that hold any probability to speak of."""
        noise = apply(density.mesh.inverse, self.transport.noise(density.mesh.nodes(), t))
        # For a Gaussian, the squared slope is twice the depth over the variance.
        rates = np.square((noise * density.slopes[:, None]).sum(0)).sum(0) / (2 * density.depth + 2)
        counted = (density.depth < DEPTH / 2) & np.isfinite(rates)
        rates, mass = rates[counted], density.mass[counted]
        order = np.argsort(-rates)
        return float(rates[order[np.argmax(mass[order].cumsum() > 1e-4)]]) if len(rates) else 0.0

    def _review(self) -> None:
        """Give up as soon as the pace shows that the limits would be passed."""
        self._trials += 1
        if self._trials % REVIEW:
            return
        (then, stored), self._reviewed = self._reviewed, (self._t, self._stored)
        to_come = (self.problem.end - self._t) / max(self._t - then, 1e-30 * self._span)
        # Steps are short after a sharp start, and then lengthen.
        to_come *= self._trials > REVIEW
        too_many = self._trials + to_come * REVIEW > MAX_STEPS
        if too_many or self._stored + to_come * (self._stored - stored) > MAX_VALUES:
            self._fail(f"would need more than {MAX_STEPS:,} steps or {MAX_VALUES:,} stored values", InputError)

    def _look_for_explosions(self) -> None:
        """Simulated paths raise the error that says how many diverge, and when."""
        with warnings.catch_warnings(action="ignore", category=HJWarning):
            filtered(self.problem, 4096, self.problem.end)

    def _fail(self, what: str, kind: type[Exception] = DivergenceError) -> NoReturn:
        self._look_for_explosions()
        raise kind(
            f"Near t = {self._t:.6g}, score=grid {what}: the density is too thin for it, the problem too stiff or "
            "too long, or a few paths explode. Raise eps, shorten t_span, soften the drift or train a score."
        )
