"""The matrix exponential with the integrals that go with it, for many matrices at once.

Over unit time, from zero:

    F' = A F + A,      c' = A c + b,      d' = c,      Q' = A Q + Q A^T + D

So `F = exp(A) - I`, which keeps the digits of a slow coordinate beside a fast one, `c = phi_1(A) b` and
`d = phi_2(A) b`. Taylor's series gives them for a short step, which is then doubled (Moler and Van Loan, 2003).
"""

import math
from typing import NamedTuple

from torch import Tensor

TERMS, TAYLOR_REACH = 8, 1 / 8  # Taylor's series, on a step with |A| h at most this, errs by less than 1e-10


class Integrals(NamedTuple):
    """`F`, `c`, `Q` and, if it was asked for, `d`."""

    change: Tensor
    offset: Tensor
    noise: Tensor
    ramp: Tensor | None


def integrals(slope: Tensor, offset: Tensor, noise: Tensor, with_ramp: bool = False) -> Integrals:
    """For `A` and `D` `(..., dim, dim)` and `b` `(..., dim, any)`. Each `A` counts its own doublings."""
    norms = slope.abs().sum(-1).amax(-1).nan_to_num(0.0, 0.0)
    doublings = (norms / TAYLOR_REACH).log2().ceil().clamp(min=0)[..., None, None]
    slope, offset, noise = terms = tuple(part * 2**-doublings for part in (slope, offset, noise))
    change, ramp = slope, offset / 2 if with_ramp else None  # the second is `d` over the length of the step
    for k in range(2, TERMS + 1) if slope.any() else ():
        spread = slope @ terms[2]
        terms = slope @ terms[0] / k, slope @ terms[1] / k, (spread + spread.mT) / k
        change, offset, noise = change + terms[0], offset + terms[1], noise + terms[2]
        ramp = None if ramp is None else ramp + terms[1] / (k + 1)
    for done in range(math.ceil(doublings.max())):
        moved, is_short = noise + change @ noise, doublings > done
        ramp = None if ramp is None else (ramp + (change @ ramp + offset) / 2).where(is_short, ramp)
        noise = (noise + moved + moved @ change.mT).where(is_short, noise)
        offset = (2 * offset + change @ offset).where(is_short, offset)
        change = (2 * change + change @ change).where(is_short, change)
    return Integrals(change, offset, noise, ramp)
