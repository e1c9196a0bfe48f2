"""Coordinates in which a ridge among rates stays straight up to the ends of their priors.

Data often fix only a product of powers of some rates. That is a plane in their logarithms, which the logit of a bounded
prior bends where one of them nears its end. So moves are proposed in `v = log(value)`, and refused outside the prior.
"""

import math

import torch
from torch import Tensor

from hjsampler.fitting.unknowns import Unknowns


class Straight:
    """Maps `u` `(..., size)` to `v`, which differs for the parameters that lie between two positive ends."""

    def __init__(self, unknowns: Unknowns) -> None:
        ends = [
            [float(torch.as_tensor(getattr(prior.support, end, math.inf)).flatten()[0]) for end in _ENDS]
            for prior in unknowns.priors.values()
        ]
        self.places = [k for k, (low, high) in enumerate(ends) if 0 < low < high < math.inf]
        self.low, self.high = torch.tensor([ends[k] for k in self.places], dtype=torch.float64).view(-1, 2).T

    def of(self, u: Tensor) -> Tensor:
        v = u.clone()
        v[..., self.places] = (self.low + (self.high - self.low) * u[..., self.places].sigmoid()).log()
        return v

    def back(self, v: Tensor) -> Tensor:
        """`u`, which is not finite outside the prior."""
        u, value = v.clone(), v[..., self.places].exp()
        u[..., self.places] = ((value - self.low) / (self.high - value)).log()
        return u

    def log_stretch(self, u: Tensor) -> Tensor:
        """`log |du / dv|`, `(...)`, which turns a density of `u` into one of `v`."""
        own = u[..., self.places]
        slopes = (self.high - self.low) * own.sigmoid() * (-own).sigmoid()
        return (self.of(u)[..., self.places] - slopes.log()).sum(-1)


_ENDS = ("lower_bound", "upper_bound")
