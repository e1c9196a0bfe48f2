"""Forecasts and scenarios, for a fit by any method.

Nothing is measured after the time `L` of a subject's last measurement, so by the Markov property

    p(theta, path | data, scenario) = p(theta, path up to L | data) p(path after L | Y_L, theta, scenario)

The first factor is the fit's own posterior, and the second is the model itself, simulated forward.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.posterior import Posterior
from hjsampler.sampling.query import Query, default_times, kept_times
from hjsampler.sampling.samplers import draw_posterior
from hjsampler.solution import Solution
from hjsampler.solvers.forecast import carry_on


def forecast_times(continued: Problem, times: Any) -> list[float]:
    """The user's `times`, or else a grid fine enough to plot that holds every row of the forecast."""
    if times is not None:
        return kept_times(continued, times, continued.end)
    assert continued.data is not None
    return sorted({*default_times(continued, continued.end), *continued.row_times[continued.data.is_forecast].tolist()})


def _last_known(continued: Problem, query: Query) -> Tensor:
    """The time `(subject,)` of the last thing that each subject's paths are conditioned on."""
    data, times = continued.data, continued.row_times
    assert data is not None
    if not query.y_obs.isnan().all():
        if (first := float(times[data.is_forecast].min())) < query.t_obs:
            raise InputError(f"The forecast starts at t = {first:g}, before y_obs at {query.t_obs:g}. Set t_obs.")
        return times.new_tensor([query.t_obs])
    used = ~data.values.isnan().all(1) & (times <= query.t_obs)
    start = times.new_full((len(data.subjects or [None]),), continued.start)
    return start.scatter_reduce(0, data.subject_of_row[used], times[used], "amax")


def draw_forecast(solution: Solution, query: Query, continued: Problem) -> Posterior:
    """Paths at `query.times`, which may reach to the end of `continued`: the problem with the forecast's rows."""
    data, last = continued.data, _last_known(continued, query)
    assert data is not None
    # The fit holds up to the first new row. So all subjects can be carried on together, unless such a row comes early.
    is_together = last.max() <= continued.row_times[data.is_forecast].min()
    since = last.max().expand_as(last) if is_together else last
    early = sorted({*(t for t in query.times if t <= since.max()), *since.tolist()})
    fit = draw_posterior(solution.with_subjects_of(continued), replace(query, times=early))

    times = torch.tensor(query.times, dtype=torch.float64)
    samples = fit.samples[:, :, torch.searchsorted(fit.times, times).clamp(max=len(early) - 1)]
    for start in since[since < times[-1]].unique().tolist():
        later, states = times[times > start].tolist(), fit.samples[:, :, early.index(start)].double()
        if data.subjects:
            group = since == start
            part = continued if group.all() else continued.with_data(data.select(group[data.subject_of_row]))
            parameters = {name: draws[group] for name, draws in fit.parameters.items()}
            paths = carry_on(part, states[group], start, later, parameters, query.device)
            samples[group, :, -len(later) :] = paths.to(samples)
        else:  # the paths of all observations are draws of the one subject
            parameters = {name: draws.reshape(1, -1) for name, draws in fit.parameters.items()}
            paths = carry_on(continued, states.flatten(0, 1)[None], start, later, parameters, query.device)
            samples[:, :, -len(later) :] = paths[0].unflatten(0, states.shape[:2])
    posterior = replace(
        fit, samples=samples, times=times, problem=continued, forecast_start=last.expand(len(samples)).clone()
    )
    predicted = torch.stack([posterior.predictive_of(row) for row in range(len(samples))])
    return replace(posterior, predicted_names=data.columns, predicted=predicted)
