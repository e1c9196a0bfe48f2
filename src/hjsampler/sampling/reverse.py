"""The time-reversed process, whose paths from an observation are the posterior, and its plainest steps."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.problem import Problem
from hjsampler.solution import Score
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.steppers import add_noise, euler, heun, reflected


@dataclass(frozen=True)
class Reversed(Coefficients):
    """The reversed coefficients at forward time `t`, with the parts that path weights need apart."""

    t: float
    forward: Coefficients
    score: Field


def reversed_coefficients(score: Score, t: float, like: Tensor) -> Reversed:
    """At forward time `t`, the same noise and the drift `eps (D score + div D) - b` (Anderson, 1982)."""
    process, bounds = score.problem.sde, score.problem.bounds
    forward, gradient = process.at(process.as_time(after_break(score.problem, t)), like), score.at(t, like)
    noise, driftless = forward.noise, forward.drift is torch.zeros_like
    if isinstance(noise, Tensor):
        diffusion = noise.square() if noise.ndim == 1 else noise @ noise.T

        def drift(y: Tensor) -> Tensor:
            if driftless and diffusion.ndim == 1:
                return gradient(y) * diffusion
            return add_noise(-forward.drift(y), diffusion, gradient(y), 1.0)

    else:

        def drift(y: Tensor) -> Tensor:
            rest = process.eps * process.diffusion_divergence(y, t) - forward.drift(y)
            if forward.diagonal:
                return rest + forward.diagonal(y).square() * gradient(y)
            sigma = noise(y)
            return add_noise(rest, sigma, (sigma * gradient(y)[:, :, None]).sum(1), 1.0)

    held = score.fallback(t, drift, like)
    confined = (lambda y: held(bounds.clamp(y))) if bounds else held
    return Reversed(confined, noise, forward.noise_dim, t, forward, gradient, diagonal=forward.diagonal)


def after_break(problem: Problem, t: float) -> float:
    """`t`, or the next float if the process may jump at `t`: a backward step arrives from the later side."""
    at_break = bisect.bisect_left(problem.breaks, t) < bisect.bisect_right(problem.breaks, t)
    return math.nextafter(t, math.inf) if at_break or t == problem.start else t


@dataclass(frozen=True)
class Interval:
    """The reversed coefficients at the later and the earlier end of a step of length `h`.

    Attributes:
        h: A 0-d tensor, so that one compiled step serves all intervals.
        singular: Whether no score exists at the earlier end, so that `end` repeats `start`.
    """

    start: Reversed
    end: Reversed
    h: Tensor
    singular: bool = False


def intervals_along(score: Score, times: Sequence[float], like: Tensor) -> list[Interval]:
    """The intervals between falling `times`. Neighbours share their coefficients unless those jump."""
    problem, intervals = score.problem, list[Interval]()
    jumps = {times[0], *problem.edges, *problem.breaks}
    lengths = -torch.tensor(times, dtype=torch.float64).diff().to(like)
    for (t, s), h in zip(pairwise(times), lengths, strict=True):
        start = reversed_coefficients(score, math.nextafter(t, s), like) if t in jumps else intervals[-1].end
        singular = s == problem.start and score.singular_start
        end = replace(start, t=s) if singular else reversed_coefficients(score, s, like)
        intervals.append(Interval(start, end, h, singular))
    return intervals


class EulerStep(BackwardStep):
    """The paper's Euler-Maruyama step, reflected at the problem's bounds."""

    def __init__(self, score: Score, times: Sequence[float], intervals: Sequence[Interval], like: Tensor) -> None:
        self.bounds, self.times, self.intervals = score.problem.bounds, times, intervals
        self.noise_dim = intervals[0].start.noise_dim

    def step(self, paths: Paths, interval: Interval, normal: Tensor, generator: torch.Generator | None) -> Paths:
        moved = euler(interval.start, interval.end, paths.y, interval.h, normal)
        return self._reflected(moved, interval.end, self._push(paths.y, moved, interval, generator))

    def _push(self, y: Tensor, moved: Tensor, interval: Interval, generator: torch.Generator | None) -> Tensor | None:
        """How far the bounds push back the step from `y` to `moved`, by its Brownian bridge.

        A mirror would be far off in a layer that is thinner than the step. It still serves where the noise vanishes at
        the bound, since a reversed path must leave such a bound again.
        """
        if self.bounds is None or interval.singular:
            return None
        bridged = reflected(self.bounds, interval.start, interval.end, y, moved, interval.h, generator)
        return bridged.where(interval.end.variances(moved) > 0, self.bounds.reflect(moved)) - moved

    def _reflected(self, y: Tensor, coefficients: Coefficients, push: Tensor | None = None) -> Paths:
        """A wall that pushes along its normal `n` pushes the reversed process along `2 D n / (n D n) - n`.

        Reversal turns round the part of the push that is not along `D n`. By default the push is a mirror's.
        """
        if self.bounds is None:
            return Paths(y)
        push = self.bounds.reflect(y) - y if push is None else push
        noise = coefficients.noise_at(self.bounds.clamp(y))
        if noise.ndim > 1:
            variance = noise.square().sum(-1)
            along = (torch.where(variance > 0, push / variance, 0.0)[:, None] @ noise)[:, 0]
            y = add_noise(y - 2 * push * (variance > 0), noise, along, 2.0)
        return Paths(self.bounds.clamp(y + push))


class HeunStep(EulerStep):
    """Heun's step. One onto a singular start takes no noise, and so gives the posterior mean (Tweedie's formula)."""

    def step(self, paths: Paths, interval: Interval, normal: Tensor, generator: torch.Generator | None) -> Paths:
        start, end, h, y = interval.start, interval.end, interval.h, paths.y
        y = y + h * start.drift(y) if interval.singular else heun(start, end, y, h, normal, generator)
        return self._reflected(y, end, self._push(paths.y, y, interval, generator))
