"""Random fields as series with random coefficients."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.labels import labels_of
from hjsampler.model.priors.base import Prior
from hjsampler.model.priors.foreign import as_prior
from hjsampler.numerics import torch_defaults


class RandomSeries(Prior):
    """`sum_j xi_j basis[j]`, with `basis` `(terms, dim)` and `xi` drawn from the prior `coefficients`."""

    @torch_defaults()
    def __init__(self, basis: Any, coefficients: Any) -> None:
        self.coefficients = as_prior(coefficients)
        self.labels = labels_of(basis)
        self.basis = checks.shaped(
            basis, "basis", self.coefficients.dim, None, names=self.labels, rows=self.coefficients.labels
        )
        self.dim = self.basis.shape[1]

    @classmethod
    @torch_defaults()
    def sines(cls, points: int, coefficients: Any, scale: float = 1.0) -> "RandomSeries":
        """`scale * sum_j xi_j sin(j pi x)` at even `points` of [0, 1], ends included."""
        coefficients = as_prior(coefficients)
        x = torch.linspace(0, 1, checks.integer(points, "points", 3, checks.MAX_DIM), dtype=torch.float64)
        basis = torch.sin(torch.pi * torch.arange(1, coefficients.dim + 1, dtype=torch.float64)[:, None] * x)
        basis[:, -1] = 0  # sin(j pi) is not quite 0 in floating point
        return cls(checks.positive(scale, "scale") * basis, coefficients)

    @torch_defaults()
    def sample(self, n: int) -> Tensor:
        return self.coefficients.sample(n) @ self.basis

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.coefficients.moments
        return mean @ self.basis, self.basis.T @ covariance @ self.basis

    def marginal(self, coordinates: list[int]) -> Prior:
        return RandomSeries(self.basis[:, coordinates], self.coefficients)

    def split(self) -> tuple[Prior, Prior]:
        first, second = self.coefficients.split()
        return RandomSeries(self.basis, first), RandomSeries(self.basis, second)

    def spec(self) -> dict[str, Any] | None:
        coefficients = self.coefficients.spec()
        return coefficients and {"kind": "series", "basis": self.basis, "coefficients": coefficients}
