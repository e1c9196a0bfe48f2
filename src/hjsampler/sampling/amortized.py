"""Posterior paths of many series from one amortized network, each with its own parameters.

p(parameters, path | series) = p(parameters | series) p(Y_last | parameters, series) prod p(Y_k | Y_next, ...)
"""

from dataclasses import replace

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.numerics import effective_size, resample
from hjsampler.posterior import Posterior
from hjsampler.sampling import correction, learned
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import MIN_SIZE
from hjsampler.scores.learned.amortized import AmortizedScore
from hjsampler.scores.learned.backward import folded_log_prob
from hjsampler.summary import spread_indices

# Draws of the parameters among which a `y_obs` chooses: this many for each path, within these limits.
CANDIDATES_PER_PATH, MIN_CANDIDATES, MAX_CANDIDATES = 20, 4000, 200_000


def draw_posterior(score: AmortizedScore, query: Query) -> Posterior:
    """For series, or for a `y_obs` with unknown parameters. With known ones, `learned.draw_paths` takes a `y_obs`."""
    learned.warn_of_steps(query)
    query = replace(query, solver="heun", steps=None, dt=None, compile=False)
    if not query.reweight:
        return _drawn(score, query)
    if score.problem.parameters:
        return correction.reweighted(score, query)
    few = [query.times[k] for k in spread_indices(len(query.times), correction.COMPARED_TIMES)]
    return correction.filtered(score, query, _drawn(score, replace(query, times=few)))


def _drawn(score: AmortizedScore, query: Query) -> Posterior:
    series = torch.arange(len(query.y_obs))
    if query.y_obs.isnan().all():
        z, last = score.draw_current(*score.latest(query.t_obs), query.num_samples)
    else:
        (z, last), series = _observed(score, query), 0 * series
    given = score.scales.features(z) if score.problem.parameters else None
    samples, values = learned.walk_back(score, last, series, query, given), score.values(z)
    return query.posterior(samples, score.problem, parameters={name: values[name] for name in score.problem.parameters})


def _observed(score: AmortizedScore, query: Query) -> tuple[Tensor, Tensor]:
    """`draw_current` given each row of `y_obs` too, by resampling candidates in proportion to its density."""
    if (query.exact.any(1) & ~query.exact.all(1)).any():
        raise InputError(
            "With unknown parameters, y_obs must be exact in all coordinates or in none. Give obs_noise, fix the "
            "parameters, or use reweight=true."
        )
    n, (summary, now) = query.num_samples, score.latest(query.t_obs)
    z, states = score.draw_current(summary, now, min(max(CANDIDATES_PER_PATH * n, MIN_CANDIDATES), MAX_CANDIDATES))
    warn_if_unusual(states[0, :REFERENCE_DRAWS], query, "learned")
    laws, picks, sizes = score.network.marginal(summary, now, score.scales.features(z)), [], []
    for row, y in enumerate(query.y_obs):
        if query.exact[row].all():
            log_weights = folded_log_prob(laws, score.units.standard(y)[None, None], score.walls(y.device))[0]
        else:
            log_weights = query.measurement(row).log_likelihood(states[0])
        picks.append(resample(log_weights, n))
        sizes.append(float(effective_size(log_weights)))
    if min(sizes) < max(MIN_SIZE, n / 20):
        warn(
            f"Observation {sizes.index(min(sizes))} leaves only {min(sizes):.0f} effective draws of the parameters. "
            "Raise num_samples, or use score=particles."
        )
    picked = torch.stack(picks)
    return z[0, picked], query.y_obs[:, None].where(query.exact[:, None], states[0, picked])
