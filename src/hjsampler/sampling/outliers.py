"""Notices observations that the model hardly ever produces, gaps between modes included."""

import math

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.numerics import inverse_root, mean_and_covariance, standard_normal
from hjsampler.sampling.query import Query

FALSE_ALARMS = 0.001  # the share of the model's own observations that count as unusual
REFERENCE_DRAWS = 3000  # a few more than it takes to see that share
NEIGHBOURS = 4  # one lone draw nearby does not make a place usual
RISKS = {
    **dict.fromkeys(("analytic", "riccati"), "The score is exact there too, but the model hardly fits."),
    "learned": "Training saw almost nothing there, so the network may be wrong.",
}


def unusual(reference: Tensor, y: Tensor, device: torch.device | None = None) -> Tensor:
    """Which rows of `y` are more isolated among the `reference` draws than almost any of those is.

    Distance to the nearest draws finds gaps and tails. In many dimensions it hardly feels one wild
    coordinate, so the largest whitened coordinate is a second test.
    """
    # Draws that the whitening was fitted to look closer than new ones do, when dimensions are many.
    fitted, known = reference.chunk(2) if reference.shape[1] > 20 else (reference, reference)
    mean, covariance = mean_and_covariance(fitted)
    white = (torch.cat([known, y]) - mean) @ inverse_root(covariance).T
    known, new = white.to(device, torch.float32).split([len(known), len(y)])

    def isolation(points: Tensor, rank: int) -> Tensor:
        return torch.cat([torch.cdist(x, known).topk(rank, largest=False).values[:, -1] for x in points.split(512)])

    # A few of the outermost draws bound the limit from below, which is enough to clear most observations.
    distances, above = isolation(new, NEIGHBOURS), math.ceil(FALSE_ALARMS * len(known)) + 1
    outermost = known[known.norm(dim=1).topk(min(8 * above, len(known))).indices]
    limit = isolation(outermost, NEIGHBOURS + 1).topk(above).values[-1]
    if not (distances <= limit).all():
        limit = isolation(known, NEIGHBOURS + 1).quantile(1 - FALSE_ALARMS)
    return ~((distances <= limit) & (new.abs().amax(1) <= 1.3 * known.abs().max()))


def warn_if_unusual(reference: Tensor, query: Query, method: str = "") -> None:
    """`reference` holds draws of the state at `t_obs`, and `method` names the score."""
    if query.y_obs.isnan().all():
        return
    measured = reference + query.obs_noise * standard_normal(*reference.shape)
    patterns, which = (~query.y_obs.isnan()).unique(dim=0, return_inverse=True)
    flagged = torch.zeros(len(query.y_obs), dtype=torch.bool)
    for k, seen in enumerate(patterns):
        if seen.any():
            flagged[which == k] = unusual(measured[:, seen], query.y_obs[which == k][:, seen], query.device).cpu()
    warn_of_rows(flagged, query, method)


def warn_of_rows(flagged: Tensor, query: Query, method: str) -> None:
    """`flagged` is a mask of the unusual observations."""
    if rows := flagged.nonzero().flatten().tolist():
        listed = ", ".join(map(str, rows[:10])) + ", ..." * (len(rows) > 10)
        several = f"{len(rows)} of {len(flagged)} observations (rows {listed}) lie"
        subject = several if len(flagged) > 1 else "The observation lies"
        risk = RISKS.get(method, "The score may be wrong there.")
        warn(
            f"{subject} where the model almost never goes at t = {query.t_obs:g}. {risk} Check the units and t_obs, "
            "widen the prior, or raise eps."
        )
