"""Corrects a Gaussian filter's posterior where a particle filter is too noisy or too slow to weigh each candidate.

    gap(u) = log particles(data | u) - log gaussian(data | u)

One estimate of the gap may be off by one or two, but the gap itself is smooth. So it is regressed on a few hundred
candidates as a quadratic, which then tilts the weights of all. That mends the place and the width of the posterior, as
far as the noise of the estimates allows, and nothing finer.
"""

import copy

import torch
from torch import Tensor

from hjsampler.filters.guided.scales import Guidance
from hjsampler.fitting.evidence import MIN_PARTICLES, Evidence
from hjsampler.numerics import resample

POINTS = 200  # Estimates with an sd of 1 then leave an error of 0.05 sd in the place.
PASSES = 2  # of the search for a guide; the second makes the model linear about the smoothed path
# The points lie this many times as far from the mean as the posterior's draws do, which shows a curvature far better.
# Beyond the second number of sds the quadratic is not trusted, and stays level.
SPREAD, REACH = 1.6, 4.0
# The usual sizes of a slope and of a curvature over one sd. Noisy estimates shrink towards 0 by these.
USUAL_SLOPE, USUAL_CURVATURE = 0.5, 0.15
# The logarithm of an estimate is too low by half its variance. Above this sd, that differs too much between candidates.
MAX_NOISE = 3.0
MOST_LOST = 0.1  # the share of the points at which a filter may fail


def _terms(z: Tensor) -> tuple[Tensor, Tensor]:
    """The terms `(point, term)` of a quadratic with no constant, and the usual size of each one's coefficient."""
    size, z = z.shape[1], z.clamp(-REACH, REACH)
    rows, columns = torch.triu_indices(size, size)
    usual = z.new_tensor([USUAL_SLOPE] * size + [USUAL_CURVATURE / size**0.5] * len(rows))
    return torch.cat([z, z[:, rows] * z[:, columns]], 1), usual


def log_tilts(rough: Evidence, u: Tensor, log_weights: Tensor, points: int = POINTS) -> Tensor:
    """What to add to the `log_weights` that `rough` gave the candidates `u` `(candidate, size)`; 0 if it is unknown."""
    weights = log_weights.softmax(0)
    away = u - weights @ u
    sds = (weights @ away.square()).sqrt()
    factor, failed = torch.linalg.cholesky_ex((away / sds).T * weights @ (away / sds))
    if failed or not rough.can_be_guided:
        return torch.zeros_like(log_weights)
    z = torch.linalg.solve_triangular(factor, (away / sds).T, upper=False).T

    exact, picked = copy.copy(rough), resample(log_weights, points)
    exact.kind, exact.particles, exact.guidance = "particle", MIN_PARTICLES, Guidance(rough.scales, PASSES)
    tried = weights @ u + SPREAD * away[picked]
    gaps = (exact.totals(tried) - rough.totals(tried)).sum(0)
    is_known = gaps.isfinite()
    if is_known.double().mean() < 1 - MOST_LOST:
        return torch.zeros_like(log_weights)

    (terms, usual), gaps = _terms(SPREAD * z[picked][is_known]), gaps[is_known]
    centred, variance = terms - terms.mean(0), gaps.var()
    for _ in range(2):  # The first fit shows how much of the variance is noise.
        ridge = (variance / usual.square()).diag()
        coefficients = torch.linalg.solve(centred.T @ centred + ridge, centred.T @ gaps)
        variance = (gaps - centred @ coefficients).var()
    if not variance < MAX_NOISE**2:
        return torch.zeros_like(log_weights)
    return gaps.mean() + variance / 2 + (_terms(z)[0] - terms.mean(0)) @ coefficients
