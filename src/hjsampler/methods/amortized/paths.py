"""Posterior paths of many series from one amortized network, each with its own parameters.

p(parameters, path | series) = p(parameters | series) p(Y_last | parameters, series) prod p(Y_k | Y_next, ...)
"""

from dataclasses import replace

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.methods.amortized import correction
from hjsampler.methods.amortized.score import CHUNK, AmortizedScore
from hjsampler.methods.amortized.unlike import warn_if_unlike
from hjsampler.methods.particles import ParticleSolution
from hjsampler.methods.particles import paths as particle_paths
from hjsampler.methods.transitions import paths as transition_paths
from hjsampler.methods.transitions.score import folded_log_prob
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, resample
from hjsampler.posterior import Posterior
from hjsampler.sampling import samplers
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import MIN_SIZE
from hjsampler.solution import Solution
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.step_control import finite_paths
from hjsampler.solvers.timetable import Timetable
from hjsampler.summary import spread_indices

# Draws of the parameters among which a `y_obs` chooses: this many for each path, within these limits.
CANDIDATES_PER_PATH, MIN_CANDIDATES, MAX_CANDIDATES = 20, 4000, 200_000


def draw_posterior(score: AmortizedScore, query: Query) -> Posterior:
    """Paths of each series with its parameters, after a warning if training did not cover it."""
    warn_if_unlike(score, query)
    if not (score.problem.parameters or score.problem.process.is_deterministic or query.y_obs.isnan().all()):
        # With known parameters, a `y_obs` is taken in as by any learned transitions.
        return samplers.draw_posterior.dispatch(Solution)(score, query)
    transition_paths.warn_of_steps(query)
    query = replace(query, solver="heun", steps=None, dt=None, compile=False)
    if not query.reweight:
        posterior = _drawn(score, query)
        if posterior.parameters and query.y_obs.isnan().all():
            correction.warn_if_far_off(score, query, posterior)
        return posterior
    if score.problem.parameters:
        return correction.reweighted(score, query)
    if score.problem.process.is_deterministic:  # nothing is left unknown, so there is nothing to correct
        return particle_paths.draw_posterior(ParticleSolution(score.problem, 1.0, None), query)
    few = [query.times[k] for k in spread_indices(len(query.times), correction.COMPARED_TIMES)]
    return correction.filtered(score, query, _drawn(score, replace(query, times=few)))


def _drawn(score: AmortizedScore, query: Query) -> Posterior:
    problem, series, (summary, now) = score.problem, torch.arange(len(query.y_obs)), score.latest(query.t_obs)
    query.check_memory(8 if problem.process.is_deterministic else 4)
    if not query.y_obs.isnan().all():
        (z, last), series = _observed(score, query), 0 * series
    else:
        z, last = score.draw_current(summary, now, query.num_samples)
    values = {name: draws for name, draws in score.values(z).items() if name in problem.parameters}
    if problem.process.is_deterministic:
        samples = _integrated(problem, values, query)
    else:
        samples = transition_paths.walk_back(score, last, series, query, score.scales.features(z) if values else None)
    return query.posterior(samples, problem, parameters=values)


def _integrated(problem: Problem, parameters: dict[str, Tensor], query: Query) -> Tensor:
    """The ODE's solutions `(series, draw, time, dim)` under the `parameters` `(series, draw)`."""
    table, n = Timetable(problem, query.t_obs, query.times, measured=False), query.num_samples
    samples = torch.empty(len(query.y_obs) * n, len(query.times), problem.dim, dtype=torch.float64)
    # A Python function takes one time, so it gets one series at once.
    for part in torch.arange(len(samples)).split(CHUNK if problem.is_in_formulas else n):
        own = {name: draws.flatten()[part] for name, draws in parameters.items()}
        models = Models(table, part // n, own, samples[:0].to(query.device), Resolution())
        samples[part] = finite_paths(models.paths().cpu(), query.times, "posterior paths")
    return samples.unflatten(0, (-1, n))


def _observed(score: AmortizedScore, query: Query) -> tuple[Tensor, Tensor]:
    """`draw_current` given each row of `y_obs` too, by resampling candidates in proportion to its density."""
    if score.problem.process.is_deterministic:
        raise InputError("With eps: 0, y_obs needs reweight=true. Or add it to the series as a measurement.")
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
