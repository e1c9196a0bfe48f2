"""The coordinates in which a law is taken to be Gaussian, and how a guide is sought."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LOW_SHARE, OFFSET_SHARE = 0.05, 0.01  # The offset is the second share of that quantile of the positive values.
MOST_NEGATIVE = 0.002  # The share of an amount's values that may lie below 0, since an Euler step can overshoot.


class Scales(NamedTuple):
    """Each coordinate is `x = y`, or else `x = log(y + offset)`.

    A positive amount whose noise grows with it, such as the infected in an epidemic, is far nearer to Gaussian in its
    logarithm. The small offset gives a place to 0, as after a reset.

    Attributes:
        offsets: For each coordinate; 0 for one that stays as it is. Empty if all do.
    """

    offsets: tuple[float, ...] = ()

    def _offsets(self, like: Tensor) -> Tensor:
        return torch.tensor(self.offsets, dtype=torch.float64).to(like)

    def scaled(self, y: Tensor) -> Tensor:
        if not self.offsets:
            return y
        offsets = self._offsets(y)
        return (y.clamp(min=0) + offsets).log().where(offsets > 0, y)

    def states(self, x: Tensor) -> Tensor:
        if not self.offsets:
            return x
        offsets = self._offsets(x)
        return (x.exp() - offsets).clamp(min=0).where(offsets > 0, x)

    def slopes(self, y: Tensor) -> Tensor | float:
        """`dy / dx` at the states `y`."""
        return (y + self._offsets(y)).where(self._offsets(y) > 0, 1.0) if self.offsets else 1.0

    def moments(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `x`, as if each amount with this `mean` `(model, 1, dim)` and `covariance` were lognormal."""
        if not self.offsets:
            return mean, covariance
        offsets, variances = self._offsets(mean), covariance.diagonal(dim1=1, dim2=2)[:, None]
        of_logs = (variances / (mean.clamp(min=0) + offsets).square()).log1p().where(offsets > 0, 0.0)
        shrinkage = (of_logs / variances).sqrt().nan_to_num(0.0, 0.0).where(offsets > 0, 1.0)
        return self.scaled(mean) - of_logs / 2, covariance * shrinkage * shrinkage.mT


class Guidance(NamedTuple):
    """How a guide is sought: in which `scales`, in at most how many `passes`, and after how many hot ones.

    Attributes:
        allows_float32: Whether its particles may be in single precision, where C then steps them twice as fast.
    """

    scales: Scales
    passes: int
    coolings: int = 0
    allows_float32: bool = False


def scales_like(y: Tensor) -> Scales:
    """Logarithms for the coordinates that are amounts, to judge by some states `(any, dim)`."""
    offsets = []
    for values in y[y.isfinite().all(1)].T:
        is_amount = (values > 0).any() and (values < 0).double().mean() <= MOST_NEGATIVE
        positive = values[values > 0]
        low = float(positive.kthvalue(math.ceil(LOW_SHARE * len(positive))).values) if is_amount else 0.0
        offsets.append(OFFSET_SHARE * low)
    return Scales(tuple(offsets) if any(offsets) else ())
