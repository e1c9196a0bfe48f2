"""The start of each model: its moments for a Gaussian filter, and particles that lean towards the later data."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_kalman import has_gaussian_start
from hjsampler.filters.guided.scales import Scales
from hjsampler.filters.guided.twist import Twist
from hjsampler.model.priors.start import StartLaw
from hjsampler.numerics import root, systematic_parents
from hjsampler.solvers.batch import Models

MOMENT_DRAWS = 256  # for a distribution that does not state its moments
POOL = 4  # draws of a prior that is not Gaussian, for each particle that is picked from them


class Gaussian(NamedTuple):
    """A mean `(model, 1, dim)` and a covariance `(model, dim, dim)`."""

    mean: Tensor
    covariance: Tensor


def _mean_and_sd(law: Any) -> tuple[Tensor, Tensor]:
    with suppress(NotImplementedError):
        if law.stddev.isfinite().all():
            return law.mean, law.stddev
    draws = law.sample([MOMENT_DRAWS])
    return draws.mean(0), draws.std(0)


def start_moments(models: Models, scales: Scales) -> Gaussian:
    """Exact, unless a coordinate is a nonlinear formula of random ones. Then they come from cubature."""
    count, dim, law = len(models), models.problem.dim, models.start_distribution()
    if law is None:
        mean, covariance = models.problem.prior.moments
    elif isinstance(law, StartLaw):
        places = {i: place for place, i in enumerate(law.start.random)}
        eye = torch.eye(max(len(places), 1), dtype=torch.float64)
        nodes = math.sqrt(len(eye)) * torch.cat([eye, -eye])

        def choose(i: int, own: Any) -> Tensor:
            centre, sd = _mean_and_sd(own)
            return centre + sd * nodes[:, places[i], None]

        points = law.walk([len(nodes), count], choose).transpose(0, 1)
        mean = points.mean(1, keepdim=True)
        covariance = (points - mean).mT @ (points - mean) / len(nodes)
    else:
        mean, sd = (part.reshape(count, dim) for part in _mean_and_sd(law))
        covariance = sd.square().diag_embed()
    mean = models.stored(mean.reshape(-1, 1, dim).expand(count, -1, -1))
    return Gaussian(*scales.moments(mean, covariance.to(mean).expand(count, dim, dim)))


def twisted_starts(models: Models, n: int, twist: Twist, scales: Scales) -> tuple[Tensor, Tensor]:
    """`n` states for each model from its prior times `exp(twist)`, and the log weights that undo the twist."""
    if has_gaussian_start(models.problem) and not models.problem.bounds:
        mean, covariance = start_moments(models, Scales())
        if not any(offset and covariance[:, i, i].any() for i, offset in enumerate(scales.offsets)):
            distinct = covariance[:1] if covariance.stride(0) == 0 else covariance
            push = root(distinct.nan_to_num(0.0, 0.0, 0.0)).mT.expand_as(covariance)
            steering = twist.recentred(centre := scales.scaled(mean)).integrated(push)[1]
            normal, log_weights = steering.drawn(centre.expand(-1, n, -1))
            return models.stored(mean + normal @ push), log_weights
    pool = models.starts(POOL * n)
    logs = twist(scales.scaled(pool)).nan_to_num(-math.inf, -math.inf, -math.inf)
    picked = systematic_parents(logs.softmax(1).nan_to_num(0.0), n)
    log_weights = logs.logsumexp(1, keepdim=True) - math.log(POOL * n) - logs.gather(1, picked)
    states = pool.gather(1, picked[..., None].expand(-1, -1, pool.shape[2]))
    return models.stored(states), log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
