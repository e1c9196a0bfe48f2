"""The drift and the noise of an SDE at one time, as time steppers take them."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Coefficients:
    """`dY = drift(Y) dt + noise dW`, frozen at one time.

    Attributes:
        drift: Maps states `(batch, dim)` to `(batch, dim)`.
        noise: A diagonal `(dim,)`, a matrix `(dim, m)`, or a map from states to `(batch, dim, m)`.
        noise_dim: The number `m` of Brownian motions.
    """

    drift: Field
    noise: Tensor | Field
    noise_dim: int

    def noise_at(self, y: Tensor) -> Tensor:
        return self.noise if isinstance(self.noise, Tensor) else self.noise(y)


Dynamics = Callable[[float], Coefficients]
