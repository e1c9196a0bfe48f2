"""The evidence from draws of the posterior, by bridge sampling (Meng and Wong, 1996).

With `l = target / proposal` at as many draws of the posterior as of the proposal, the evidence `Z` solves

    sum over the proposal's draws of l / (l + Z) = sum over the posterior's draws of Z / (l + Z).

Each term is bounded, so it holds where importance weights would be far too uneven.
"""

import math

import torch
from torch import Tensor

BISECTIONS = 60  # of the range of the log ratios, to their rounding


def bridged(at_posterior: Tensor, at_proposal: Tensor) -> tuple[float, float]:
    """The log evidence and its standard error.

    Args:
        at_posterior: `log l` at draws `(sweep, chain)` of independent chains.
        at_proposal: `log l` at as many independent draws of the proposal.
    """
    both = torch.cat([at_posterior.flatten(), at_proposal])
    low, high = (float(each) for each in both[both.isfinite()].aminmax())
    low -= math.log(len(both))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        forward, backward = (at_proposal - middle).sigmoid(), (middle - at_posterior).sigmoid().mean(0)
        low, high = (middle, high) if forward.mean() > backward.mean() else (low, middle)
    return middle, math.sqrt(sum(float(each.var() / each.mean().square()) / len(each) for each in (forward, backward)))
