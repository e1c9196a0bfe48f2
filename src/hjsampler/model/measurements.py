"""What was measured at one time, as a function of the state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler.formulas.expressions import Values
from hjsampler.model.likelihoods import Likelihood


class Measurement(ABC):
    """The likelihood of measured values. A row of a time series is one, and so is a noisy `y_obs`."""

    @abstractmethod
    def log_likelihood(self, y: Tensor) -> Tensor:
        """Shape `(batch,)` at states `(batch, dim)`; minus infinity where a state cannot give these values."""

    def gradient(self, y: Tensor) -> Tensor:
        """The gradient `(batch, dim)` of `log_likelihood`."""
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            total = self.log_likelihood(y).sum()
            slope = torch.autograd.grad(total, y)[0] if total.requires_grad else torch.zeros_like(y)
        return slope.nan_to_num(0.0, 0.0, 0.0)

    @property
    def linear(self) -> "LinearMeasurement | None":
        """Its linear Gaussian form, which exact methods ask for; None if it has none."""
        return None


@dataclass(frozen=True)
class LinearMeasurement(Measurement):
    """`value = matrix @ Y + std * noise`, with `matrix` `(p, dim)`, and `value` and `std` `(p,)`."""

    matrix: Tensor
    value: Tensor
    std: Tensor

    @property
    def linear(self) -> "LinearMeasurement":
        return self

    def noisy_part(self) -> "LinearMeasurement":
        """Without the rows that are exact."""
        noisy = self.std > 0
        return LinearMeasurement(self.matrix[noisy], self.value[noisy], self.std[noisy])

    def log_likelihood(self, y: Tensor) -> Tensor:
        """Shape `(batch,)` at states `(batch, dim)`. Needs `std > 0`."""
        residual = (self.value.to(y) - y @ self.matrix.T.to(y)) / self.std.to(y)
        constant = float(self.std.log().sum()) + len(self.std) * math.log(2 * math.pi) / 2
        return -0.5 * residual.square().sum(-1) - constant

    def gradient(self, y: Tensor) -> Tensor:
        """The gradient of `log_likelihood`."""
        matrix = self.matrix.to(y)
        return (self.value.to(y) - y @ matrix.T) / self.std.to(y).square() @ matrix


@dataclass(frozen=True)
class GeneralMeasurement(Measurement):
    """The rows of a table that share the time `t`, each with its `measured` `(p,)` and its values."""

    likelihood: Likelihood
    t: float
    rows: Sequence[tuple[Tensor, Values]]

    def log_likelihood(self, y: Tensor) -> Tensor:
        """In float64 whatever the states are: that of a large count is a small difference of huge terms."""
        y = y.double()
        each = [self.likelihood.log_prob(measured.to(y), y, self.t, values) for measured, values in self.rows]
        return sum(each[1:], each[0])


@dataclass(frozen=True)
class LinearData:
    """A series with `values[k] = matrix[k] @ Y(times[k]) + noise_std[k] * noise`.

    Attributes:
        times: Shape `(K,)`, ascending; a time may repeat.
        values, noise_std: Shape `(K, p)`, with NaN in `values` where nothing was measured.
        matrix: Shape `(K, p, dim)`.
    """

    times: Tensor
    values: Tensor
    noise_std: Tensor
    matrix: Tensor

    def measurement(self, rows: list[int]) -> LinearMeasurement:
        """The measured cells of consecutive `rows`."""
        part = slice(rows[0], rows[-1] + 1)
        seen = ~self.values[part].isnan()
        return LinearMeasurement(self.matrix[part][seen], self.values[part][seen], self.noise_std[part][seen])
