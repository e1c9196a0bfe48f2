"""Small numerical tools that do not depend on the units of the coordinates."""

import bisect
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

# Eigenvalues of a correlation matrix below this are rounding error.
RANK_TOLERANCE = 1e-12


def correlation_spectrum(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Standard deviations `(..., dim)`, and the eigenvalues and eigenvectors of the correlation matrix."""
    std = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()
    unit = torch.where(std > 0, std, 1.0)
    values, vectors = torch.linalg.eigh(covariance / unit[..., :, None] / unit[..., None, :])
    return std, values, vectors


def is_singular(covariance: Tensor) -> bool:
    return bool((correlation_spectrum(covariance)[1] < RANK_TOLERANCE).any())


def root(covariance: Tensor) -> Tensor:
    """`L` with `L L^T = covariance`, which may be singular."""
    std, values, vectors = correlation_spectrum(covariance)
    values = torch.where(values > RANK_TOLERANCE / 100, values, 0.0)
    return std[..., :, None] * (vectors * values.sqrt()[..., None, :]) @ vectors.mT


def inverse_root(covariance: Tensor) -> Tensor:
    """`W` with `W covariance W^T = I`. It is smooth in `covariance`, and finite where that is singular."""
    std, values, vectors = correlation_spectrum(covariance)
    scaled = vectors * values.clamp(min=RANK_TOLERANCE / 100).rsqrt()[..., None, :]
    return scaled @ vectors.mT / torch.where(std > 0, std, 1.0)[..., None, :]


def inverse(covariance: Tensor) -> Tensor:
    """The precision, finite where `covariance` is singular. Elsewhere it comes from Cholesky's factor, for speed."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        precision = torch.cholesky_inverse(factor)
        # The sum bounds the largest eigenvalue of the inverse correlation matrix.
        if precision.diagonal() @ covariance.diagonal() < 1 / math.sqrt(RANK_TOLERANCE):
            return precision
    whiten = inverse_root(covariance)
    return whiten.T @ whiten


def mean_and_covariance(y: Tensor) -> tuple[Tensor, Tensor]:
    """Moments of draws `(n, dim)`. A constant coordinate gets a variance of exactly 0."""
    shifted = y - y[0]
    mean = shifted.mean(0)
    shifted = shifted - mean
    return y[0] + mean, shifted.T @ shifted / len(y)


def normal_log_density(residual: Tensor, covariance: Tensor) -> Tensor:
    """Log density of N(0, covariance) at `residual` `(..., n, dim)`, with `covariance` `(..., dim, dim)`."""
    factor = torch.linalg.cholesky(covariance)
    whitened = torch.linalg.solve_triangular(factor, residual.mT, upper=False)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    return -0.5 * whitened.square().sum(-2) - log_volume - 0.5 * residual.shape[-1] * math.log(2 * math.pi)


def stencil(knots: Sequence[float], x: float, points: int = 4) -> tuple[slice, Tensor]:
    """The knots nearest to `x` and their weights in polynomial interpolation (cubic by default)."""
    first = max(0, min(bisect.bisect_right(knots, x) - points // 2, len(knots) - points))
    near = knots[first : first + points]
    weights = [math.prod((x - b) / (a - b) for b in near if b != a) for a in near]
    return slice(first, first + len(near)), torch.tensor(weights, dtype=torch.float64)


def standard_normal(*shape: int, device: torch.device | None = None) -> Tensor:
    """Float64 normals, drawn in float32 because that is several times faster."""
    return torch.randn(shape, dtype=torch.float32, device=device).double()


def effective_size(log_weights: Tensor) -> Tensor:
    """Kish's effective sample size along the last axis."""
    return 1 / log_weights.softmax(-1).square().sum(-1)


def systematic_parents(weights: Tensor, n: int, generator: torch.Generator | None = None) -> Tensor:
    """Rising indices `(..., n)` into the last axis of `weights`, by systematic resampling (Kitagawa, 1996).

    The weights, which need not sum to 1, divide [0, 1] into parts. Each index has as many children as there are points
    `(k + u) / n` in its part, with one uniform `u` for each row. So it has `n` times its share, rounded up or down.
    A row with no positive weight gets valid indices of no meaning.
    """
    cumulative = weights.cumsum(-1, dtype=torch.float64)
    total = cumulative[..., -1:]
    u = torch.rand(total.shape, generator=generator, dtype=total.dtype, device=total.device)
    # The number of points up to the end of each part. Counting is several times faster than a search for each point.
    ends = torch.addcmul(1 - u, cumulative, n / total).long().clamp_(0, n)
    ends[..., -1] = n
    parts_ending = ends.new_zeros(*ends.shape[:-1], n + 1).scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return parts_ending[..., :n].cumsum(-1)


def resample(log_weights: Tensor, n: int) -> Tensor:
    """Indices `(..., n)` by systematic resampling of the last axis, shuffled so that any subset is a fair sample."""
    order = torch.randperm(n, device=log_weights.device)
    return systematic_parents(log_weights.double().softmax(-1), n)[..., order]


def mix_seed(*parts: int) -> int:
    """One seed from several numbers, with unrelated streams for different ones."""
    return int(np.random.SeedSequence([len(parts), *parts]).generate_state(1, np.uint64)[0]) >> 1


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Float32, the CPU and no autocast for a block, whatever the caller has set. It decorates every entry point."""
    with ExitStack() as stack:
        if torch.get_default_dtype() != torch.float32:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":  # only then, since the context slows every operation
            stack.enter_context(torch.device("cpu"))
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def seeded(*parts: int) -> Iterator[None]:
    """Seed the global generators for a block, those of any GPU in use too, then put them back.

    Users' priors draw from the global generators of torch or NumPy, so a private one would not do.
    """
    seed = mix_seed(*parts)
    generators = [torch.default_generator, *torch.cuda.default_generators, *torch.xpu.default_generators]
    states, numpy_state = [generator.get_state() for generator in generators], np.random.get_state()
    for generator in generators:
        generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        np.random.set_state(numpy_state)


def common_shape(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, whose first call takes most of a second to import SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def padded(owners: Tensor, values: Tensor, count: int, fill: float) -> Tensor:
    """Ragged lists as a table `(count, longest)`: row `i` holds the `values` whose rising `owners` are `i`."""
    lengths = owners.bincount(minlength=count)
    places = torch.arange(len(owners)) - (lengths.cumsum(0) - lengths)[owners]
    table = values.new_full((count, int(lengths.max())), fill)
    table[owners, places] = values
    return table


def counted(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each index `i` repeated `counts[i]` times, and beside it the numbers from 0 to `counts[i] - 1`."""
    owners = torch.repeat_interleave(counts)
    return owners, torch.arange(len(owners)) - (counts.cumsum(0) - counts)[owners]


def lexical_order(first: Tensor, second: Tensor) -> Tensor:
    """The indices that sort the last axis by `first`, and its ties by `second`. Full ties keep their order."""
    by_second = second.argsort(dim=-1, stable=True)
    return by_second.gather(-1, first.gather(-1, by_second).argsort(dim=-1, stable=True))
