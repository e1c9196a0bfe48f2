"""Coordinates in which draws look more Gaussian, and from which no point maps outside the bounds."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

# The powers to choose from (Box and Cox, 1964). A half suits counts, and 0, the logarithm, what spans decades.
POWERS = (1.0, 0.5, 0.25, 0.0)
# What another power than 1 must gain, in log likelihood a draw. Less is not worth bending a linear relation for.
MIN_GAIN = 0.05


@dataclass(frozen=True)
class Chart:
    """`u = (g(side * (x - wall)) - mean) / scale` in each column, with `g` a power or the logarithm.

    A column with the power 1 is only standardised, and a constant one has the scale 0. All fields are `(columns,)`.
    """

    wall: Tensor
    side: Tensor
    power: Tensor
    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, x: Tensor, weights: Tensor, limits: tuple[Tensor, Tensor] | None) -> "Chart":
        """The chart for draws `(n, columns)` with normalised `weights`, inside `limits` (low and high)."""
        zero = x.new_zeros(x.shape[1])
        wall, side, power = zero, zero + 1, zero + 1
        if limits is not None:
            middle = weights @ x
            side = torch.where(limits[1] - middle < middle - limits[0], -1.0, 1.0).to(x)
            wall = torch.where(side > 0, *limits)
            distance = side * (x - wall)
            # The Box-Cox log likelihood, which is NaN or infinite for a column that touches its wall or has none.
            log_distance = distance.clamp(min=0).log()
            gains = torch.stack(
                [
                    (p - 1) * (weights @ log_distance) - _spread(distance**p / p if p else log_distance, weights).log()
                    for p in POWERS
                ]
            )
            gains = (gains - gains[0] - MIN_GAIN).nan_to_num(-1.0, -1.0, -1.0)
            power = torch.where(gains.amax(0) > 0, x.new_tensor(POWERS)[gains.argmax(0)], 1.0)
            wall, side = wall.where(power != 1, 0.0), side.where(power != 1, 1.0)
        bent = cls(wall, side, power, zero, zero + 1).to_chart(x)
        mean, scale = bent[0] + weights @ (bent - bent[0]), _spread(bent, weights)
        return cls(wall, side, power, mean, scale.where(scale > 1e-13 * mean.abs(), 0.0))

    @cached_property
    def is_affine(self) -> bool:
        return bool((self.power == 1).all())

    def first(self, columns: int) -> "Chart":
        return Chart(*(getattr(self, part.name)[:columns] for part in fields(self)))

    def _distance(self, x: Tensor) -> Tensor:
        return (self.side * (x - self.wall)).where(self.power != 1, 1.0).clamp(min=1e-300)

    def to_chart(self, x: Tensor) -> Tensor:
        if not self.is_affine:
            distance = self._distance(x)
            x = x.where(self.power == 1, torch.where(self.power == 0, distance.log(), distance**self.power))
        return (x - self.mean) * self.scale.reciprocal().nan_to_num(posinf=0.0)

    def to_state(self, u: Tensor) -> Tensor:
        """What would fall beyond a wall is mirrored in it."""
        x = torch.addcmul(self.mean, u, self.scale)
        if self.is_affine:
            return x
        distance = torch.where(self.power == 0, x.exp(), x.abs() ** (1 / self.power))
        return x.where(self.power == 1, self.wall + self.side * distance)

    def score_of_states(self, x: Tensor, score: Tensor) -> Tensor:
        """The score at states `x`, from that of their chart coordinates, by the change of variables."""
        score = score * self.scale.reciprocal().nan_to_num(posinf=0.0)
        if self.is_affine:
            return score
        distance = self._distance(x)
        slope = self.power.where(self.power > 0, 1.0) * distance ** (self.power - 1)
        return self.side * (score * slope + (self.power - 1) / distance)


def _spread(x: Tensor, weights: Tensor) -> Tensor:
    shifted = x - x[0]
    return (weights @ (shifted - weights @ shifted).square()).sqrt()
