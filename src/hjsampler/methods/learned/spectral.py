"""The Gaussian part of a field's score, with no matrix in it.

With `u = (y - mean) / sd` at each site, and `P` the precision of a stationary field that has the spectrum of `u`:

    score(y, t) = (-P u + gain network(u, t)) / sd,        gain^2 = the mean eigenvalue of P

The network sees the sites as they are, so whatever is local in the drift stays local.
"""

from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.methods.learned.fallback import Marginals, held
from hjsampler.methods.learned.whitening import Whitening
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.nn.convolutional import Sites
from hjsampler.nn.table import build_network
from hjsampler.numerics import RANK_TOLERANCE


def sites_of(problem: Problem, homogeneous: bool = False) -> Sites:
    """The coordinates of a process that states no shape stand on a line."""
    return Sites(problem.process.shape or (problem.dim,), problem.process.periodic, homogeneous)


def modes(u: Tensor, sites: Sites) -> Tensor:
    """The Fourier coefficients of fields `(..., dim)`. One that has edges is mirrored, so that they do not meet."""
    u, axes = u.unflatten(-1, sites.shape), tuple(range(-len(sites.shape), 0))
    for axis in () if sites.periodic else axes:
        u = torch.cat([u, u.flip(axis)], axis)
    return torch.fft.rfftn(u, dim=axes, norm="ortho")


def filtered_by(u: Tensor, factors: Tensor, sites: Sites) -> Tensor:
    """Fields `(..., dim)` with each of their `modes` multiplied by its factor."""
    sides = [side * (1 if sites.periodic else 2) for side in sites.shape]
    whole = torch.fft.irfftn(modes(u, sites) * factors, sides, norm="ortho")
    return whole[(..., *map(slice, sites.shape))].flatten(-len(sides))


class SpectralWhitening(Whitening):
    """Moments of simulated fields at each knot, with cubic interpolation between.

    Args:
        means, variances: Shape `(knot, dim)`, or `(knot, 1)` for a homogeneous field.
        spectra: The mean squares of the `modes` of `u`, for each knot.
        ranges: Shape `(knot, 3)`: among those fields, the lowest and highest `u`, and the highest `u . P u / dim`.
    """

    kind = "spectral"

    def __init__(self, problem: Problem, knots: Any, means: Any, variances: Any, spectra: Any, ranges: Any) -> None:
        super().__init__(problem, knots)
        count, self.means = self.knots.shape[1], checks.shaped(means, "means", self.knots.shape[1], None)
        self.sites = sites_of(problem, self.means.shape[1] == 1)
        self.variances = checks.shaped(variances, "variances", count, 1 if self.sites.homogeneous else problem.dim)
        self.spectra = checks.shaped(spectra, "spectra", count, *modes(torch.zeros(problem.dim), self.sites).shape)
        self.ranges = checks.shaped(ranges, "ranges", count, 3)
        self.singular_start = bool((self.variances[0] == 0).any() or (self.spectra[0] <= RANK_TOLERANCE).any())

    def moments(self, t: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At `t`: the mean, the sd, the eigenvalues of `P`, and the row of `ranges`."""
        # A cubic can leave the positive numbers where a variance is tiny or falls fast. A line cannot.
        for points in (2,) if t < self._knots[0][1] else (4, 2):
            near, weights = self._stencil(0, t, points)
            mean, variance, spectrum = (
                torch.tensordot(weights, table[near], 1) for table in (self.means, self.variances, self.spectra)
            )
            if (variance > 0).all() and (spectrum > 0).all():
                break
        near, weights = self._stencil(0, t, 2)
        sd = variance.sqrt().where(variance > 0, 1.0)
        return mean, sd, 1 / spectrum.clamp(min=RANK_TOLERANCE), weights @ self.ranges[near]

    def score(self, segment: int, t: float, eps: float, network: Field, like: Tensor) -> Field:
        mean, sd, precision, _ = (x.to(like) for x in self.moments(t))
        gain, sites = precision.mean().sqrt(), self.sites

        def score(y: Tensor) -> Tensor:
            u = (y - mean) / sd
            return (gain * network(u.float()) - filtered_by(u, precision, sites)) / sd

        return score

    def fallback(self, segment: int, t: float, process: SDE, drift: Field, like: Tensor) -> Field:
        near, weights = self._stencil(0, t, 2)
        means, variances = self.means[near], self.variances[near]
        corners = means[:, None] + self.ranges[near, :2, None] * variances[:, None].sqrt()
        return held(drift, Marginals(self.knots[0, near], means, variances, corners), weights, process, t, like)

    def new_network(self, settings: NetworkSettings, seed: int = 0) -> Network:
        return build_network(settings, self.size, 1, seed, self.sites)

    def extent(self) -> tuple[Tensor, Tensor]:
        low, high = (self.means + self.ranges[:, k, None] * self.variances.sqrt() for k in (0, 1))
        return low.amin(0).expand(self.size), high.amax(0).expand(self.size)

    def state(self) -> dict[str, Any]:
        return {**super().state(), **{key: getattr(self, key) for key in ("means", "variances", "spectra", "ranges")}}
