"""The ensemble score: Gaussian mixtures that are fitted to pairs of simulated states.

Over each interval `[s, t]`, particles of the filter give pairs `(Y_t, Y_s)`, and a mixture is fitted to them:

    p(y_s | y_t) = sum_k r_k(y_t) N(y_s; a_k + G_k y_t, C_k)

This is the reversed process over the whole interval. It has no drift that could explode, and it needs neither a
transition density nor an invertible `D`. With one component it is the smoother of Rauch, Tung and Striebel (1965).
"""

import bisect
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.filters.cross_check import CheckedPass
from hjsampler.filters.em import Limits, fit_mixture
from hjsampler.filters.forward import ForwardPass
from hjsampler.filters.loop import run_filter
from hjsampler.filters.mixture import Mixture
from hjsampler.filters.updates import MAX_ZOOMED_DIM, Update, limits_of
from hjsampler.methods.ensemble.knots import intervals, uses_drift, working
from hjsampler.methods.ensemble.local.solution import LocalEnsemble, suits_sensors
from hjsampler.methods.ensemble.slopes import Slope
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded
from hjsampler.progress import progress_bar
from hjsampler.solution import Score
from hjsampler.solvers.simulate import Simulator, prior_starts

MAX_DIM = 256  # regressions need some fifty particles a coordinate, so the work of a step grows with dim^2 at least
# Particles and components at effort 1. Measurements keep the cloud small; with none it covers a whole attractor.
SERIES_SIZE, UNMEASURED_SIZE = (40_000, 16), (100_000, 64)
MAX_VALUES = 400_000  # particles times coordinates, at effort 1


@dataclass(frozen=True)
class FittedInterval:
    """One step of the backward pass.

    Attributes:
        steps: The times of its simulation steps.
        pairs: The mixture of the last state, its `slope` if there is one, and the first state.
    """

    steps: list[float]
    pairs: Mixture
    slope: Slope | None

    def predictors(self, problem: Problem, y: Tensor, t: float, earlier: float) -> Tensor:
        """What the state at the time `earlier` is regressed on, given the states `y` at `t`."""
        return y if self.slope is None else torch.cat([y, self.slope(problem, y, t, earlier)], 1)


def limits_around_drift(problem: Problem, columns: Tensor) -> Limits:
    """Those of `columns` that hold a state, any drift, and then more states."""
    if (limits := limits_of(problem, columns)) and uses_drift(problem):
        limits[0][problem.dim : 2 * problem.dim], limits[1][problem.dim : 2 * problem.dim] = -math.inf, math.inf
    return limits


