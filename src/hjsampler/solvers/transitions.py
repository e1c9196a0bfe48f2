"""Exact Gaussian transitions of linear SDEs, which solve the Riccati equations in covariance form.

m' = A m + beta,    C' = A C + C A^T + eps D
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.model.linear import LinearSDE
from hjsampler.numerics import root
from hjsampler.solvers.square_roots import GaussianKernel, each, take, triangular

TOLERANCE = 1e-8  # of a piece with varying coefficients, relative to the spread: far below any Monte Carlo error
MAX_PIECES = 20_000  # about a minute's work
# Over a step with |A| h <= 1/2, the first term that a series this long leaves out is below rounding.
SERIES_TERMS = 16


@dataclass(frozen=True)
class GaussianTransition:
    """`Y_t | Y_s ~ N(matrix @ Y_s + offset, covariance)`."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor

    def push(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments at `t` from moments `(..., dim)` and `(..., dim, dim)` at `s`."""
        pushed = self.matrix @ covariance @ self.matrix.T + self.covariance
        return mean @ self.matrix.T + self.offset, (pushed + pushed.mT) / 2

    def then(self, later: "GaussianTransition") -> "GaussianTransition":
        return GaussianTransition(later.matrix @ self.matrix, *later.push(self.offset, self.covariance))

    def sample(self, y: Tensor) -> Tensor:
        """From states `(batch, dim)`, in their dtype and on their device."""
        normal = torch.randn(y.shape, dtype=torch.float32, device=y.device).to(y)
        return y @ self.matrix.T.to(y) + self.offset.to(y) + normal @ root(self.covariance).T.to(y)


def transition(process: LinearSDE, s: float, t: float) -> GaussianTransition:
    """The transition from time `s` to time `t >= s`."""
    return Flow(process, s, t).at(t)


class Flow:
    """The transitions from a fixed time `start` to any time up to `end`, in pieces that stop at the breaks."""

    def __init__(self, process: LinearSDE, start: float, end: float, breaks: Sequence[float] | None = None) -> None:
        self.process = process
        self.knots = [start]
        self.transitions: list[GaussianTransition] = []  # from `start` to each later knot
        if not process.constant and end > start:
            breaks = process.breaks(start, end) if breaks is None else breaks
            inside = breaks[bisect.bisect_right(breaks, start) : bisect.bisect_left(breaks, end)]
            for first, last in pairwise([start, *inside, end]):
                # Uneven pieces, so that a periodic coefficient cannot look constant.
                edges = [first + (last - first) * share for share in (0, 0.13, 0.31, 0.52, 0.77)]
                for low, high in pairwise([*edges, last]):
                    self._refine(low, high, depth=0)

    def at(self, t: float) -> GaussianTransition:
        index = max(bisect.bisect_right(self.knots, t) - 1, 0)
        result = self._piece(self.knots[index], t)
        if index:
            result = self.transitions[index - 1].then(result)
        if not math.isfinite(result.matrix.sum() + result.covariance.sum()):
            raise _overflow(t)
        return result

    def _piece(self, s: float, t: float) -> GaussianTransition:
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


class Transitions:
    """Many transitions of one process at once, with a factor in place of each covariance."""

    def __init__(self, process: LinearSDE, breaks: Sequence[float]) -> None:
        self.process, self.breaks = process, breaks
        self._flows: dict[float, Flow] = {}
        self._series = _Series(process) if process.constant else None

    def between(self, starts: Tensor, ends: Tensor) -> GaussianKernel:
        """The transitions from the times `starts` `(n,)` to the times `ends`."""
        if self._series is None:
            return each(lambda *parts: torch.stack(parts), *map(self._varying, starts.tolist(), ends.tolist()))
        gaps, which = (ends - starts).unique(return_inverse=True)
        kernels = self._series.over(gaps)
        finite = sum(x.square().sum((1, 2)) for x in kernels) < torch.tensor(torch.inf)
        if not finite.all():
            raise _overflow(float(ends[~finite[which]][0]))
        return take(kernels, which)

    def _varying(self, s: float, t: float) -> GaussianKernel:
        if s not in self._flows or self._flows[s].knots[-1] < t:
            self._flows[s] = Flow(self.process, s, t, self.breaks)
        moved = self._flows[s].at(t)
        return GaussianKernel(moved.matrix, moved.offset[:, None], root(moved.covariance))


class _Series:
    """Constant coefficients: a Taylor series over a short step, which is then doubled.

    The noise's factor has one block of columns for each Legendre polynomial in the expansion of `exp(A s) sigma`
    over the step (Stillfjord and Tronarp, 2023). No covariance is formed, so thin directions keep their digits.
    """

    def __init__(self, process: LinearSDE) -> None:
        drift, sigma = process.A(0.0), math.sqrt(process.eps) * process.additive_sigma(0.0)
        self.rate = float(drift.abs().sum(1).max())
        powers = [torch.eye(process.dim, dtype=torch.float64)]
        while len(powers) < SERIES_TERMS and powers[-1].any():
            powers.append(powers[-1] @ drift / ((self.rate or 1) * len(powers)))
        self.powers = torch.stack(powers)
        self.orders = torch.arange(len(powers), dtype=torch.float64)
        self.offsets = self.powers @ process.beta(0.0)[:, None] / (self.orders[:, None, None] + 1)
        # Six polynomials are exact to rounding, but noise needs one more for each coordinate that it must pass.
        degrees = range(min(max(6, process.dim - sigma.shape[1] + 1), len(powers) - (not powers[-1].any())))
        legendre = [
            [math.sqrt(2 * j + 1) * math.perm(k, j) / math.perm(k + j + 1, j + 1) for j in degrees]
            for k in range(len(powers))
        ]
        self.legendre, self.noises = self.orders.new_tensor(legendre), self.powers @ sigma

    def over(self, gaps: Tensor) -> GaussianKernel:
        doublings = torch.frexp(2 * self.rate * gaps).exponent.clamp(min=0)
        h = gaps / 2.0 ** doublings.double()
        terms = (self.rate * h[:, None]) ** self.orders
        change = torch.tensordot(terms[:, 1:], self.powers[1:], 1)
        columns = torch.einsum("nkj,kim->nijm", terms[:, :, None] * self.legendre, self.noises).flatten(2)
        offset, h = torch.tensordot(terms, self.offsets, 1), h[:, None, None]
        kernels = GaussianKernel(self.powers[0] + change, h * offset, triangular(h.sqrt() * columns))
        # A slow mode beside a fast one changes by less than 1 can show, so the diagonal less 1 is carried too.
        change = change.diagonal(dim1=1, dim2=2).clone()
        for level in range(int(doublings.max())):
            longer = doublings > level
            half, small = take(kernels, longer), change[longer]
            whole, across = half.then(half), half.matrix * (1 - self.powers[0])
            change[longer] = small = small * (2 + small) + (across * across.mT).sum(2)
            diagonal = whole.matrix.diagonal(dim1=1, dim2=2)
            diagonal.copy_(torch.where(small.abs() < 0.5, 1 + small, diagonal))
            for tensor, value in zip(kernels, whole, strict=True):
                tensor[longer] = value
        return kernels


def _overflow(t: float) -> DivergenceError:
    return DivergenceError(f"All paths diverged: the linear process overflows by t = {t:g}. Shorten t_span.")


def _closed_form(process: LinearSDE, h: float) -> GaussianTransition:
    """For a constant diagonal `A`, each entry is an integral of one exponential."""

    def integral(rate: Tensor) -> Tensor:
        return torch.where(rate == 0, h, torch.expm1(rate * h) / rate)

    rates, sigma = process.A(0.0).diagonal(), process.additive_sigma(0.0)
    covariance = process.eps * sigma @ sigma.T * integral(rates[:, None] + rates)
    return GaussianTransition(torch.diag((rates * h).exp()), process.beta(0.0) * integral(rates), covariance)


def _generator(process: LinearSDE, t: float) -> Tensor:
    """Van Loan's matrix `[[A, eps D], [0, -A^T]]`, with `beta` as one more column of `A`."""
    dim, sigma = process.dim, process.additive_sigma(t)
    blocks = torch.zeros(2 * dim + 2, 2 * dim + 2, dtype=torch.float64)
    blocks[:dim, :dim], blocks[:dim, dim] = process.A(t), process.beta(t)
    blocks[:dim, dim + 1 : -1] = process.eps * sigma @ sigma.T
    blocks[dim + 1 :, dim + 1 :] = -blocks[: dim + 1, : dim + 1].T
    return blocks


def _magnus(process: LinearSDE, s: float, t: float) -> GaussianTransition:
    """One fourth-order Magnus step, exact for constant coefficients."""
    h, dim = t - s, process.dim
    if process.constant:
        exponent = h * _generator(process, s)
    else:
        # Both ends are sampled, so that a jump in a coefficient cannot hide between the nodes. They lie one float
        # inside, because at a break a coefficient may have either value.
        nodes = math.nextafter(s, t), (s + t) / 2, math.nextafter(t, s)
        first, middle, last = (h * _generator(process, time) for time in nodes)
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
    result = GaussianTransition(power[:dim, :dim], power[:dim, dim], (covariance + covariance.T) / 2)
    for _ in range(doublings):
        result = result.then(result)
    return result
