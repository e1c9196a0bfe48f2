"""Gaussian priors and their mixtures."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.labels import labels_of
from hjsampler.model.priors.base import DrawnAnywhere, Prior, checked_weights, mixture_moments, pick_components
from hjsampler.numerics import (
    correlation_spectrum,
    is_singular,
    normal_log_density,
    root,
    standard_normal,
    torch_defaults,
)


def _checked_covariances(covariances: Tensor) -> Tensor:
    """Refuses what is not a covariance, allowing for float32 rounding."""
    symmetric = (covariances + covariances.mT) / 2
    std, values, _ = correlation_spectrum(symmetric)
    for k, covariance in enumerate(covariances):
        bound = std[k, :, None] * std[k]
        if values[k, 0] < -1e-6 * len(covariance) or (symmetric[k].abs() > bound * (1 + 1e-5)).any():
            lowest = torch.linalg.eigvalsh(symmetric[k])[0]
            raise InputError(
                f"The covariance of component {k} is not positive semi-definite: it has the eigenvalue {lowest:.3g}."
            )
        if ((covariance - covariance.T).abs() > 1e-5 * bound).any():
            raise InputError(f"The covariance of component {k} is not symmetric.")
    if (values < 0).any():
        factor = root(symmetric)
        return torch.where((values[:, :1, None] < -1e-14), factor @ factor.mT, symmetric)
    return symmetric


class GaussianMixture(DrawnAnywhere):
    """`sum_k weights[k] N(means[k], covariances[k])`.

    Args:
        weights: Shape `(k,)`; they are normalised.
        means: Shape `(k, dim)`.
        covariances: Shape `(k, dim, dim)`, positive semi-definite. Zero gives a known start.
            In one dimension, `means` and `covariances` may both be flat.
    """

    @torch_defaults()
    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        self.labels = labels = labels_of(means, covariances)
        means, flat = checks.array(means, "means", names=labels), checks.array(covariances, "covariances", names=labels)
        if means.ndim == 1 and flat.shape == means.shape:
            means, covariances, self.labels = means[:, None], flat[:, None, None], None
        self.means = checks.shaped(means, "means", None, None)
        count, self.dim = self.means.shape
        self.weights = checked_weights(weights, count)
        covariances = checks.shaped(covariances, "covariances", count, self.dim, self.dim, names=labels, rows=labels)
        self.covariances = _checked_covariances(covariances)
        self._factors = root(self.covariances)
        self.has_density = not is_singular(self.covariances)

    def _draw(self, n: int, device: torch.device) -> Tensor:
        return sample_mixture(self.weights.to(device), self.means.to(device), self._factors.to(device), n)

    def log_prob(self, y: Tensor) -> Tensor:
        if not self.has_density:
            raise InputError("A Gaussian prior with a singular covariance has no density.")
        each = normal_log_density(y - self.means[:, None], self.covariances)
        return (each + self.weights.log()[:, None]).logsumexp(0)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        return mixture_moments(self.weights, self.means, self.covariances)

    def marginal(self, coordinates: list[int]) -> Prior:
        covariances = self.covariances[:, coordinates][:, :, coordinates]
        return GaussianMixture(self.weights, self.means[:, coordinates], covariances)

    def spec(self) -> dict[str, Any]:
        parts = {"weights": self.weights, "means": self.means, "covariances": self.covariances}
        return {"kind": "gaussian_mixture", **parts}


class Gaussian(GaussianMixture):
    """A Gaussian, given `mean` `(dim,)` and either `std` (one number, or `(dim,)`) or `covariance`.

    With `std`, no matrix is formed until a method asks for one.
    """

    @torch_defaults()
    def __init__(self, mean: Any, std: Any = None, covariance: Any = None) -> None:
        labels = labels_of(mean, std, covariance)
        mean = checks.shaped(mean, "mean", None, names=labels)
        if (std is None) == (covariance is None):
            raise InputError("A Gaussian prior needs exactly one of std and covariance.")
        self._std = None if std is None else checks.per_coordinate(std, "std", len(mean), labels)
        if self._std is None:
            covariance = checks.shaped(covariance, "covariance", len(mean), len(mean), names=labels, rows=labels)
            super().__init__([1.0], mean[None], covariance[None])
        elif (self._std < 0).any():
            raise InputError(f"std must not be negative, but is {self._std.tolist()}.")
        else:
            self.weights, self.means, self.dim = checked_weights(None, 1), mean[None], len(mean)
            self.has_density = bool(checks.array(self._std.square(), "The square of std").all())
        self.labels = labels

    @cached_property
    def covariances(self) -> Tensor:  # type: ignore[override]
        assert self._std is not None
        return self._std.square().diag()[None]

    def _draw(self, n: int, device: torch.device) -> Tensor:
        if self._std is None:
            return super()._draw(n, device)
        normal = standard_normal(self.dim, n, device=device)
        return torch.addcmul(self.means.T.to(device), self._std[:, None].to(device), normal).T.contiguous()

    def spec(self) -> dict[str, Any]:
        return super().spec() if self._std is None else {"kind": "gaussian", "mean": self.means[0], "std": self._std}


def sample_mixture(weights: Tensor, means: Tensor, factors: Tensor, n: int) -> Tensor:
    """Draws `(n, dim)`, given a root of each component's covariance."""
    normal = standard_normal(means.shape[1], n, device=means.device)
    if len(means) == 1:
        return torch.addmm(means.T, factors[0], normal).T.contiguous()
    picked, draws = pick_components(weights, n), torch.zeros_like(normal)
    for k, factor in enumerate(factors):
        draws = torch.where(picked == k, torch.addmm(means[k, :, None], factor, normal), draws)
    return draws.T.contiguous()
