"""Where to cut time, so that a mixture of linear regressions can follow the process over each interval."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.filters.updates import MAX_ZOOMED_DIM
from hjsampler.model.problem import Problem
from hjsampler.solvers.simulate import Simulator
from hjsampler.solvers.step_control import float32_too_coarse

# An interval ends once the part of the drift that is not linear has moved the particles by this many of their
# standard deviations. Longer ones bend the cloud more than its components resolve; shorter ones add up more errors.
# A single regression on the drift reaches half as far.
MAX_BENDING = 1.0
MAX_INTERVALS = 24  # between two measurements; a stiff system would ask for hundreds, and forgets its past anyway
LOOKS = 48  # at the bending, between two measurements
SAMPLE = 1024  # particles from which the bending and the spread are judged, to a few per cent
# The default steps suit a million draws. These leave a bias that is still below the error of the particles.
STEP_DENSITY = 0.6


def uses_drift(problem: Problem) -> bool:
    """In many dimensions too few components fit to follow a nonlinear drift, so the drift itself is a predictor."""
    return problem.dim > MAX_ZOOMED_DIM and not problem.process.is_affine


def bending_rate(problem: Problem, y: Tensor, t: float) -> float:
    """How fast the process leaves the best linear one with additive noise, in standard deviations of `y`."""
    y = y[: max(SAMPLE, 8 * problem.dim)].double()
    spread = y.std(0)
    unit = spread.reciprocal().nan_to_num(posinf=0.0)
    u, drift = (y - y.mean(0)) * unit, problem.sde.drift(y, t) * unit
    drift = drift - drift.mean(0)
    gram = u.T @ u + 1e-9 * len(u) * torch.eye(problem.dim, dtype=u.dtype, device=u.device)
    rate = (drift - u @ torch.linalg.solve(gram, u.T @ drift)).square().mean().sqrt()
    if problem.sde.state_dependent:
        rate = rate + problem.sde.eps * (problem.sde.sigma(y[:256], t).var(0).sum(1) * unit**2).mean()
    if problem.bounds:  # a wall bends the cloud as fast as the noise carries it there
        near = (problem.bounds.clamp(y + spread / 4) != y + spread / 4) | (
            problem.bounds.clamp(y - spread / 4) != y - spread / 4
        )
        noise = problem.sde.eps * problem.sde.sigma(y[:256], t).square().sum(2).mean(0)
        rate = rate + (4 * near.double().mean(0) * noise * unit**2).mean()
    return float(rate)


def working(y: Tensor) -> Tensor:
    """`y` in float32, which is twice as fast, unless the states are large against their spread."""
    return y if float32_too_coarse(y[:SAMPLE].abs().amax(0), y[:SAMPLE].std(0)) else y.float()


def intervals(
    simulator: Simulator, y: Tensor, first: float, last: float, effort: float
) -> Iterator[tuple[list[float], Tensor]]:
    """Carry `y` from `first` to `last`. Yields the steps of each interval, and the states at its end."""
    problem = simulator.problem
    if problem.process.is_affine and not problem.bounds:
        yield [first, last], list(simulator.advance(y, [first, last]))[-1]
        return
    times = simulator.grid(y, [first, last], STEP_DENSITY * max(effort, 1) ** 0.25)
    looks = sorted({*range(0, len(times), max(4, len(times) // LOOKS)), len(times) - 1})
    start, bending = 0, 0.0
    for (before, k), state in zip(
        pairwise(looks), simulator.walk(working(y), times, [times[k] for k in looks]), strict=True
    ):
        length = times[k] - times[start]
        if times[k] < last:
            bending += bending_rate(problem, state, times[k]) * (times[k] - times[before])
        ripe = (
            bending > MAX_BENDING / (1 + uses_drift(problem))
            and length > (last - first) / MAX_INTERVALS
            and last - times[k] > 0.4 * length
        )
        if ripe or times[k] == last:
            yield times[start : k + 1], state.double()
            start, bending = k, 0.0
