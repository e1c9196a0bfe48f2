"""Keeps reversed paths from running away where the network has seen nothing.

A drift such as `-y^3` explodes when it is reversed, and beyond the training paths the network does not cancel it.
There a coordinate moves outward no faster than if it were Gaussian, when it would follow

    -mean' - (variance' + eps D) (y - mean) / (2 variance)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.model.coefficients import Field
from hjsampler.model.sde import SDE

ONSET = 0.1  # the fallback comes in over this share of the range, because a jump would need tiny steps


class Marginals(NamedTuple):
    """Each coordinate of the simulated paths, at two neighbouring `times`.

    Attributes:
        means, variances: Shape `(time, dim or 1)`.
        corners: The lowest and the highest state, `(time, 2, dim or 1)`.
    """

    times: Tensor
    means: Tensor
    variances: Tensor
    corners: Tensor


def held(drift: Field, marginals: Marginals, weights: Tensor, process: SDE, t: float, like: Tensor) -> Field:
    """The reversed `drift` at `t`, with the fallback. `weights` interpolate between the two times."""
    times, *tables = marginals
    mean, variance, (low, high) = (torch.tensordot(weights, table, 1) for table in tables)
    speed, widening = (table.diff(dim=0)[0] / times.diff() for table in tables[:2])
    noise = process.noise_variances(mean.expand(1, process.dim), t)[0]
    rate = (widening + noise) / (2 * variance.where(variance > 0, 1.0))
    parts = speed - rate * mean, rate, (high + low) / 2, ((high - low) / 2).clamp(min=1e-30)
    offset, rate, middle, half = (x.to(like) for x in parts)

    def limited(y: Tensor) -> Tensor:
        free, place = drift(y), (y - middle) / half
        side, share = place.sign(), ((place.abs() - 1) / ONSET).clamp(0, 1)
        return free - share * side * (side * (free + offset + rate * y)).clamp(min=0)

    return limited
