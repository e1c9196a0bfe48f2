"""What the training series of a field had in common, and the knots of a series."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.transitions.design import Coverage

SLACK = 0.02  # An interval may be this much too long, so that times rounded in a file need no further knots.
# Whatever the example's gaps, training has measurements from this many to that many longest intervals apart.
DENSEST, SPARSEST = 0.25, 10
NOISE_FACTOR = 2.0  # by which the `noise_std` of a training series may lie outside the example's range
MAX_SERIES_KNOTS = 200_000  # which take an hour for a small field
MIN_SD = 1e-4  # of a site, in units of the field's sd; float32 resolves little less


@dataclass(frozen=True)
class FieldDesign:
    """The units of a field's network, and the ranges of its training.

    Attributes:
        longest: The longest interval between two knots.
        step: The longest step of a simulation.
        gap: The example's mean time between measurements.
        horizon: The latest time of a training series.
        origin, unit: The mean and the sd of the simulated states, over all sites and times.
        low, high: Wider than all of those states. The network's estimates are held between them.
        value_mean, value_sd: Of the simulated measurements.
        noise: The lowest and the highest `noise_std` of the example; empty if it has a likelihood.
        homogeneous: Whether all sites are alike, but for those at an edge.
    """

    coverage: Coverage
    longest: float
    step: float
    gap: float
    horizon: float
    origin: float
    unit: float
    low: float
    high: float
    value_mean: float
    value_sd: float
    noise: list[float]
    homogeneous: bool

    def __post_init__(self) -> None:
        positive = [self.longest, self.step, self.gap, self.unit, self.value_sd, self.high - self.low, *self.noise]
        if not all(0 < x < math.inf for x in positive) or not math.isfinite(self.origin + self.value_mean):
            raise ValueError("its units are out of range")

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        return cls(**{**state, "coverage": Coverage(**state["coverage"])})

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def gaps(self) -> tuple[float, float]:
        """The shortest and the longest usual time between the measurements of a training series."""
        low, high = self.coverage.gaps
        return min(DENSEST * self.longest, low * self.gap), max(SPARSEST * self.longest, high * self.gap)

    def like(self, device: torch.device) -> Tensor:
        """States are float32, unless they lie so far from 0 that it would not resolve them."""
        is_far = abs(self.origin) > 100 * self.unit
        return torch.empty(0, dtype=torch.float64 if is_far else torch.float32, device=device)

    def standard(self, y: Tensor) -> Tensor:
        return (y - self.origin) / self.unit

    def held(self, y: Tensor) -> Tensor:
        return y.clamp(self.low, self.high)

    def knots(self, edges: Sequence[float]) -> list[float]:
        """The rising `edges`, with even knots added so that no interval is too long."""
        if (count := (edges[-1] - edges[0]) / self.longest) > MAX_SERIES_KNOTS:
            raise InputError(
                f"The series lasts to t = {edges[-1]:g}, which is {count:,.0f} of this network's steps of "
                f"{self.longest:.3g}; the limit is {MAX_SERIES_KNOTS:,}. Check the unit of its times, or split it."
            )
        knots = []
        for first, last in pairwise(edges):
            count = max(1, math.ceil((last - first) / self.longest / (1 + SLACK)))
            knots += [first + (last - first) * k / count for k in range(count)]
        return [*knots, edges[-1]]
