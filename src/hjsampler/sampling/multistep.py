"""Heun's predictor and corrector with a memory of earlier drifts, after Adams, Bashforth and Moulton.

A step evaluates the drift once, at the predicted state, and is more accurate than Heun's own with two.
It needs additive noise, and is stable only on steps that a pilot has checked.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from hjsampler.sampling.rollout import Rollout, Step
from hjsampler.solvers.step_control import STEP_ORDER, Pilot
from hjsampler.solvers.steppers import add_noise, heun

MEMORY = 4
# The predictor is a line through two drifts, bent away from the parabola through three by this share.
# That raises the stiffness (rate of contraction times step) at which the scheme is stable from 0.55 to 0.75.
DAMPING = 0.3
MAX_STIFFNESS = 0.25
# Steps for one of Heun's. The least share gives about the same error. It rises to 1 at this many paths,
# so that the error of the steps falls with that of their finite number.
LEAST_SHARE, MANY_PATHS = 2 / 3, 1_000_000
# Drifts at close times differ mostly by noise, so a step this many times as long as the last ignores them.
MAX_GROWTH = 2.5


def step_factors(pilot: Pilot, paths: int) -> np.ndarray:
    """How many steps to take for each one that Heun's scheme needs."""
    share = min(max((paths / MANY_PATHS) ** (0.5 / STEP_ORDER), LEAST_SHARE), 1.0)
    # Memory improves the drift's integral alone, so a noise that changes with time needs as many steps as before.
    share = share if pilot.constant_noise else 1.0
    return np.maximum(share, np.maximum(pilot.stiffness / MAX_STIFFNESS, 1) / pilot.refinement)


def eased(times: Sequence[float], restarts: Sequence[float]) -> list[float]:
    """Falling `times`, with each step that has no usable memory split in two."""
    extra, fresh, before = [], set(restarts), 0.0
    for t, s in pairwise(times):
        if (t in fresh or t - s > MAX_GROWTH * before) and s not in fresh:
            extra.append(t - 0.4 * (t - s))
        before = t - s
    return sorted({*times, *extra}, reverse=True)


def _quadrature(nodes: Sequence[float]) -> np.ndarray:
    """Weights that integrate the polynomial through `nodes` over [0, 1], padded to `MEMORY`."""
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
    return np.concatenate([weights, np.zeros(MEMORY - len(nodes))])


@dataclass(frozen=True)
class _Weights:
    """Of the remembered drifts, the newest first: before the step's evaluation, and after it."""

    fresh: bool
    before: list[float]
    after: list[float]


class MultistepRollout(Rollout):
    """A correction is put off and joins the next prediction, unless the state is kept or the memory ends."""

    def __init__(self, times: Sequence[float], steps: Sequence[Step], kept: Sequence[float]) -> None:
        super().__init__(times, steps, kept)
        joined = [a.end is b.start and a.stepper is b.stepper is heun for a, b in pairwise(steps)]
        self.weights: list[_Weights] = []
        nodes, owed = [0.0], np.zeros(MEMORY)
        for k, (step, follows, goes_on) in enumerate(zip(steps, [False, *joined], [*joined, False], strict=True)):
            usable = follows and step.h <= MAX_GROWTH * steps[k - 1].h
            nodes = [0.0, *((x - 1) * steps[k - 1].h / step.h for x in nodes[:2])] if usable else [0.0]
            predictor = step.h * ((1 + DAMPING) * _quadrature(nodes[:2]) - DAMPING * _quadrature(nodes))
            correction = step.h * _quadrature([1.0, *nodes[:2]]) - np.roll(predictor, 1)
            put_off = goes_on and times[k + 1] not in self.slots
            before, after = np.trim_zeros(predictor + owed, "b"), [] if put_off else np.trim_zeros(correction, "b")
            self.weights.append(_Weights(not follows, list(map(float, before)), list(map(float, after))))
            owed = correction * put_off

    def walk(self, y: Tensor, generator: torch.Generator | None, log_weights: Tensor) -> Iterator[Tensor]:
        drifts = deque[Tensor](maxlen=MEMORY)
        yield y
        for step, weights in zip(self.steps, self.weights, strict=True):
            normal = self.normal(y, step, generator)
            if step.stepper is not heun:
                yield (y := step.stepper(step.start, step.end, y, step.h, normal, generator))
                continue
            if weights.fresh:
                drifts.appendleft(step.start.drift(y))
            y = add_noise(y, step.start.noise_at(y) + step.end.noise_at(y), normal, math.sqrt(step.h) / 2)
            for weight, drift in zip(weights.before, drifts, strict=False):
                y.add_(drift, alpha=weight)
            drifts.appendleft(step.end.drift(y))
            for weight, drift in zip(weights.after, drifts, strict=False):
                y.add_(drift, alpha=weight)
            yield y