class EnsembleScore(Score):
    """The pairs of an interval that ends in a measurement are conditioned on it.

    That leaves `p(y_s | y_t)` as it is, and spends the components where posterior paths go.
    """

    method = "ensemble"
    drives_sampling = False

    def __init__(
        self,
        problem: Problem,
        effort: float,
        device: torch.device,
        intervals: list[FittedInterval],
        evidence: dict[float, float],
    ) -> None:
        self.problem, self.effort, self.device, self.intervals, self.evidence = (
            problem,
            effort,
            device,
            intervals,
            evidence,
        )
        self.variances: list[float] = []  # of each measurement's log density; older files have none
        self.singular_start = not problem.prior.has_density
        particles, components = SERIES_SIZE if problem.measurements else UNMEASURED_SIZE
        self.particles = max(int(effort * min(particles, MAX_VALUES // problem.dim)), 50 * problem.dim, 2000)
        self.components = max(round(components * math.sqrt(effort)), 2)
        self.law = lru_cache(maxsize=16)(self._law)

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if not isinstance(problem.process, SDE):
            return "it needs an SDE"
        if problem.dim > MAX_DIM and not (problem.stated_process.shape and suits_sensors(problem)):
            return (
                f"it takes at most {MAX_DIM} coordinates, and this problem has {problem.dim:,}. More must form a field "
                "whose data have one column for each site, with a likelihood that acts site by site"
            )
        return None

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> Score:
        """Mixtures, or for a field with sensors the localised ensemble."""
        return (LocalEnsemble.solve if suits_sensors(problem) else cls.of_mixtures)(problem, effort, device)

    @classmethod
    def of_mixtures(cls, problem: Problem, effort: float, device: torch.device) -> "EnsembleScore":
        forward = CheckedPass(problem)
        self = cls(problem, effort, device, [], forward.log_evidence)
        each = 8 * (2 * problem.dim) ** 2 * min(self.components, self.particles // (60 * problem.dim) + 1)
        needed = len(problem.edges) * each + 400 * self.particles * (problem.dim + self.components)
        checks.fits_in_memory(needed, "score=ensemble", "Lower effort, or split the series.")
        with progress_bar(len(problem.edges), True, 5, desc="Filtering", unit=" times", leave=False) as bar:
            for _ in run_filter(_PairFilter(self, forward), problem.edges):
                bar.update()
        forward.check()
        return self

    def fitted(self, steps: list[float], update: Update) -> FittedInterval:
        """The interval over these `steps`, from particles that hold its last state and then its first."""
        problem, (later, earlier) = self.problem, update.particles.chunk(2, dim=1)
        slope = Slope.best(problem, later, earlier, steps[-1], steps[0]) if uses_drift(problem) else None
        columns = (
            torch.cat([later, slope(problem, later, steps[-1], steps[0]), earlier], 1) if slope else update.particles
        )
        limits = limits_around_drift(problem, columns)
        return FittedInterval(steps, fit_mixture(columns, self.components, update.log_weights, limits), slope)

    def state(self) -> dict[str, Any]:
        parts = [{name: x.cpu() for name, x in each.pairs.state().items()} for each in self.intervals]
        steps = [torch.tensor(each.steps, dtype=torch.float64) for each in self.intervals]
        slopes = [each.slope and (each.slope.step, each.slope.limits.cpu()) for each in self.intervals]
        return {
            "effort": self.effort,
            "steps": steps,
            "pairs": parts,
            "slopes": slopes,
            "evidence": list(self.evidence.values()),
            "variances": self.variances,
        }

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Score:
        if "members" in state:
            return LocalEnsemble.restore(problem, state)
        return cls._on(problem, state, torch.device("cpu"))

    @classmethod
    def _on(cls, problem: Problem, state: dict[str, Any], device: torch.device) -> "EnsembleScore":
        parts = zip(state["steps"], state["pairs"], state["slopes"], strict=True)
        found = [
            FittedInterval(
                steps.tolist(), Mixture.from_state(pairs, device), slope and Slope(slope[0], slope[1].to(device))
            )
            for steps, pairs, slope in parts
        ]
        ends = [problem.start, *(t for each in found for t in (each.steps[0], each.steps[-1])), problem.end]
        if ends[::2] != ends[1::2] or any(
            each.pairs.factors.shape[1:] != ((2 + uses_drift(problem)) * problem.dim,) * 2 for each in found
        ):
            raise ValueError("its intervals do not fit the problem")
        evidence = dict(zip(problem.measurements, map(float, state["evidence"]), strict=True))
        self = cls(problem, checks.positive(state["effort"], "effort"), device, found, evidence)
        self.variances = [checks.positive(each, "variances") for each in state.get("variances", [])]
        return self

    def on(self, device: torch.device) -> "EnsembleScore":
        return self if device == self.device else self._on(self.problem, self.state(), device)

    def index(self, t: float) -> int:
        """The interval with `first < t <= last`; -1 for the start."""
        return bisect.bisect_left(self.intervals, t, key=lambda each: each.steps[0]) - 1

    def particles_before(self, index: int, n: int) -> Tensor:
        """Draws of the filter at the start of an interval."""
        if index > 0:
            return self.problem.confined(self.intervals[index - 1].pairs.first(self.problem.dim).sample(n))
        starts = prior_starts(self.problem, max(n, self.particles), self.device)
        return ForwardPass(self.problem).assimilate(starts, self.problem.start)[:n]

    def simulated(self, index: int, y: Tensor, times: list[float]) -> list[Tensor]:
        """The states at rising `times` inside an interval, from `y` at its start."""
        steps, simulator = self.intervals[index].steps, Simulator(self.problem)
        if self.problem.process.is_affine and not self.problem.bounds:
            return list(simulator.advance(y, [steps[0], *times]))[1:]
        # Where noise reaches a coordinate only through another, k steps give it the share 1 - 1 / 4k^2 of its variance.
        # That would show beside a known state, so the first and the last gap take three steps at least.
        ends = [steps[0], *times]
        thirds = [a + (b - a) * share for a, b in (ends[:2], ends[-2:]) for share in (1 / 3, 2 / 3)]
        through = sorted({*(t for t in steps if t < times[-1]), *times, *thirds})
        return [x.double() for x in simulator.walk(working(y), through, times)]

    def interval_until(self, t: float) -> FittedInterval:
        """The interval that holds `t`, cut short there and with no measurement at its end."""
        index = self.index(t)
        whole = self.intervals[index]
        if t == whole.steps[-1] and t not in self.problem.measurements:
            return whole
        with seeded(1), torch.no_grad():
            y = self.particles_before(index, self.particles)
            pairs = torch.cat([*self.simulated(index, y, [t]), y], 1)
            return self.fitted([*(step for step in whole.steps if step < t), t], Update(pairs, None, 0.0))

    def _law(self, t: float) -> Mixture:
        """The filter at `t`."""
        index = self.index(t)
        if index >= 0 and t == self.intervals[index].steps[-1]:
            return self.intervals[index].pairs.first(self.problem.dim)
        with seeded(1), torch.no_grad():
            y = self.particles_before(max(index, 0), self.particles)
            y = y if index < 0 else self.simulated(index, y, [t])[0]
            return fit_mixture(y, self.components, None, limits_of(self.problem, y))

    def draw_marginal(self, n: int, t: float) -> Tensor:
        return self.draw_marginal_on(n, t, torch.empty(0, dtype=torch.float64))

    def draw_marginal_on(self, n: int, t: float, like: Tensor) -> Tensor:
        drawn = self.particles_before(0, n) if t == self.problem.start else self.law(t).sample(n)
        return self.problem.confined(drawn).to(like)

    def marginal_mixture(self, t: float) -> tuple[Tensor, Tensor, Tensor] | None:
        if self.problem.bounds or not self.law(t).chart.is_affine:
            return None
        weights, means, covariances = self.law(t).moments()
        return weights.cpu(), means.cpu(), covariances.cpu()

    def log_evidence(self, t: float) -> float | None:
        if not self.problem.data:
            return None
        return [0.0, *self.evidence.values()][bisect.bisect_right(list(self.evidence), t)]

    def log_evidence_error(self, t: float) -> float | None:
        """With many coordinates the mixture's own bias is the larger part, and that is not known."""
        if not self.variances or self.problem.dim > MAX_ZOOMED_DIM:
            return None
        return math.sqrt(sum(self.variances[: bisect.bisect_right(list(self.evidence), t)]))

    def at(self, t: float, like: Tensor) -> Field:
        law = Mixture.from_state(self.law(t).state(), like.device)
        return lambda y: law.score(y.double()).to(y.dtype)


class _PairFilter:
    """The ensemble as a `Filter` over the problem's edges. It adds each interval that it crosses to `score`.

    Its law is particles. Just before an edge they hold the first state of the last interval too.
    """

    def __init__(self, score: EnsembleScore, forward: ForwardPass) -> None:
        self.score, self.forward, self._steps = score, forward, [score.problem.start]

    def init(self) -> Tensor:
        return prior_starts(self.score.problem, self.score.particles, self.score.device)

    def predict(self, y: Tensor, edge: float) -> Tensor:
        for steps, later in intervals(self.forward, y, self._steps[-1], edge, self.score.effort):
            pairs, y, self._steps = torch.cat([later, y], 1), later, steps
            if steps[-1] < edge:
                self.score.intervals.append(self.score.fitted(steps, Update(pairs, None, 0.0)))
        return pairs

    def update(self, particles: Tensor, edge: float) -> tuple[Tensor, float]:
        update = self.forward.update(particles, edge)
        if edge in self.score.problem.measurements:
            self.score.variances.append(update.variance)
        if edge > self.score.problem.start:
            self.score.intervals.append(self.score.fitted(self._steps, update))
        return update.resampled()[:, : self.score.problem.dim], update.log_evidence
