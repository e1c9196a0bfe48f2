"""Picks a few training points that stand for many. A point costs far less to draw than to train on."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from hjsampler.model.priors import Prior

# Points drawn for each one trained on, by the number of inputs. In more dimensions stratifying gains nothing.
SURPLUS = {1: 16, 2: 16, 3: 4}


def _argsort(x: Tensor) -> Tensor:
    """Along the last axis. On the host, NumPy's is several times faster."""
    return torch.from_numpy(x.numpy().argsort(-1)) if x.is_cpu else x.argsort(dim=-1)


@cache
def _slabs(n: int, axes: int) -> int:
    """The divisor of `n` that is nearest to its share for one of `axes`."""
    return min((k for k in range(1, n + 1) if n % k == 0), key=lambda k: abs(k**axes - n))


def _ordered(points: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """`points` `(times, total, size)` sorted slab by slab, for about `n` cells, and the volume around each."""
    times, total, size = points.shape
    volume = points.new_ones(times, 1)
    for axis in range(size):
        points = points.gather(1, _argsort(points[:, :, axis])[:, :, None].expand_as(points))
        if axis < size - 1:
            slabs = _slabs(n, size - axis)
            points, n = points.reshape(len(points) * slabs, -1, size), n // slabs
            volume = volume.expand(-1, slabs).reshape(-1, 1) * (points[:, -1:, axis] - points[:, :1, axis])
    line = torch.cat([points[:, :1, -1].expand(-1, 3), points[:, :, -1], points[:, -1:, -1].expand(-1, 3)], 1)
    return points.reshape(times, total, size), (volume * (line[:, 6:] - line[:, :-6])).reshape(times, total)


def stratified_subsample(points: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """`n` of each row of `points` `(times, surplus * n, size)`, and weights `(times, n)` that leave means unbiased.

    The picks are spread evenly, which removes most of the gradient's noise. Their density is that of the
    points to the power 2/3, so that tails and the gaps between modes, which decide each mode's share, get enough.
    """
    times, total, _ = points.shape
    if total == n:
        return points, points.new_ones(times, n)
    ordered, volume = _ordered(points, n)
    # The density of the picks over that of the points, with a floor that keeps the weights below about 10.
    ratio = volume ** (1 / 3)
    ratio += 0.1 * ratio.mean(1, keepdim=True) + 1e-20
    running = ratio.cumsum(1)
    places = (torch.arange(n, device=points.device) + torch.rand(times, n, device=points.device)) / n * running[:, -1:]
    picked = torch.searchsorted(running, places).clamp(max=total - 1)
    return ordered.take_along_dim(picked[:, :, None], 1), running[:, -1:] / total / ratio.gather(1, picked)


def ordering(points: Tensor, cells: int) -> Tensor:
    """The indices that sort `points` `(n, size)` into slabs, one axis after another, for about this many `cells`."""
    order, size = _argsort(points[:, 0]), points.shape[1]
    for axis in range(1, size):
        slabs = _slabs(cells, size - axis + 1)
        order, cells = order.view(-1, order.shape[-1] // slabs), cells // slabs
        order = order.gather(1, _argsort(points[:, axis][order]))
    return order.flatten()


def arranged(y: Tensor) -> Tensor:
    """States `(n, dim)` in an order in which neighbours are close."""
    if y.shape[1] == 1 and y.is_cpu:
        return torch.from_numpy(np.sort(y.numpy(), 0))
    return y[ordering(y, len(y))]


def even_draws(prior: Prior, n: int, like: Tensor | None = None) -> Tensor:
    """`n` equally weighted draws, spread more evenly than independent ones. They are float64 unless `like` says."""
    surplus = SURPLUS.get(prior.dim, 1)
    draws = prior.sample(n * surplus) if like is None else prior.sample_on(n * surplus, like)
    if surplus == 1:
        return draws
    cells = torch.randperm(n, device=draws.device)
    return arranged(draws)[cells * surplus + torch.randint(surplus, (n,), device=draws.device)]
