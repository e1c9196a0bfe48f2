"""Whether two sets of draws come from one law."""

import math

import torch
from torch import Tensor

from hjsampler.numerics import resample

# Two laws disagree if some interval's chance differs by more than this beyond Monte Carlo error. Two Gaussians do so
# when their means are a quarter of an sd apart, or their sds differ by a factor of 1.5.
MAX_GAP = 0.1
# The gap between two samples of one law exceeds this many of its standard units with the chance 2 exp(-2 x^2) = 1e-4.
CHANCE_UNITS = 2.2
# Draws that differ by less than this share of their sd, or of their size, count as equal. Without it, rounding alone
# would set two copies of a constant wholly apart.
SPREAD_SLACK, SIZE_SLACK = 0.02, 1e-6
COMPARED_DRAWS = 2048  # that are taken from weighted particles; their own noise is a gap of about 0.02


def equally_weighted(particles: Tensor, log_weights: Tensor | None, n: int = COMPARED_DRAWS) -> Tensor:
    """At most `n` float64 draws on the host from `particles` `(count, columns)`, which are in no special order."""
    picked = particles[:n] if log_weights is None else particles[resample(log_weights, n)]
    return picked.to("cpu", torch.float64, copy=True)


def largest_gap(first: Tensor, second: Tensor) -> float:
    """The distance of Kolmogorov and Smirnov between draws `(n, columns)` and `(m, columns)`, in the worst column.

        gap = max_x |F(x) - G(x)|

    Here `F` and `G` are the shares of each set's draws below `x`. The gap is free of units and lies from 0 to 1. It
    feels a shift, a wrong spread and a wrong weight of a mode, and is not swayed by a few far draws.
    """
    slack = (SPREAD_SLACK * first.std(0) + SIZE_SLACK * first.abs().mean(0))[:, None]
    first, second = (draws.T.contiguous().sort(1).values for draws in (first, second))

    def lead(own: Tensor, other: Tensor) -> float:
        own_share = torch.arange(1, own.shape[1] + 1) / own.shape[1]
        other_share = torch.searchsorted(other, own + slack, right=True) / other.shape[1]
        return float((own_share - other_share).max())

    return max(lead(first, second), lead(second, first), 0.0)


def allowed_gap(*effective_sizes: float) -> float:
    """The largest gap that is no evidence of a fault, between samples with these numbers of effective draws."""
    return MAX_GAP + CHANCE_UNITS * math.sqrt(sum(1 / size for size in effective_sizes))
