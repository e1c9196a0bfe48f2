"""Forward simulation of a process from its prior, and the particle filter when there are data."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import warn
from hjsampler.numerics import effective_size, resample, standard_normal
from hjsampler.problem.jumps import JumpProcess
from hjsampler.problem.linear import LinearSDE
from hjsampler.problem.problem import Problem
from hjsampler.problem.steppers import STEPPERS, Coefficients, Field
from hjsampler.problem.timegrid import divergence, even_grid, run_pilot
from hjsampler.problem.transitions import transition

PILOT_PATHS = 1024
CHUNK_VALUES = 32_768
# The filter has degenerated when a measurement leaves fewer than this share of particles in effect.
MIN_EFFECTIVE_SHARE = 0.005


class Simulator:
    """Carries float64 states forward: exactly for a linear SDE, else by Heun's scheme on adaptive steps.

    Args:
        solver: The scheme, where no exact transition is used.
        dt: An even step to use in all cases.
        arrange: Reorders states so that neighbours are close. Before each step it is applied, and neighbours get
            opposite noise. Rows are then no longer paths, but their law at each time has far less Monte Carlo error.

    Attributes:
        log_evidence: After `run`, the log density of the measurements so far, at each measurement time.
    """

    def __init__(
        self, problem: Problem, solver: str = "heun", dt: float | None = None, arrange: Field | None = None
    ) -> None:
        self.problem, self.solver, self.dt, self.arrange = problem, solver, dt, arrange
        self.log_evidence: dict[float, float] = {}
        self._grids: dict[tuple[float, ...], list[float]] = {}
        self._warned = False

    def _dynamics(self, t: float) -> Coefficients:
        return self.problem.sde.at(t, torch.empty(0, dtype=torch.float64))

    def grid(self, y: Tensor, knots: Sequence[float]) -> list[float]:
        """Steps through `knots` that suit paths which start at `y`."""
        key = tuple(knots)
        if self.dt is not None:
            return even_grid(knots[0], knots[-1], self.dt, knots)
        if key not in self._grids:
            # The outermost states meet the stiffest drift, so the pilot must hold some.
            outermost = torch.cat([y.argmin(0)[:8], y.argmax(0)[:8]])
            cloud = torch.cat([y[:PILOT_PATHS], y[outermost]])[None]
            pilot = run_pilot(self._dynamics, cloud, [knots[0], knots[-1]])
            self._grids[key] = pilot.grid(knots, factor=1.5 if self.solver == "heun" else 10)
        return self._grids[key]

    def advance(self, y: Tensor, knots: Sequence[float]) -> Iterator[Tensor]:
        """The states at each of the rising `knots`, from `y` at the first. Data play no part."""
        yield y
        if isinstance(self.problem.process, JumpProcess):
            for s, t in pairwise(knots):
                y = self.problem.process.advance(y, s, t, self.problem.end - self.problem.start)
                yield y
            return
        process = self.problem.sde
        if len(knots) == 1:
            return
        if isinstance(process, LinearSDE) and self.dt is None:
            for s, t in pairwise(knots):
                y = transition(process, s, t).sample(y)
                yield y
            return
        wanted, step = set(knots), STEPPERS[self.solver]
        first_loss = None
        for s, t in pairwise(self.grid(y, knots)):
            start, end = self._dynamics(s), self._dynamics(t)
            chunks = (self.arrange(y) if self.arrange else y).split(max(256, CHUNK_VALUES // process.dim))
            y = torch.cat([step(start, end, x, t - s, self._normal(len(x), start.noise_dim)) for x in chunks])
            if first_loss is None and not math.isfinite(y.square().sum()):
                first_loss = t
            if t in wanted and first_loss is None:
                yield y
        if first_loss is not None:
            raise divergence(max(1, int((~(y.abs() < 1e100)).any(1).sum())), len(y), first_loss, "prior paths")

    def _normal(self, n: int, size: int) -> Tensor:
        if self.arrange is None:
            return standard_normal(n, size)
        half = standard_normal((n + 1) // 2, size)
        return torch.stack([half, -half], 1).flatten(0, 1)[:n]

    def assimilate(self, y: Tensor, t: float) -> Tensor:
        """Resample `y` by the likelihood of what was measured at `t`, if anything was."""
        if t not in self.problem.measurements:
            return y
        log_weights = self.problem.measurements[t].log_likelihood(y)
        so_far = next(reversed(self.log_evidence.values()), 0.0)
        self.log_evidence[t] = so_far + float(log_weights.logsumexp(0)) - math.log(len(y))
        size = float(effective_size(log_weights))
        if size < MIN_EFFECTIVE_SHARE * len(y) and not self._warned:
            self._warned = True
            warn(
                f"The particle filter degenerated at t = {t:g}: {size:.0f} of {len(y):,} particles count, so the "
                "result may be wrong. Look for an outlier there, raise noise_std or eps, or use score=riccati or grid."
            )
        return y[resample(log_weights, len(y))]

    def run(self, y: Tensor, knots: Sequence[Sequence[float]]) -> Iterator[Tensor]:
        """Filter from prior draws `y`. `knots[j]` runs from one edge of the problem to at most the next.

        Yields the states at every knot: after the measurement at a segment's first, before it at its last.
        """
        self.log_evidence = {}
        for segment in knots:
            for state in self.advance(self.assimilate(y, segment[0]), segment):
                yield state
            y = state


def _starts(problem: Problem, n: int) -> Tensor:
    process = problem.process
    return process.starts(problem.prior, n) if isinstance(process, JumpProcess) else problem.prior.sample(n)


def simulate(problem: Problem, n: int, times: Any) -> Tensor:
    """`n` paths of the prior process at `times`, as `(n, time, dim)`. Data play no part."""
    n, given = checks.integer(n, "n"), checks.shaped(times, "times", None)
    times = [problem.checked_time(t, "times: the time") for t in given]
    checks.fits_in_memory(16 * n * len(times) * problem.dim, "This many paths", "Lower n, or keep fewer times.")
    knots = sorted({problem.start, *times})
    states = dict(zip(knots, Simulator(problem).advance(_starts(problem, n), knots), strict=True))
    return torch.stack([states[t] for t in times], dim=1)


def filtered(problem: Problem, n: int, t: float) -> Tensor:
    """`n` draws of `Y_t` given the measurements up to and at `t`, as `(n, dim)`."""
    simulator, y = Simulator(problem), _starts(problem, n)
    for state in simulator.run(y, list(pairwise([*(edge for edge in problem.edges if edge < t), t]))):
        y = state
    return simulator.assimilate(y, t)
