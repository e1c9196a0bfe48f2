"""Forward simulation of a process from its prior."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import Problem
from hjsampler.numerics import standard_normal
from hjsampler.solvers.step_control import divergence, even_grid, run_pilot
from hjsampler.solvers.steppers import STEPPERS
from hjsampler.solvers.transitions import transition

PILOT_PATHS = 1024
CHUNK_VALUES = 32_768


class Simulator:
    """Carries float64 states forward: exactly for a linear SDE, else by Heun's scheme on adaptive steps.

    Args:
        solver: The scheme, where no exact transition is used.
        dt: An even step to use in all cases.
        arrange: Reorders states so that neighbours are close. Before each step it is applied, and neighbours get
            opposite noise. Rows are then no longer paths, but their law at each time has far less Monte Carlo error.
    """

    def __init__(
        self, problem: Problem, solver: str = "heun", dt: float | None = None, arrange: Field | None = None
    ) -> None:
        self.problem, self.solver, self.dt, self.arrange = problem, solver, dt, arrange
        self._grids: dict[tuple[float, ...], list[float]] = {}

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


def prior_starts(problem: Problem, n: int) -> Tensor:
    process = problem.process
    return process.starts(problem.prior, n) if isinstance(process, JumpProcess) else problem.prior.sample(n)


def simulate(problem: Problem, n: int, times: Any) -> Tensor:
    """`n` paths of the prior process at `times`, as `(n, time, dim)`. Data play no part."""
    n, given = checks.integer(n, "n"), checks.shaped(times, "times", None)
    times = [problem.checked_time(t, "times: the time") for t in given]
    checks.fits_in_memory(16 * n * len(times) * problem.dim, "This many paths", "Lower n, or keep fewer times.")
    knots = sorted({problem.start, *times})
    states = dict(zip(knots, Simulator(problem).advance(prior_starts(problem, n), knots), strict=True))
    return torch.stack([states[t] for t in times], dim=1)
