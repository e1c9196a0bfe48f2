"""Posterior paths from a learned score, with the shortcuts that its whitening allows."""

from torch import Tensor

from hjsampler.methods.learned import field_starts
from hjsampler.methods.learned.reduction import reduction_of
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.learned.spectral import SpectralWhitening
from hjsampler.methods.learned.twins import check_at_observations
from hjsampler.sampling import diffusion
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import PathWeights


def draw_paths(score: LearnedScore, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths `(observation, draw, time, dim)` of the reversed SDE and, with `reweight`, their log weights."""
    diffusion.check_applies(score, query)
    if isinstance(score.whitening, SpectralWhitening):
        field_starts.warn_if_unusual(score.whitening, query)
        starts = field_starts.draw_starts(score, score.whitening, query)
    else:
        starts = diffusion.checked_starts(score, query)
    samples, weights = _paths_from(score, starts, query)
    check_at_observations(score, query, samples, lambda *twins: _paths_from(score, *twins)[0])
    return samples, weights


def _paths_from(score: LearnedScore, starts: Tensor, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    # Euler's scheme is the paper's, on the whole state, and weights are those of whole paths.
    reduction = None if query.solver == "euler" or query.reweight else reduction_of(score)
    if reduction is None or query.times[0] == query.t_obs:
        return diffusion.paths_from(score, starts, query)
    double = reduction.needs_double(starts, query.t_obs)
    reduced, _ = diffusion.paths_from(reduction.score, reduction.project(starts, query.t_obs), query, double)
    return reduction.lift(reduced, starts, query, reduced.new_empty(0, device=query.device)), None
