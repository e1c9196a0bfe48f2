"""The density at the start. A prior that is not smooth is blurred, as little as the grid allows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import MisfitError, warn
from hjsampler.methods.grid.density import Density, Mesh, on_arrays
from hjsampler.methods.grid.histogram import Histogram
from hjsampler.methods.grid.meshing import CollapseError, fit, whitening
from hjsampler.model.priors import GaussianMixture, Prior, UniformMixture
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.numerics import is_singular, mean_and_covariance
from hjsampler.solvers.simulate import Simulator

PILOT_DRAWS = 4096  # they show where the prior lies, down to modes of about 0.2%
# The least blur, by dimension, as a share of what the noise adds up to the first measurement or the end.
LEAST_BLUR = {1: 1e-3, 2: 3e-3}
HARMLESS_BLUR = 0.1  # this share adds 1% to the variance that the noise gives
LogDensity = Callable[[Tensor], Tensor]


def initial_density(problem: Problem) -> tuple[Density, bool]:
    """The prior on a grid, and whether it had to be blurred."""
    prior = problem.prior
    draws = prior.sample(PILOT_DRAWS)
    if prior.has_density and (density := _resolved(prior.log_prob, draws)):
        return density, False
    reach = _reach(problem, draws)
    blur = LEAST_BLUR[problem.dim] * reach
    family = _blurred(prior)
    for _ in range(24):
        log_density, width = family(blur)
        if density := _resolved(log_density, draws + blur * torch.randn_like(draws)):
            if (width > HARMLESS_BLUR * reach).any():
                i = int((width / reach).argmax())
                warn(
                    f"The prior has detail that is too fine for the grid, so {problem.names[i]} was blurred by "
                    f"{width[i]:.2g} at the start. The posterior is not right on that scale. A smooth prior, such as "
                    "a Gaussian mixture, needs no blur."
                )
            return density, True
        blur = 2 * blur
    raise MisfitError("score=grid cannot resolve this prior. Give it a smoother one, or use score=ensemble.")


def _reach(problem: Problem, draws: Tensor) -> Tensor:
    """For each coordinate, how far the noise moves it in the first segment of time.

    It is also extrapolated from early on, because an unstable drift would magnify a blur as it does the noise.
    """
    start, length = problem.start, problem.edges[1] - problem.start
    reaches = []
    for share in (0.01, 1.0):
        twins = draws[:512].repeat(2, 1)
        *_, y = Simulator(problem).advance(twins, [start, start + share * length])
        apart = (y[:512] - y[512:]).abs().mean(0) / share**0.5
        reaches.append(torch.where(apart > 0, apart, torch.inf))
    covariance = mean_and_covariance(y)[1]
    if is_singular(mean_and_covariance(draws)[1]):
        check_spread(problem, covariance, start + length)
    reach = torch.minimum(*reaches)
    return torch.where(reach.isfinite(), reach, covariance.diagonal().sqrt())


def _blurred(prior: Prior) -> Callable[[Tensor], tuple[LogDensity, Tensor]]:
    """A map from a blur `(dim,)` to the blurred log density, and the scale below which that is wrong."""
    if isinstance(prior, GaussianMixture):
        return lambda blur: (
            GaussianMixture(prior.weights, prior.means, prior.covariances + torch.diag(blur**2)).log_prob,
            blur,
        )
    if isinstance(prior, UniformMixture):
        return lambda blur: (lambda y: _boxes(prior, blur, y), blur)
    return Histogram(prior).smoothed


def _boxes(prior: UniformMixture, blur: Tensor, y: Tensor) -> Tensor:
    half = (prior.widths / 2 / blur).clamp(min=1e-5)
    # Mirrored into the lower tail, where log_ndtr keeps its relative accuracy.
    z = ((y[:, None] - prior.lows - prior.widths / 2) / blur).abs()
    near, far = torch.special.log_ndtr(half - z), torch.special.log_ndtr(-half - z)
    each = near + torch.log(-torch.expm1(far - near)) - (2 * half * blur).log()
    return (each.sum(-1) + prior.weights.log()).logsumexp(-1)


def _resolved(log_density: LogDensity, draws: Tensor) -> Density | None:
    """`log_density` on a grid, or None if no grid follows it. `draws` show where to look."""
    function = on_arrays(log_density)
    mean, covariance = (x.numpy() for x in mean_and_covariance(draws))
    try:
        frame = Mesh(mean, whitening(mean, covariance, np.diag(np.sqrt(covariance.diagonal()))), ())
        levels = np.linspace(0, 1, 100)
        axes = [np.unique(np.quantile(u, levels)) for u in frame.to_local(draws.numpy().T)]
        density = fit(function, Mesh(frame.centre, frame.basis, tuple(axes)))
    except CollapseError:
        return None
    middles, widths = density.mesh.subdivided(1)
    exact = np.exp(function(density.mesh.to_state(middles)) + density.mesh.log_volume)
    error = np.abs(exact - np.exp(density.local(middles))) @ widths.prod(0)
    # Between neighbours, the density must not drop from where it matters to next to nothing.
    cliff = any(
        (np.abs(np.diff(density.depth.clip(max=60), axis=k)) > 20)[np.delete(density.depth, end, k) < 10].any()
        for k in range(density.mesh.dim)
        for end in (0, -1)
    )
    return density if error < 2e-3 and abs(density.log_mass) < 2e-3 and not cliff else None
