"""The drift and the noise of an SDE at one time, as time steppers take them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Coefficients:
    """`dY = drift(Y) dt + noise dW`, frozen at one time.

    Attributes:
        drift: Maps states `(batch, dim)` to `(batch, dim)`.
        noise: A diagonal `(dim,)`, a matrix `(dim, m)`, or a map from states to `(batch, dim, m)`.
        noise_dim: The number `m` of Brownian motions.
        diagonal: Maps states to the diagonal `(batch, dim)` of `noise`, if it has no other entries and each depends
            on its own coordinate alone. Steppers then never form the matrix.
        additive: Whether `noise` is a map that ignores the states, as it is where each model of a batch has its own.
    """

    drift: Field
    noise: Tensor | Field
    noise_dim: int
    diagonal: Field | None = field(default=None, kw_only=True)
    additive: bool = field(default=False, kw_only=True)

    def noise_at(self, y: Tensor) -> Tensor:
        return self.noise if isinstance(self.noise, Tensor) else self.noise(y)

    def packed_noise(self, y: Tensor) -> Tensor:
        """`noise_at` for `add_noise`, which also takes each state's diagonal as `(batch, dim, 1)`."""
        return self.diagonal(y)[..., None] if self.diagonal else self.noise_at(y)

    def variances(self, y: Tensor) -> Tensor:
        """What the noise adds to the variance of each coordinate in unit time. It broadcasts against `y`."""
        squares = self.packed_noise(y).square()
        return squares if squares.ndim == 1 else squares.sum(-1)


Dynamics = Callable[[float], Coefficients]
