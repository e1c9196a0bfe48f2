"""A prior known only through draws."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.labels import labels_of
from hjsampler.model.priors.base import DrawnAnywhere, Prior
from hjsampler.numerics import (
    RANK_TOLERANCE,
    correlation_spectrum,
    mean_and_covariance,
    root,
    seeded,
    standard_normal,
    torch_defaults,
)

MIN_DRAWS = 20  # fewer give no usable bandwidth
HELD_OUT = 0.1  # the share of the draws that validates a network, and does not train it


class Draws(DrawnAnywhere):
    """The law behind `draws` `(n, dim)`, smoothed so that a network cannot memorise them.

    A new draw is `mean + sqrt(1 - h^2) (x - mean) + h noise`, for a given draw `x` and noise with the draws'
    covariance, which keeps both moments. A coordinate with no negative draw is reflected at 0.

    Args:
        bandwidth: `h`, from 0 (no smoothing) to 1 (a Gaussian). By default, what best predicts held-out draws.
    """

    @torch_defaults()
    def __init__(self, draws: Any, bandwidth: float | None = None) -> None:
        self.labels = labels_of(draws) if getattr(draws, "ndim", 2) > 1 else None
        draws = checks.array(draws, "prior draws", names=self.labels)
        self.draws = checks.shaped(draws[:, None] if draws.ndim == 1 else draws, "prior draws", None, None)
        count, self.dim = self.draws.shape
        if bandwidth is None and count < MIN_DRAWS:
            raise InputError(
                f"A prior needs at least {MIN_DRAWS} draws, one a row, but the array has shape ({count}, {self.dim})."
            )
        self._mean, self._covariance = mean_and_covariance(self.draws)
        self._factor = root(self._covariance)
        self._positive = (self.draws >= 0).all(0)
        self.bandwidth = self._best_bandwidth() if bandwidth is None else checks.number(bandwidth, "bandwidth")
        if not 0 <= self.bandwidth <= 1:
            raise InputError(f"bandwidth must be from 0 to 1, but is {self.bandwidth:g}.")

    def _draw(self, n: int, device: torch.device) -> Tensor:
        picked = self.draws.to(device)[torch.randint(len(self.draws), (n,), device=device)]
        if self.bandwidth == 0:
            return picked
        mean, factor, positive = (x.to(device) for x in (self._mean, self._factor, self._positive))
        noise = self.bandwidth * standard_normal(n, self.dim, device=device) @ factor.T
        smoothed = mean + math.sqrt(1 - self.bandwidth**2) * (picked - mean) + noise
        return torch.where(positive, smoothed.abs(), smoothed)

    def marginal(self, coordinates: list[int]) -> Prior:
        return Draws(self.draws[:, coordinates], self.bandwidth)

    def split(self) -> tuple[Prior, Prior]:
        if len(self.draws) < MIN_DRAWS:
            return self, self
        held_out, kept = self._parts
        return Draws(kept, self.bandwidth), Draws(held_out, 0.0)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        with seeded(0):
            shuffled = self.draws[torch.randperm(len(self.draws))]
        count = min(math.ceil(HELD_OUT * len(shuffled)), 20_000)
        return shuffled[:count], shuffled[count:]

    def _best_bandwidth(self) -> float:
        """The leave-one-out likelihood on at most 3000 distinct draws, carried to all by the usual rate."""
        subset = torch.cat(self._parts)[:3000].unique(dim=0)
        std, values, vectors = correlation_spectrum(self._covariance)
        spread = values > RANK_TOLERANCE
        if len(subset) < MIN_DRAWS or bool(
            (subset == subset.round()).all() and len(subset) < 0.5 * min(len(self.draws), 3000)
        ):
            return 0.0  # a discrete law
        u = (subset - self._mean) / torch.where(std > 0, std, 1.0) @ (vectors[:, spread] * values[spread].rsqrt())
        u = u.float()
        rank, products, squares = u.shape[1], u[:1000] @ u.T, u.square().sum(1)

        def likelihood(h: float) -> float:
            shrink = math.sqrt(1 - h * h)
            logits = (2 * shrink * products - squares[:1000, None] - shrink**2 * squares) / (2 * h * h)
            each = logits.fill_diagonal_(-torch.inf).logsumexp(1) - rank * math.log(h)
            # A few isolated draws in the tails would otherwise set the width for all.
            return float(each.clamp(min=each.quantile(0.02)).mean())

        best = max((0.75**k for k in range(20)), key=likelihood)
        return best * min(1.0, 3000 / len(self.draws)) ** (1 / (rank + 4))

    def spec(self) -> dict[str, Any]:
        return {"kind": "samples", "draws": self.draws, "bandwidth": self.bandwidth}
