"""What every prior offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.labels import Labels
from hjsampler.numerics import mean_and_covariance, seeded, torch_defaults
from hjsampler.pickling import Versioned


class Prior(Versioned, ABC):
    """A law on R^dim. Tensors in and out are float64, on the CPU.

    Attributes:
        has_density: Whether `log_prob` works.
        labels: What the arguments call the coordinates, if they came with labels.
    """

    dim: int
    has_density = False
    labels: Labels | None = None
    folded: tuple[Any, ...] = ()  # the formulas that its numbers came from

    @abstractmethod
    def sample(self, n: int) -> Tensor:
        """Draws `(n, dim)` from torch's global generator."""

    def sample_on(self, n: int, like: Tensor) -> Tensor:
        """`sample`, with the dtype and device of `like`. A prior that can do so draws there."""
        return self.sample(n).to(like)

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density `(batch,)` at `(batch, dim)`; minus infinity outside the support."""
        raise InputError(f"A {type(self).__name__} prior has no density.")

    def in_support(self, y: Tensor) -> Tensor | None:
        """A mask `(batch,)`, or None when the support is not known to be bounded."""
        return None

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean `(dim,)` and the covariance `(dim, dim)`; by default from seeded draws."""
        with seeded(0):
            return mean_and_covariance(self.sample(min(1_000_000, 20_000_000 // self.dim)))

    def marginal(self, coordinates: list[int]) -> "Prior":
        """The law of these coordinates, in this order. Only a prior with `labels` is asked for it."""
        raise InputError(f"A {type(self).__name__} prior cannot be reordered. Give it in the order of names.")

    def split(self) -> tuple["Prior", "Prior"]:
        """Priors to train on and to validate on. They differ only where the draws are few."""
        return self, self

    def spec(self) -> dict[str, Any] | None:
        """The `prior` section of a problem file, or None when the prior holds Python code."""
        return None


class DrawnAnywhere(Prior):
    """A prior that draws on the device where its draws are wanted."""

    @abstractmethod
    def _draw(self, n: int, device: torch.device) -> Tensor: ...

    @torch_defaults()
    def sample(self, n: int) -> Tensor:
        return self._draw(n, torch.device("cpu"))

    def sample_on(self, n: int, like: Tensor) -> Tensor:
        replaced = type(self).sample is not DrawnAnywhere.sample  # by a user's subclass
        return (self.sample(n) if replaced else self._draw(n, like.device)).to(like)


def checked_weights(weights: Any, count: int) -> Tensor:
    """Weights `(count,)` that sum to 1; equal ones for None."""
    weights = checks.shaped(torch.ones(count) if weights is None else weights, "weights", count)
    if (weights < 0).any() or weights.sum() == 0:
        raise InputError(f"weights must not be negative nor all zero, but are {weights.tolist()}.")
    return weights / weights.sum()


def pick_components(weights: Tensor, n: int) -> Tensor:
    cumulative = weights.cumsum(0)
    return torch.searchsorted(
        cumulative / cumulative[-1], torch.rand(n, dtype=torch.float64, device=weights.device), right=True
    )


def mixture_moments(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    shifts = means - means[0]
    shift = weights @ shifts
    centred = shifts - shift
    return means[0] + shift, (weights[:, None, None] * covariances).sum(0) + centred.T * weights @ centred
