"""Exact Gaussian transitions of linear SDEs, which solve the Riccati equations in covariance form.

m' = A m + beta,    C' = A C + C A^T + eps D
"""

import bisect
import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.model.linear import LinearSDE
from hjsampler.numerics import root, standard_normal

TOLERANCE = 1e-8
MAX_PIECES = 20_000


@dataclass(frozen=True)
class Transition:
    """`Y_t | Y_s ~ N(matrix @ Y_s + offset, covariance)`."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor

    def push(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments at `t` from moments `(..., dim)` and `(..., dim, dim)` at `s`."""
        pushed = self.matrix @ covariance @ self.matrix.T + self.covariance
        return mean @ self.matrix.T + self.offset, (pushed + pushed.mT) / 2

    def then(self, later: "Transition") -> "Transition":
        return Transition(later.matrix @ self.matrix, *later.push(self.offset, self.covariance))

    def sample(self, y: Tensor) -> Tensor:
        return y @ self.matrix.T + self.offset + standard_normal(*y.shape) @ root(self.covariance).T


def transition(process: LinearSDE, s: float, t: float) -> Transition:
    """The transition from time `s` to time `t >= s`."""
    return Flow(process, s, t).at(t)


class Flow:
    """The transitions from a fixed time `start` to any time up to `end`."""

    def __init__(self, process: LinearSDE, start: float, end: float) -> None:
        self.process = process
        self.knots = [start]
        self.transitions: list[Transition] = []  # from `start` to each later knot
        if not process.constant and end > start:
            # Uneven pieces, so that a periodic coefficient cannot look constant.
            edges = [start + (end - start) * share for share in (0, 0.13, 0.31, 0.52, 0.77)]
            for low, high in pairwise([*edges, end]):
                self._refine(low, high, depth=0)

    def at(self, t: float) -> Transition:
        index = max(bisect.bisect_right(self.knots, t) - 1, 0)
        result = self._piece(self.knots[index], t)
        if index:
            result = self.transitions[index - 1].then(result)
        if not math.isfinite(result.matrix.sum() + result.covariance.sum()):
            raise DivergenceError(f"All paths diverged: the linear process overflows by t = {t:g}. Shorten t_span.")
        return result

    def _piece(self, s: float, t: float) -> Transition:
        return _closed_form(self.process, t - s) if self.process.decoupled else _magnus(self.process, s, t)

    def _refine(self, s: float, t: float, depth: int) -> None:
        middle = (s + t) / 2
        whole, halves = self._piece(s, t), self._piece(s, middle).then(self._piece(middle, t))
        total = self.transitions[-1].then(halves) if self.transitions else halves
        std = total.covariance.diagonal().clamp(min=0).sqrt()
        errors = [
            ((whole.matrix - halves.matrix).abs(), halves.matrix.abs() + 1),
            ((whole.offset - halves.offset).abs(), total.offset.abs() + std),
            ((whole.covariance - halves.covariance).abs(), std[:, None] * std),
        ]
        if depth < 24 and not all((error <= TOLERANCE * size).all() for error, size in errors):
            self._refine(s, middle, depth + 1)
            self._refine(middle, t, depth + 1)
            return
        if len(self.knots) > MAX_PIECES:
            raise InputError(f"A, beta or sigma varies too fast near t = {t:g}: over {MAX_PIECES:,} steps are needed.")
        self.knots.append(t)
        self.transitions.append(total)


def _closed_form(process: LinearSDE, h: float) -> Transition:
    """For a constant diagonal `A`, each entry is an integral of one exponential."""

    def integral(rate: Tensor) -> Tensor:
        return torch.where(rate == 0, h, torch.expm1(rate * h) / rate)

    rates, sigma = process.A(0.0).diagonal(), process.additive_sigma(0.0)
    covariance = process.eps * sigma @ sigma.T * integral(rates[:, None] + rates)
    return Transition(torch.diag((rates * h).exp()), process.beta(0.0) * integral(rates), covariance)


def _generator(process: LinearSDE, t: float) -> Tensor:
    """Van Loan's matrix `[[A, eps D], [0, -A^T]]`, with `beta` as one more column of `A`."""
    dim, sigma = process.dim, process.additive_sigma(t)
    blocks = torch.zeros(2 * dim + 2, 2 * dim + 2, dtype=torch.float64)
    blocks[:dim, :dim], blocks[:dim, dim] = process.A(t), process.beta(t)
    blocks[:dim, dim + 1 : -1] = process.eps * sigma @ sigma.T
    blocks[dim + 1 :, dim + 1 :] = -blocks[: dim + 1, : dim + 1].T
    return blocks


def _magnus(process: LinearSDE, s: float, t: float) -> Transition:
    """One fourth-order Magnus step, exact for constant coefficients."""
    h, dim = t - s, process.dim
    if process.constant:
        exponent = h * _generator(process, s)
    else:
        # Both ends are sampled, so that a jump in a coefficient cannot hide between the nodes.
        first, middle, last = (h * _generator(process, time) for time in (s, (s + t) / 2, t))
        exponent = (first + 4 * middle + last) / 6 + (last @ first - first @ last) / 12
    # The block -A^T overflows for a stiff A, so a short step is doubled instead. The offset and the
    # covariance are linear in their blocks, which are scaled to 1 to keep units out of the exponential.
    doublings = max(0, math.frexp(float(exponent[:dim, :dim].abs().sum(1).max()))[1])
    exponent = exponent / 2.0**doublings
    scale = torch.ones(2 * dim + 2, dtype=torch.float64)
    scale[dim] = float(exponent[:dim, dim].abs().max()) or 1.0
    scale[dim + 1 :] = (float(exponent[:dim, dim + 1 : -1].abs().max()) or 1.0) / scale[: dim + 1]
    power = torch.linalg.matrix_exp(exponent * scale[:, None] / scale) * scale / scale[:, None]
    covariance = power[:dim, dim + 1 :] @ power[:dim, : dim + 1].T
    result = Transition(power[:dim, :dim], power[:dim, dim], (covariance + covariance.T) / 2)
    for _ in range(doublings):
        result = result.then(result)
    return result
