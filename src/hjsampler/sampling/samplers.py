"""Which sampler draws the paths of which solution, and the checks on what it drew."""

from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError, warn
from hjsampler.posterior import Posterior
from hjsampler.sampling import diffusion
from hjsampler.sampling.query import Query
from hjsampler.sampling.runaways import check_strays
from hjsampler.sampling.weights import PathWeights, resample_paths
from hjsampler.solution import Score, Solution

MAX_OUTSIDE = 0.01  # a larger share of draws outside the prior's support is worth a warning
UNDERTRAINED = (
    "A network also loses paths that leave where it was trained: check the observation, train longer, or use "
    "score=ensemble."
)


@singledispatch
def draw_paths(solution: Solution, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths `(observation, draw, time, dim)` and any log weights, by the method for this kind of solution."""
    raise InputError(f"No sampler takes a {type(solution).__name__}.")


draw_paths.register(Score, diffusion.draw_paths)


@singledispatch
def draw_posterior(solution: Solution, query: Query) -> Posterior:
    """The paths, resampled if they have weights, with the figures that belong to them."""
    ess = log_evidence = error_of_evidence = None
    try:
        samples, weights = draw_paths(solution, query)
        if weights is not None:
            ess, log_evidence = resample_paths(samples, weights)
        if extent := solution.extent():
            check_strays(extent, samples, query)
    except DivergenceError as error:
        if not _is_trained(solution):
            raise
        raise DivergenceError(f"{error} {UNDERTRAINED}") from None
    if weights is None and query.y_obs.isnan().all() and (of_data := solution.log_evidence(query.t_obs)) is not None:
        log_evidence = torch.tensor([of_data], dtype=torch.float64)
        if (standard_error := solution.log_evidence_error(query.t_obs)) is not None:
            error_of_evidence = torch.tensor([standard_error], dtype=torch.float64)
    outside = _outside_support(solution, samples) if query.times[0] == solution.problem.start else None
    return query.posterior(
        samples,
        solution.problem,
        ess=ess,
        log_evidence=log_evidence,
        log_evidence_error=error_of_evidence,
        outside_support=outside,
    )


def _is_trained(solution: Solution) -> bool:
    """A user's own score says so by its name."""
    return solution.trained or getattr(solution, "method", None) == "learned"


def _outside_support(solution: Solution, samples: Tensor) -> Tensor | None:
    problem = solution.problem
    if problem.prior.in_support(samples[0, :1, 0].double()) is None:
        return None
    masks: list[Any] = [problem.prior.in_support(x.double()) for x in samples[:, :, 0].flatten(0, 1).split(65_536)]
    share = (~torch.cat(masks)).view(samples.shape[:2]).sum(1) / samples.shape[1]
    if share.max() > MAX_OUTSIDE:
        cures = {"train longer": _is_trained(solution), "set bounds": not problem.bounds}
        cures |= {"use reweight=true, which removes them": problem.prior.has_density and not problem.bounds}
        warn(
            f"{float(share.max()):.1%} of the draws for observation {int(share.argmax())} start outside the prior's "
            f"support. None were dropped. You can {', or '.join(filter(cures.get, cures)) or 'use another score'}."
        )
    return share
