"""Uniform priors on boxes."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.labels import labels_of
from hjsampler.model.priors.base import DrawnAnywhere, Prior, checked_weights, mixture_moments, pick_components
from hjsampler.numerics import torch_defaults


class UniformMixture(DrawnAnywhere):
    """`sum_k weights[k] U[lows[k], highs[k])`, with `lows` and `highs` of shape `(k, dim)`."""

    has_density = True

    @torch_defaults()
    def __init__(self, weights: Any, lows: Any, highs: Any) -> None:
        self.labels = labels_of(lows, highs)
        self.lows = checks.shaped(lows, "lows", None, None, names=self.labels)
        count, self.dim = self.lows.shape
        self.highs = checks.shaped(highs, "highs", count, self.dim, names=self.labels)
        self.weights = checked_weights(weights, count)
        self.widths = self.highs - self.lows
        if (self.widths <= 0).any():
            box, i = (self.widths <= 0).nonzero()[0].tolist()
            raise InputError(f"Box {box} of the prior is empty in coordinate {i}: high must exceed low.")

    def _draw(self, n: int, device: torch.device) -> Tensor:
        picked = pick_components(self.weights.to(device), n)
        shares = torch.rand(n, self.dim, dtype=torch.float64, device=device)
        return self.lows.to(device)[picked] + self.widths.to(device)[picked] * shares

    def log_prob(self, y: Tensor) -> Tensor:
        inside = ((y[:, None] >= self.lows) & (y[:, None] <= self.highs)).all(-1)
        return torch.where(inside, self.weights.log() - self.widths.log().sum(-1), -torch.inf).logsumexp(-1)

    def in_support(self, y: Tensor) -> Tensor:
        return self.log_prob(y).isfinite()

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        return mixture_moments(self.weights, self.lows + self.widths / 2, torch.diag_embed(self.widths**2 / 12))

    def marginal(self, coordinates: list[int]) -> Prior:
        return UniformMixture(self.weights, self.lows[:, coordinates], self.highs[:, coordinates])

    def spec(self) -> dict[str, Any]:
        return {"kind": "uniform_mixture", "weights": self.weights, "lows": self.lows, "highs": self.highs}


class Uniform(UniformMixture):
    """Uniform on one box, with `low` and `high` of shape `(dim,)`."""

    @torch_defaults()
    def __init__(self, low: Any, high: Any) -> None:
        labels = labels_of(low, high)
        low = checks.shaped(low, "low", None, names=labels)
        super().__init__([1.0], low[None], checks.shaped(high, "high", len(low), names=labels)[None])
        self.labels = labels
