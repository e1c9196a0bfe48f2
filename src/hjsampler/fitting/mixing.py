"""How well the chains have mixed.

There are many short chains, so the variance of their means says directly what one chain is worth:

    effective size = chains * variance of all draws / variance of the chains' means.

Chains that stay in different modes are worth one draw each. A drift that all share shows between their two halves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

GROUPS = 4  # of chains, for the nested R-hat (Margossian and others, 2024). A .nc file has as many chains.
# A drift counts if it is this many sds, and this many of its standard errors, which chance gives once in 3,000.
LEAST_DRIFT, DRIFT_ERRORS = 0.1, 4.0


class Mixing(NamedTuple):
    """For each quantity: its effective size, its R-hat, and how many sds it drifts, or 0 if chance explains that."""

    sizes: Tensor
    r_hat: Tensor
    drift: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> "Mixing":
        """From `draws` `(sweep, chain, ...)`. A quantity that never changes is as good as can be."""
        sweeps, count = draws.shape[:2]
        draws = draws - draws[0, 0]
        means = draws.mean(0)
        variance = (draws - means.mean(0)).square().mean((0, 1))

        def spread(values: Tensor) -> Tensor:
            return (values - values.mean(0)).square().sum(0) / (len(values) - 1)

        sizes = (count * variance / spread(means)).nan_to_num(math.inf).clamp(max=sweeps * count)
        between = spread(torch.stack([group.mean(0) for group in means.chunk(GROUPS)]))
        changes = draws[sweeps // 2 :].mean(0) - draws[: sweeps // 2].mean(0)
        drift = changes.mean(0).abs()
        is_real = (drift > DRIFT_ERRORS * (spread(changes) / count).sqrt()) & (drift > LEAST_DRIFT * variance.sqrt())
        return cls(sizes, (1 + between / variance).sqrt().nan_to_num(1.0), (drift / variance.sqrt()).where(is_real, 0))
