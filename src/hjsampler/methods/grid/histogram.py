"""A smooth density for a prior that offers only draws."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from hjsampler.methods.grid.density import Array, Mesh
from hjsampler.methods.grid.meshing import whitening
from hjsampler.model.priors import Prior
from hjsampler.numerics import mean_and_covariance

DRAWS = 1_000_000  # of a prior with no density: about a second's work
BINS = {1: 1024, 2: 256}
KERNEL = 1.5  # the narrowest kernel, in bins
CROWD = 300  # a kernel is widened until it holds this many draws, so that the tails are not ragged
LEVELS = 6  # of widening; the last kernel takes all draws that are left


class Histogram:
    """A kernel estimate from binned draws. Bins widen toward the tails, so that heavy ones fit too."""

    def __init__(self, prior: Prior) -> None:
        self.draws = prior.sample(DRAWS)

    def smoothed(self, blur: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The log density with noise of sd `blur` added, and the scale of any detail that was smoothed away."""
        from scipy.interpolate import RectBivariateSpline, make_interp_spline
        from scipy.ndimage import gaussian_filter

        draws = self.draws + blur * torch.randn(self.draws.shape, dtype=torch.float32)
        mean, covariance = (x.numpy() for x in mean_and_covariance(draws))
        dim, bins = len(mean), BINS[len(mean)]
        basis = whitening(mean, covariance, np.diag(np.sqrt(covariance.diagonal())))
        u = Mesh(mean, basis, ()).to_local(draws.numpy().T)
        low, middle, high = np.quantile(u[:, :50_000], [0.05, 0.5, 0.95], axis=1)
        frame = Mesh(mean + basis @ middle, basis * (high - low) / 2, ())
        x = np.arcsinh(frame.to_local(draws.numpy().T))
        margin = 0.15 * np.ptp(x, axis=1, keepdims=True)
        first = x.min(1, keepdims=True) - margin
        gap = (x.max(1, keepdims=True) + margin - first) / (bins - 1)

        counts = left = _binned((x - first) / gap, bins)
        total = np.zeros_like(counts)
        for level in range(LEVELS):
            width = KERNEL * 2**level
            crowd = gaussian_filter(counts, width) * (math.sqrt(2 * math.pi) * width) ** dim
            taken = left if level == LEVELS - 1 else left * (2 * crowd / CROWD - 1).clip(0, 1)
            total += gaussian_filter(taken, width, mode="constant", truncate=12)
            left = left - taken
        table, index = np.log(total.clip(min=1e-40) / total.sum()), np.arange(bins)
        spline = make_interp_spline(index, table) if dim == 1 else RectBivariateSpline(index, index, table).ev

        def log_density(y: Tensor) -> Tensor:
            u = frame.to_local(y.numpy().T)
            place = (np.arcsinh(u) - first) / gap
            near = place.clip(0, bins - 1)
            value = spline(*near) - np.square(place - near).sum(0) / (2 * KERNEL**2)
            return torch.from_numpy(value - np.log(gap * np.hypot(1, u)).sum(0) - frame.log_volume)

        # Detail was lost if smoothing once more would still move much of the probability.
        lost = np.abs(gaussian_filter(total, KERNEL) - total).sum() > 0.1 * DRAWS
        kernel = np.linalg.norm(frame.basis * gap.T, axis=1) * KERNEL * lost
        return log_density, torch.hypot(blur, torch.from_numpy(kernel))


def _binned(places: Array, bins: int) -> Array:
    """Counts, with each draw shared between the bins around it so that the mean is kept."""
    cells = places.astype(np.intp)
    fractions, shape = places - cells, (bins,) * len(places)
    counts = np.zeros(math.prod(shape))
    for corner in product((0, 1), repeat=len(places)):
        offset = np.array(corner)[:, None]
        shares = np.where(offset, fractions, 1 - fractions).prod(0)
        counts += np.bincount(np.ravel_multi_index(tuple(cells + offset), shape), shares, len(counts))
    return counts.reshape(shape)
