"""Gaussian algebra on factors `L` of covariances `L L^T`, which keeps twice the digits that covariances do.

Everything is batched over leading axes. Vectors are columns `(..., dim, 1)`, or several side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

# An entry that has cancelled to this share of its terms is rounding error.
ROUNDING = 1e-15
# LAPACK's factorisation is kept if no row cancels below this share, which leaves it ten digits.
WELL_CONDITIONED = 1e-6
# Up to this many rows, a loop over the rows of all matrices beats one LAPACK call for each matrix.
FEW_ROWS = 2
# Elimination by rows is too slow past this many, except for the rows that are conditioned on.
MANY_ROWS = 128

Batch = TypeVar("Batch", bound=tuple[Tensor, ...])
Elements = TypeVar("Elements", bound=tuple[Tensor, ...])


def beside(*blocks: Tensor, dim: int = -1) -> Tensor:
    """Matrices side by side, or with `dim=-2` above each other, with their batch axes broadcast."""
    batch = torch.broadcast_tensors(*(block[..., :0, :0] for block in blocks))[0].shape[:-2]
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim)


def triangular(array: Tensor, sizes: Tensor | None = None, given: int = 0, floor: Tensor | None = None) -> Tensor:
    """A square, lower triangular `T` with `T T^T = array array^T`.

    A row that depends on those above it gets a column of zeros.

    Args:
        sizes: For each entry, the size of the terms that were summed to make it.
        given: How many of the first rows are to be conditioned on.
        floor: Shape `(..., given)`. One of those rows that adds no more than this counts as dependent.
    """
    rows, sizes = array.shape[-2], array.abs() if sizes is None else sizes
    floor = (
        array.new_zeros(*array.shape[:-1]) if floor is None else pad(floor, (0, rows - given)).expand(array.shape[:-1])
    )
    if rows <= FEW_ROWS or not array.numel():
        return _eliminated(array, sizes, floor)
    result = torch.linalg.qr(pad(array, (0, max(rows - array.shape[-1], 0))).mT, mode="r").R.mT
    least = torch.maximum(WELL_CONDITIONED * sizes.amax(-1), floor)
    doubtful = (result.diagonal(dim1=-2, dim2=-1).abs() <= least)[..., : rows if rows <= MANY_ROWS else given].any(-1)
    if doubtful.any():
        result[doubtful] = _eliminated(array[doubtful], sizes[doubtful], floor[doubtful])
    return result


def _eliminated(array: Tensor, sizes: Tensor, floor: Tensor) -> Tensor:
    """Modified Gram-Schmidt on the rows, with a running estimate of each entry's rounding error.

    An entry within its error of zero becomes zero. So a huge column, such as a vague prior's, leaves no residue in
    the small ones, and a dependent row vanishes exactly.
    """
    rows, errors = array.shape[-2], (ROUNDING * sizes).square()
    result = array.new_zeros(*array.shape[:-1], rows)
    for i in range(rows):
        real = ~(array.square() <= errors)
        array, errors = array * real, errors * real
        row, array = array[..., :1, :], array[..., 1:, :]
        length = row.square().sum(-1, keepdim=True).sqrt()
        length = length.masked_fill(length <= floor[..., i, None, None], 0.0)
        inverse = torch.where(length > 0, 1 / length, 0.0)
        unit = row * inverse
        shares = (array * unit).sum(-1, keepdim=True)
        result[..., i : i + 1, i : i + 1], result[..., i + 1 :, i : i + 1] = length, shares
        array = array - shares * unit
        errors = errors[..., 1:, :] + (shares * inverse).square() * errors[..., :1, :]
        errors = errors + (errors * unit.square()).sum(-1, keepdim=True) * unit.square()
    return result


class FactoredNormal(NamedTuple):
    """The law of `mean + factor @ noise`, for standard normal noise."""

    mean: Tensor
    factor: Tensor


class GaussianKernel(NamedTuple):
    """The law of `matrix @ x + offset + factor @ noise` given `x`: a transition, or a measurement."""

    matrix: Tensor
    offset: Tensor
    factor: Tensor

    def push(self, law: FactoredNormal) -> FactoredNormal:
        return FactoredNormal(
            self.matrix @ law.mean + self.offset, triangular(beside(self.matrix @ law.factor, self.factor))
        )

    def then(self, later: "GaussianKernel") -> "GaussianKernel":
        return GaussianKernel(later.matrix @ self.matrix, *later.push(FactoredNormal(self.offset, self.factor)))


class Conditioning(NamedTuple):
    """A Gaussian `x` and `z = matrix @ x + noise_factor @ noise`, both less their means, in terms of white `e`, `w`:

        z = spread @ e,        x = explained @ e + factor @ w

    So `x` given `z` has the factor `factor`. This is the array form of the Kalman update (Morf and Kailath, 1975).

    Attributes:
        dependent: Shape `(..., p)`: the entries of `z` that earlier ones fix. There `spread` has a 1, so that `e` is
            the amount by which `z` contradicts them, and `explained` has a column of zeros.
    """

    spread: Tensor
    explained: Tensor
    factor: Tensor
    dependent: Tensor

    def whiten(self, z: Tensor) -> Tensor:
        return z / self.spread if z.shape[-2] == 1 else torch.linalg.solve_triangular(self.spread, z, upper=False)


def condition(factor: Tensor, matrix: Tensor, noise_factor: Tensor, floor: Tensor | None = None) -> Conditioning:
    """Triangularise `[[matrix factor, noise_factor], [factor, 0]]`. `floor` is as for `triangular`."""
    p, below = matrix.shape[-2], pad(factor, (0, noise_factor.shape[-1]))
    array = beside(beside(matrix @ factor, noise_factor), below, dim=-2)
    sizes = beside(beside(matrix.abs() @ factor.abs(), noise_factor.abs()), below.abs(), dim=-2)
    result = triangular(array, sizes, p, floor)
    dependent = result.diagonal(dim1=-2, dim2=-1)[..., :p] == 0
    return Conditioning(
        result[..., :p, :p] + dependent.diag_embed(), result[..., p:, :p], result[..., p:, p:], dependent
    )


def each(function: Callable[..., Tensor], *batches: Batch) -> Batch:
    """`function` of the corresponding tensors of named tuples."""
    return type(batches[0])(*map(function, *batches))


def take(batch: Batch, index: Any) -> Batch:
    return each(lambda x: x[index], batch)


def joined(*batches: Batch) -> Batch:
    return each(lambda *parts: torch.cat(parts), *batches)


def scan(
    state: Batch,
    elements: Elements,
    apply: Callable[[Elements, Batch], Batch],
    combine: Callable[[Elements, Elements], Elements] | None,
) -> Batch:
    """The states after each of `elements` is applied in turn, along the first axis. That of `state` has length 1.

    With `combine`, which makes one element of an earlier and a later one, this takes a number of batched operations
    that grows with the logarithm of the length (Blelloch's parallel scan).
    """
    count = len(elements[0])
    if combine is None or count == 1:
        return joined(*[state := apply(take(elements, slice(k, k + 1)), state) for k in range(count)])
    pairs = combine(take(elements, slice(0, count - 1, 2)), take(elements, slice(1, count, 2)))
    odd = scan(state, pairs, apply, combine)
    even = apply(take(elements, slice(0, count, 2)), take(joined(state, odd), slice((count + 1) // 2)))
    order = torch.arange(count)
    return take(joined(even, odd), order // 2 + order % 2 * len(even[0]))
