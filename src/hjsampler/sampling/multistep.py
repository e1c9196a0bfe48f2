"""Heun's predictor and corrector with a memory of earlier drifts, after Adams, Bashforth and Moulton.

    guess = y + noise + h sum_j p_j f_j,        y' = y + noise + h (c drift(guess) + sum_j c_j f_j)

The `f_j` are the drifts at the last three guesses, so a step evaluates the drift once. It is more accurate than
Heun's own with two, but needs additive noise, and is stable only on steps that a pilot run has checked.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.model.coefficients import Field
from hjsampler.sampling.reverse import Interval
from hjsampler.solution import Score
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.step_control import STEP_ORDER, Pilot
from hjsampler.solvers.steppers import add_noise

MEMORY = 3  # earlier drifts that a path remembers, through which a parabola is laid
# The predictor is a line through two drifts, bent away from the parabola through three by this share.
# That raises the stiffness (rate of contraction times step) at which the scheme is stable from 0.55 to 0.75.
DAMPING = 0.3
MAX_STIFFNESS = 0.25  # a third of that limit, since the pilot sees only some of the paths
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
    added, fresh, before = [], set(restarts), 0.0
    for t, s in pairwise(times):
        if (t in fresh or t - s > MAX_GROWTH * before) and s not in fresh:
            added.append(t - 0.4 * (t - s))
        before = t - s
    return sorted({*times, *added}, reverse=True)


def _quadrature(nodes: Sequence[float], size: int = MEMORY) -> np.ndarray:
    """Weights that integrate the polynomial through `nodes` over [0, 1], padded to `size`."""
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
    return np.concatenate([weights, np.zeros(size - len(nodes))])


class _Prepared(NamedTuple):
    """`weights` holds the predictor's for the remembered drifts, newest first, and then the correction's."""

    drift: Field
    noise: Tensor
    weights: Tensor


class Multistep(BackwardStep):
    """Where the drift jumps, a step of length zero evaluates it anew. So all steps do the same work."""

    times: list[float]
    intervals: list[_Prepared]

    def __init__(self, score: Score, times: Sequence[float], intervals: Sequence[Interval], like: Tensor) -> None:
        self.first, self.noise_dim = intervals[0].start, intervals[0].start.noise_dim
        self.times, self.intervals = [times[0]], []
        nodes, last, before = list[float](), intervals[0], 0.0
        for (t, s), interval in zip(pairwise(times), intervals, strict=True):
            h, noise = t - s, (interval.start.noise_at(like) + interval.end.noise_at(like)) * (math.sqrt(t - s) / 2)
            if restart := bool(nodes) and (interval.start is not last.end or interval.singular):
                self._add(t, interval.start.drift, 0 * noise, np.zeros(2 * MEMORY + 1))
            usable = not restart and h <= MAX_GROWTH * before
            nodes, last, before = [0.0, *((x - 1) * before / h for x in nodes[:2] if usable)], interval, h
            predictor = (1 + DAMPING) * _quadrature(nodes[:2]) - DAMPING * _quadrature(nodes)
            correction = _quadrature([1.0, *nodes[:2]], MEMORY + 1) - np.append(0, predictor)
            if interval.singular:  # Tweedie's formula, as in `HeunStep`
                noise, correction = 0 * noise, 0 * correction
            self._add(s, interval.end.drift, noise, h * np.append(predictor, correction))

    def _add(self, t: float, drift: Field, noise: Tensor, weights: np.ndarray) -> None:
        self.times.append(t)
        self.intervals.append(_Prepared(drift, noise, torch.from_numpy(weights).to(noise)))

    def init(self, paths: Paths) -> Paths:
        y = paths.y
        drift = self.first.drift(y[:1] if y.stride(0) == 0 else y).expand_as(y)
        y, *drifts = (x.T.clone(memory_format=torch.contiguous_format).T for x in (y, *[drift] * MEMORY))
        return Paths(y, tuple(drifts))

    def step(self, paths: Paths, interval: _Prepared, normal: Tensor, generator: torch.Generator | None) -> Paths:
        weights, y = interval.weights.unbind(), add_noise(paths.y, interval.noise, normal, 1.0)
        for weight, drift in zip(weights[:MEMORY], paths.memory, strict=True):
            y.addcmul_(drift, weight)
        drifts = (interval.drift(y), *paths.memory)
        for weight, drift in zip(weights[MEMORY:], drifts, strict=True):
            y.addcmul_(drift, weight)
        return Paths(y, drifts[:MEMORY])
