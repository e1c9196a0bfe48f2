"""Picks a few training points that stand for many. A point costs far less to draw than to train on."""

import numpy as np
import torch
from torch import Tensor

from hjsampler.model.priors import Prior

# Points drawn for each one trained on, by the number of inputs. In more dimensions stratifying gains nothing.
SURPLUS = {1: 16, 2: 16, 3: 4}


def _ordered(points: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """`points` `(times, total, size)` sorted slab by slab, for about `n` cells, and the volume around each."""
    times, total, size = points.shape
    volume = np.ones((times, 1), np.float32)
    for axis in range(size):
        order = points[:, :, axis].argsort(1) + points.shape[1] * np.arange(len(points))[:, None]
        points = points.reshape(-1, size).take(order.ravel(), 0).reshape(points.shape)
        if axis < size - 1:
            slabs = min((k for k in range(1, n + 1) if n % k == 0), key=lambda k: abs(k ** (size - axis) - n))
            points, n = points.reshape(len(points) * slabs, -1, size), n // slabs
            volume = volume.repeat(slabs, 0) * (points[:, -1:, axis] - points[:, :1, axis])
    line = np.pad(points[:, :, -1], ((0, 0), (3, 3)), mode="edge")
    return points.reshape(times, total, size), (volume * (line[:, 6:] - line[:, :-6])).reshape(times, total)


def stratified_subsample(points: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """`n` of each row of `points` `(times, surplus * n, size)`, and weights `(times, n)` that leave means unbiased.

    The picks are spread evenly, which removes most of the gradient's noise. Their density is that of the
    points to the power 2/3, so that tails and the gaps between modes, which decide each mode's share, get enough.
    """
    times, total, _ = points.shape
    if total == n:
        return points, torch.ones(times, n)
    ordered, volume = map(torch.from_numpy, _ordered(points.numpy(), n))
    # The density of the picks over that of the points, with a floor that keeps the weights below about 10.
    ratio = volume ** (1 / 3)
    ratio += 0.1 * ratio.mean(1, keepdim=True) + 1e-20
    running = ratio.cumsum(1)
    places = (torch.arange(n) + torch.rand(times, n)) / n * running[:, -1:]
    picked = torch.searchsorted(running, places).clamp(max=total - 1)
    return ordered[torch.arange(times)[:, None], picked], running[:, -1:] / total / ratio.gather(1, picked)


def arranged(y: Tensor) -> Tensor:
    """States `(n, dim)` in an order in which neighbours are close."""
    if y.shape[1] == 1:
        return torch.from_numpy(np.sort(y.numpy(), 0))
    return torch.from_numpy(_ordered(y[None].numpy(), len(y))[0][0])


def even_draws(prior: Prior, n: int) -> Tensor:
    """`n` equally weighted draws, spread more evenly than independent ones."""
    surplus = SURPLUS.get(prior.dim, 1)
    draws = prior.sample(n * surplus)
    return draws if surplus == 1 else arranged(draws)[torch.randperm(n) * surplus + torch.randint(surplus, (n,))]
