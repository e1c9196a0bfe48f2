"""The entry to stage 2."""

from dataclasses import replace
from typing import Any

import torch

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.doubts import collect_doubts
from hjsampler.errors import InputError, warn
from hjsampler.formulas.networks import DRAW
from hjsampler.io.forecast_table import continued
from hjsampler.model.learnable import note_best_fit
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.posterior import Posterior
from hjsampler.sampling.derived import with_definitions
from hjsampler.sampling.forecast import draw_forecast, forecast_times
from hjsampler.sampling.query import Query, kept_times, observations
from hjsampler.sampling.samplers import draw_posterior
from hjsampler.solution import Solution
from hjsampler.solvers.step_control import MAX_STEPS
from hjsampler.solvers.steppers import STEPPERS


@torch_defaults()
def sample(
    score: Solution,
    y_obs: Any = None,
    *,
    data: Any = None,
    dim: Any = None,
    parameters: Any = None,
    forecast: Any = None,
    t_obs: Any = None,
    obs_noise: Any = 0.0,
    times: Any = None,
    num_samples: int | None = None,
    seed: int | None = None,
    device: Any = "auto",
    solver: str = "heun",
    steps: int | None = None,
    dt: float | None = None,
    reweight: bool = False,
    eps: float | None = None,
    progress: bool = True,
    compile: bool = False,
) -> Posterior:
    """Draw paths of `Y` given an observation at `t_obs`, and given the problem's data up to then.

    Args:
        score: From `train`, `solve` or `load`.
        y_obs: A number, a vector, a list of vectors or a file. In one dimension a flat list is several
            observations. None marks an unobserved coordinate. Optional when the problem has data.
        data: Another series, or a list of them, for a network that was trained with `amortize=True`.
        dim: For such a network of a field: the size of `data`, if it is not that of the training.
        parameters: For such a network, maps some of its unknown parameters to the values at which to fix them.
        forecast: Rows after the last measurement, with the data's time and input columns: a file, a data frame, a
            mapping of columns, or just the times. The paths go on through them, with any method and with no new fit,
            and the result gains `predicted`.
        t_obs: When it was observed; by default the end of the span.
        obs_noise: The standard deviation of the measurement: one number, or one for each coordinate.
        times: The times to keep, in `[start, t_obs]` or up to a forecast's end; by default a grid to plot.
        num_samples: Paths for each observation. By default 10,000; with `per_subject` 4,000, or 2,000 for a crowd.
        seed: The same seed gives the same draws. With none, torch's global generator decides.
        solver: "heun" or "euler".
        steps: How many steps, graded to suit the problem. By default, as many as accuracy needs.
        dt: An even step, instead of `steps`.
        reweight: Correct the draws with path weights, and report their effective size and the evidence.
        eps: The noise level, for a network that was trained over a range.
        progress: Show a bar on runs that take more than two seconds.
        compile: Run the steps of the reversed SDE through `torch.compile`.
    """
    if not isinstance(score, Solution):
        raise InputError(f"sample needs a score from train, solve or load, but was given a {type(score).__name__}.")
    if not score.draws_functions:
        note_best_fit(score.problem)
    earlier_doubts = score.doubts
    for doubt in earlier_doubts if score.is_from_file else ():
        warn(doubt)
    with collect_doubts() as doubts_of_request:
        score = score.at_parameters({} if parameters is None else parameters).at_eps(eps)
        if dim is not None:
            score = score.at_size(dim, data is not None)
        if data is not None:
            score = score.given(data)
        extended = None if forecast is None else continued(score.problem, forecast)
    if (latest := times if t_obs is None and extended is None else t_obs) is not None:
        name = "times" if t_obs is None else "t_obs"
        score = score.reaching(float(checks.array(score.problem.as_times(latest, name), name).max()))
    problem = score.problem
    t_obs = problem.end if t_obs is None else problem.checked_time(t_obs, "t_obs")
    if t_obs == problem.start:
        raise InputError(f"t_obs must be after the start of t_span, {problem.start:g}.")
    noise = checks.per_coordinate(0.0 if obs_noise is None else obs_noise, "obs_noise", problem.dim, problem.names)
    if (noise < 0).any():
        raise InputError(f"obs_noise is a standard deviation and must not be negative, but is {noise.min():g}.")
    if y_obs is None and noise.any():
        raise InputError("obs_noise belongs to y_obs, which is not given. The noise of a series is data.noise_std.")
    if steps is not None and dt is not None:
        raise InputError("Give steps (a graded grid) or dt (an even one), not both.")
    query = Query(
        y_obs=observations(problem, y_obs),
        obs_noise=noise,
        t_obs=t_obs,
        times=kept_times(problem, times, t_obs) if extended is None else forecast_times(extended, times),
        num_samples=score.default_draws if num_samples is None else checks.integer(num_samples, "num_samples"),
        solver=checks.choice(solver, "solver", STEPPERS),
        steps=None if steps is None else checks.integer(steps, "steps", high=MAX_STEPS),
        dt=None if dt is None else checks.positive(dt, "dt"),
        reweight=checks.flag(reweight, "reweight"),
        seed=int(torch.randint(2**62, ())) if seed is None else checks.integer(seed, "seed", 0, 2**64 - 1),
        device=pick_device(device),
        progress=progress,
        compile=checks.flag(compile, "compile"),
    )
    if problem.process.is_deterministic and query.exact.any():
        raise InputError("An exact y_obs needs noise in the process, so eps must be positive. Or give obs_noise.")
    # A forecast holds the fit's paths beside its own for a while, and then a draw of each measured column.
    of_forecast = problem.dim + len(problem.data.columns) if extended and problem.data else 0
    query.check_memory(4, len(problem.defined_names) + of_forecast)

    with collect_doubts() as doubts_of_draws, seeded(query.seed), torch.no_grad():
        posterior = draw_posterior(score, query) if extended is None else draw_forecast(score, query, extended)
        posterior = with_definitions(posterior)
    # Which draw of an unknown function each path follows has served the forecast and the definitions.
    parameters = {name: draws for name, draws in posterior.parameters.items() if name != DRAW}
    posterior = replace(posterior, parameters=parameters)
    return replace(posterior, doubts=tuple(dict.fromkeys([*earlier_doubts, *doubts_of_request, *doubts_of_draws])))
