"""The log-normal prior."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.labels import labels_of
from hjsampler.model.priors.base import DrawnAnywhere, Prior
from hjsampler.model.priors.gaussian import Gaussian
from hjsampler.numerics import torch_defaults


class LogNormal(DrawnAnywhere):
    """Independent coordinates whose logarithms have the given `mean` `(dim,)` and `std`.

        log Y_i ~ N(mean_i, std_i^2)

    One `std` may serve all coordinates.
    """

    has_density = True

    @torch_defaults()
    def __init__(self, mean: Any, std: Any) -> None:
        self.labels = labels_of(mean, std)
        self.mean = checks.shaped(mean, "mean", None, names=self.labels)
        self.dim = len(self.mean)
        self.std = checks.per_coordinate(std, "std", self.dim, self.labels)
        if (self.std <= 0).any() or (self.mean.abs() + 6 * self.std > 300).any():
            raise InputError("A log-normal prior takes the mean and a positive std of the logarithm, not of the value.")
        self._logarithm = Gaussian(self.mean, self.std)

    def _draw(self, n: int, device: torch.device) -> Tensor:
        return self._logarithm._draw(n, device).exp()

    def log_prob(self, y: Tensor) -> Tensor:
        logarithm = torch.where(y > 0, y, 1.0).log()
        return torch.where(self.in_support(y), self._logarithm.log_prob(logarithm) - logarithm.sum(-1), -torch.inf)

    def in_support(self, y: Tensor) -> Tensor:
        return (y > 0).all(-1)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        mean = (self.mean + self.std**2 / 2).exp()
        return mean, torch.diag(mean**2 * torch.expm1(self.std**2))

    def marginal(self, coordinates: list[int]) -> Prior:
        return LogNormal(self.mean[coordinates], self.std[coordinates])

    def spec(self) -> dict[str, Any]:
        return {"kind": "lognormal", "mean": self.mean, "std": self.std}
