"""Notices observations that the model hardly ever produces, gaps between modes included."""

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.numerics import (
    inverse_root,
    mean_and_covariance,
    standard_normal,
)
from hjsampler.sampling.query import Query

REFERENCE_DRAWS = 3000
NEIGHBOURS = 4
FALSE_ALARMS = 0.001


def unusual(reference: Tensor, y: Tensor) -> Tensor:
    """Which rows of `y` are more isolated among the `reference` draws than almost any of those is.

    Distance to the nearest draws finds gaps and tails. In many dimensions it hardly feels one wild
    coordinate, so the largest whitened coordinate is a second test.
    """
    mean, covariance = mean_and_covariance(reference[: len(reference) // 2] if reference.shape[1] > 20 else reference)
    whiten = inverse_root(covariance)
    # Draws that the whitening was fitted to look closer than new ones do, when dimensions are many.
    known = ((reference[len(reference) // 2 :] if reference.shape[1] > 20 else reference) - mean) @ whiten.T
    known, new = known.float(), ((y - mean) @ whiten.T).float()

    def isolation(points: Tensor, rank: int) -> Tensor:
        return torch.cat(
            [torch.cdist(part, known).topk(rank, largest=False).values[:, -1] for part in points.split(512)]
        )

    limit = isolation(known, NEIGHBOURS + 1).quantile(1 - FALSE_ALARMS)
    return ~((isolation(new, NEIGHBOURS) <= limit) & (new.abs().amax(1) <= 1.3 * known.abs().max()))


def warn_if_unusual(reference: Tensor, query: Query) -> None:
    """`reference` holds draws of the state at `t_obs`."""
    measured = reference + query.obs_noise * standard_normal(*reference.shape)
    patterns, which = (~query.y_obs.isnan()).unique(dim=0, return_inverse=True)
    flagged = torch.zeros(len(query.y_obs), dtype=torch.bool)
    for k, seen in enumerate(patterns):
        if seen.any():
            flagged[which == k] = unusual(measured[:, seen], query.y_obs[which == k][:, seen])
    rows = flagged.nonzero().flatten().tolist()
    if rows:
        listed = ", ".join(map(str, rows[:10])) + ", ..." * (len(rows) > 10)
        subject = (
            "The observation lies"
            if len(flagged) == 1
            else f"{len(rows)} of {len(flagged)} observations (rows {listed}) lie"
        )
        warn(
            f"{subject} where the model almost never goes at t = {query.t_obs:g}, so training saw almost nothing "
            "there and a learned or gridded score may be wrong. Check the units and t_obs, widen the prior, raise "
            "eps, or check the result with reweight=true."
        )
