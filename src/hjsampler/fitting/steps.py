"""How many even steps a particle filter needs."""

import math
from functools import partial

import torch
from torch import Tensor

from hjsampler.filters.batch_kalman import varies_smoothly
from hjsampler.filters.batch_particle import particle_filter
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models
from hjsampler.solvers.simulate import forward_factor, prior_starts
from hjsampler.solvers.step_control import run_pilot

# The share of the default steps that is taken. Those suit a million draws, and not a few thousand.
STEP_DENSITY = 0.45
PARTICLES, CLOUDS, PATHS = 256, 8, 48  # of the trial filter; the times at which the pilot starts; its paths at each


def steps_needed(typical: Problem, models: Models, rounds: int, effort: float) -> int:
    """Over the whole span. `typical` is the first subject under the parameters of `models`, which holds it alone.

    Where the process does not change in time, one short pilot run serves all gaps between measurements. It starts
    from the filter at several times, so it meets the states that matter, and judges errors by the filter's spread.
    """
    span, breaks = typical.end - typical.start, typical.breaks
    window, clouds = span, [prior_starts(typical, PARTICLES)]
    if typical.data and not (breaks or varies_smoothly(typical)):
        window, found = float(torch.tensor(typical.edges, dtype=torch.float64).diff().max()), list[Tensor]()
        particle_filter(models, models.starts(PARTICLES), rounds, watch=lambda _, y: found.append(y[0].cpu().clone()))
        found = [y.double() for y in found if y.isfinite().all() and y.std(0).any()]
        clouds = [y[torch.randperm(PARTICLES)[:PATHS]] for y in clouds + found[:: math.ceil(len(found) / CLOUDS) or 1]]
    dynamics, stops = partial(typical.sde.at, like=clouds[0]), [typical.start, *breaks, typical.start + window]
    pilot = run_pilot(dynamics, torch.stack(clouds), stops, confine=typical.confined, repeats=span / window)
    first_order = typical.sde.state_dependent and not models.kernel(models.starts(PARTICLES))
    density = STEP_DENSITY * max(effort, 1) ** 0.25 * (3 if first_order else 1)
    return math.ceil(pilot.refinement.sum() * density * forward_factor(pilot) * span / window)
