"""The kind of series that an amortized network was trained for, and how it reads one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError

HARMONICS = 12  # of the clock, for a model that depends on time


@dataclass
class Coverage:
    """The `amortize` section: the series that the network serves, against the example in `data`.

    Attributes:
        length: A series may last up to this many times `t_span`.
        gaps: The lowest and highest factor on the example's mean time between measurements.
        inputs: Maps the name of an input to its range `[low, high]`. By default, a little wider than the example's.
    """

    length: float = 2.0
    gaps: Sequence[float] = (0.5, 2.0)
    inputs: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.inputs, Mapping):
            raise InputError("amortize.inputs must map each name to its range, as in {dose: [0, 10]}.")
        self.inputs = {k: checks.shaped(v, f"amortize.inputs.{k}", 2).tolist() for k, v in self.inputs.items()}
        self.length = checks.positive(self.length, "amortize.length")
        self.gaps = [checks.positive(end, "amortize.gaps") for end in checks.shaped(self.gaps, "amortize.gaps", 2)]
        if self.length < 1 or not self.gaps[0] <= 1 <= self.gaps[1]:
            raise InputError(
                "amortize must cover the example itself: length at least 1, and gaps [low, high] around 1."
            )


def subdivided(edges: Sequence[float], longest: float) -> list[float]:
    """The ascending `edges`, with even knots added so that no interval is longer than `longest`."""
    knots = []
    for a, b in pairwise(edges):
        count = max(1, math.ceil((b - a) / longest - 1e-9))
        knots += [a + (b - a) * k / count for k in range(count)]
    return [*knots, edges[-1]]


@dataclass(frozen=True)
class Design:
    """What the training series had in common.

    Attributes:
        start, horizon: The times that they spanned.
        gap: The example's mean time between measurements.
        breaks: The process's breaks up to the horizon.
        step: The longest step of their simulation.
        timed: Whether the model depends on time.
        mean, sd: Of each column's simulated values, `(p,)`.
        first_mean, first_sd: Of the state at the start, in the network's units.
    """

    coverage: Coverage
    start: float
    horizon: float
    gap: float
    breaks: list[float]
    step: float
    timed: bool
    mean: Tensor
    sd: Tensor
    first_mean: Tensor
    first_sd: Tensor

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        return cls(**{**state, "coverage": Coverage(**state["coverage"])})

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def features(self) -> int:
        return 2 + 3 * len(self.mean) + self.timed * (1 + 2 * HARMONICS)

    def knots(self, measured: np.ndarray, end: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
        """The knots of a series that is measured at the ascending times `measured`, and the knot of each of those."""
        unmeasured = np.setdiff1d([self.start, *(t for t in self.breaks if t < end)], measured)
        knots = np.array(subdivided([*np.sort(np.concatenate([unmeasured, measured])).tolist(), end], longest)[:-1])
        repeats = np.arange(len(measured)) - np.searchsorted(measured, measured)
        return knots, np.searchsorted(knots, measured) + repeats

    def rows(self, times: Tensor, values: Tensor, noise: Tensor | None, longest: float) -> Tensor:
        """What the network reads at each knot: the gap before it, its measurements, and the clock.

        Args:
            times: Shape `(series or 1, knot)`.
            values, noise: Shape `(series, knot, p)`. `values` is NaN where nothing was measured.
        """
        seen = ~values.isnan()
        gap = (times.diff(prepend=times[:, :1]) / longest).nan_to_num(0.0, 0.0)[..., None]
        parts = [
            4 * gap - 1,
            4 * gap.sqrt() - 2,
            seen,
            2 * ((values - self.mean.to(values)) / self.sd.to(values) / 2).asinh(),
        ]
        parts.append(torch.zeros_like(values) if noise is None else seen * (noise / self.sd.to(noise)).log())
        if self.timed:
            share = ((times - self.start) / (self.horizon - self.start))[..., None]
            phases = math.pi * share * torch.arange(1, HARMONICS + 1, device=times.device).pow(1.5)
            parts += [4 * share - 2, phases.cos(), phases.sin()]
        return torch.cat([part.float().expand(*values.shape[:2], -1) for part in parts], -1).nan_to_num(0.0, 0.0, 0.0)
