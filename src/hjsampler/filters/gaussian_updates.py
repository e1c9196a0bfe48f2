"""Conditions Gaussian laws on a row of measurements, and keeps the first two moments. All is differentiable."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.model.likelihoods import Likelihood
from hjsampler.solvers.batch import Measured

# A covariance may be singular, as at a known start. Each variance grows by this share, each sd by this share of the
# mean, and both by a number whose square is still a float.
JITTER, TINY = 1e-11, 1e-100
OUTLIER = 2.5  # sds, which one row in 80 exceeds
# Gauss-Hermite nodes along each axis, by the dimension. Past these, their product would be too many for quasi-random
# nodes not to be cheaper.
AXIS_NODES, SCATTERED_NODES = {1: 21, 2: 9, 3: 7, 4: 5}, 1024
# The nodes close in on a sharp likelihood in rounds. Each keeps this share of its own variance, so that a single
# heavy node cannot make it collapse, and they end once the effective share of the nodes has reached `SETTLED`.
MAX_ROUNDS, KEPT_VARIANCE, SETTLED = 24, 0.15, 0.9


class Conditioned(NamedTuple):
    """The moments after a row, its log density `(model,)`, and the `scores` of `CubatureFilter`."""

    mean: Tensor
    covariance: Tensor
    log_evidence: Tensor
    scores: Tensor


def jittered_root(mean: Tensor, covariance: Tensor) -> Tensor:
    """Cholesky's factor, which has a finite gradient even where the covariance is singular."""
    jitter = JITTER * (covariance.detach().diagonal(dim1=1, dim2=2) + JITTER * mean.detach()[..., 0].square()) + TINY
    return torch.linalg.cholesky_ex(covariance + jitter.diag_embed()).L


def cubature_points(mean: Tensor, root: Tensor) -> Tensor:
    """Shape `(model, 2 dim, dim)`, from a mean `(model, 1, dim)`. They have its first three moments."""
    return torch.add(mean, torch.cat([root.mT, -root.mT], 1), alpha=math.sqrt(root.shape[-1]))


def conditioned(mean: Tensor, covariance: Tensor, likelihood: Likelihood, row: Measured) -> Conditioned:
    """From a mean `(model, dim, 1)`. Normal noise takes Kalman's update, and any other likelihood a quadrature."""
    root = jittered_root(mean, covariance)
    points = cubature_points(mean.mT, root)
    if normal := likelihood.normal_form(points, row.t, row.values):
        return _by_regression(points, *normal, row.cells[:, 0].expand(len(mean), -1))
    return _by_quadrature(mean, root, likelihood, row)


def _by_regression(points: Tensor, means: Tensor, stds: Tensor, cells: Tensor) -> Conditioned:
    """One column after another, each by projecting it out of the joint deviations, so no variance turns negative."""
    (count, n, dim), seen = points.shape, ~cells.isnan()
    joint = torch.cat([points, means.expand(count, n, -1).where(seen[:, None], 0.0)], 2)
    stds = stds.expand(count, n, -1).where(seen[:, None], 1.0)
    centre = joint.mean(1, keepdim=True)
    noise = stds[:, 0] if bool((stds == stds[:, :1]).all()) and not stds.requires_grad else stds.square().mean(1).sqrt()
    spread = torch.cat([(joint - centre) / math.sqrt(n), torch.nn.functional.pad(noise.diag_embed(), (dim, 0))], 1)
    densities, scores = [], []
    for j, cell in enumerate(cells.nan_to_num(0.0).unbind(1)):
        own = spread[:, :, dim + j, None]
        shared = own.mT @ spread
        variance, miss = shared[:, 0, dim + j], cell - centre[:, 0, dim + j]
        gain = shared / variance[:, None, None]
        centre, spread = torch.addcmul(centre, gain, miss[:, None, None]), torch.addcmul(spread, own, gain, value=-1)
        densities.append(-0.5 * (miss.square() / variance + (2 * math.pi * variance).log()))
        # The information of a normal law is (d mean)^2 / variance + (d log variance)^2 / 2.
        # At an outlier the density bends far more in the variance than is expected, and a step must know that.
        white = miss * variance.detach().rsqrt()
        scores += [white, variance.log() * (white.detach().abs() / OUTLIER).clamp(min=1).square() / math.sqrt(2)]
    log_evidence = torch.stack(densities, 1).where(seen, 0.0).sum(1).where((stds >= 0).flatten(1).all(1), -math.inf)
    spread = spread[..., :dim]
    return Conditioned(centre[..., :dim].mT, spread.mT @ spread, log_evidence, torch.stack(scores, 1))


@cache
def _nodes(dim: int) -> tuple[Tensor, Tensor]:
    """Nodes `(n, dim)` and log weights `(n,)` for the standard normal law, with its exact mean and covariance."""
    if dim in AXIS_NODES:
        axis, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(AXIS_NODES[dim]))
        nodes, logs = (torch.cartesian_prod(*[each] * dim).view(-1, dim) for each in (axis, weights.log()))
        return nodes, logs.sum(1).log_softmax(0)
    shares = torch.quasirandom.SobolEngine(dim, True, seed=0).draw(SCATTERED_NODES // 2, dtype=torch.float64)
    nodes = torch.special.ndtri(torch.cat([shares, 1 - shares]))
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T, upper=False)
    return whitened.T, nodes.new_full((len(nodes),), -math.log(len(nodes)))


def _by_quadrature(mean: Tensor, root: Tensor, likelihood: Likelihood, row: Measured) -> Conditioned:
    """With `y = mean + root z`, the nodes in `z` move to the posterior, and are weighted back to the prior."""
    nodes, log_weights = (part.to(mean) for part in _nodes(mean.shape[1]))
    log_rule = log_weights + nodes.square().sum(1) / 2

    def weighted(centre: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        z = centre + nodes @ factor.mT
        log_volume = factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        log_likelihood = likelihood.log_prob(row.cells, mean.mT + z @ root.mT, row.t, row.values)
        return z, log_rule + log_volume - z.square().sum(2) / 2 + log_likelihood

    def moments(z: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
        weights = logs.softmax(1)[..., None]
        centre = (weights * z).sum(1, keepdim=True)
        return centre, (z - centre).mT @ (weights * (z - centre))

    with torch.no_grad():
        centre, factor = torch.zeros_like(mean.mT), torch.eye(mean.shape[1]).to(mean).expand_as(root)
        for _ in range(MAX_ROUNDS):
            z, logs = weighted(centre, factor)
            is_open = (2 * logs.log_softmax(1) - log_weights).logsumexp(1) > -math.log(SETTLED)
            new, covariance = moments(z, logs)
            kept = torch.where(is_open, KEPT_VARIANCE, JITTER).to(mean)[:, None, None]
            centre, factor = new, torch.linalg.cholesky_ex(covariance.lerp(factor @ factor.mT, kept)).L
            if not is_open.any():
                break
    z, logs = weighted(centre.nan_to_num(0.0), factor.nan_to_num(1.0))
    (centre, covariance), log_evidence = moments(z, logs), logs.logsumexp(1)
    # The information is the mean square of the score, which the data themselves then estimate.
    return Conditioned(mean + root @ centre.mT, root @ covariance @ root.mT, log_evidence, log_evidence[:, None])
