"""Decides whether a field's network can take a problem, and fixes its units from a small simulation."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.methods.amortized.fields.design import FieldDesign
from hjsampler.methods.amortized.fields.model import lattice_of, log_likelihood, measure
from hjsampler.methods.amortized.fields.sizes import checked_shape, shared_prior, shifted_sites
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.transitions.design import Coverage
from hjsampler.model import features
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded
from hjsampler.solvers.simulate import Simulator

PILOT_VALUES, MIN_PILOT_PATHS, PILOT_TIMES = 2**14, 4, 17
# An interval may last this many of the drift's time scales. One step of 0.3 on Lorenz 96, which is 2.4, is too long.
TIME_SCALES = 0.5
MIN_STEPS, MAX_STEPS = 4, 10  # of Heun's scheme in an interval; the most are each a twentieth of a time scale
MAX_KNOTS = 400  # of a training series. A longer one teaches little more, since the filter has forgotten its start.
MARGIN = 0.3  # of the range of the pilot's states, on either side
EDGE = 4  # sites beside an edge, which may differ from the others in a homogeneous field
NOT_TAKEN = (features.UNKNOWN_PARAMETERS, features.NO_NOISE, features.BOUNDS)


def check_field(problem: Problem, trainer: TrainerSettings) -> None:
    """Refuse, by name, what the network of a field does not take."""
    process, data = problem.varied_process, problem.data
    assert data and isinstance(process, SDE)
    found = {name: features.FEATURES[name](problem) for name in NOT_TAKEN} | {
        "a range of eps": process.eps_range,
        "inputs": data.inputs,
        "noise that sites share (a sigma that is not diagonal)": not process.diagonal,
        f"trainer.solver={trainer.solver}": trainer.solver != "heun",
    }
    for name in filter(found.get, found):
        raise InputError(f"amortize=true on a field does not take {name}. Sample with score=auto, with no training.")
    if problem.sensors is None or problem.sensors.reach:
        raise InputError(
            "amortize=true on a field needs measurements that act site by site: one column for each site, with "
            'noise_std or a likelihood in that site alone, such as "poisson(exp(y[i]))".'
        )
    checked_shape(process.shape, len(lattice_of(problem).shape))


def _is_homogeneous(problem: Problem, y: Tensor, times: list[float]) -> bool:
    """Whether all sites share one prior, and the process and the likelihood commute with shifts, away from edges."""
    sde, (shape, periodic) = problem.varied_process, lattice_of(problem)
    assert isinstance(sde, SDE) and problem.data
    inner = torch.arange(problem.dim).view(shape)
    inner = (inner if periodic else inner[tuple(slice(EDGE, side - EDGE) for side in shape)]).flatten()

    def of_one_value(y: Tensor, t: float) -> Tensor:
        return log_likelihood(problem, y, t, cell.expand_as(y)).nan_to_num(0.0, 0.0, 0.0)

    functions: list[Callable[[Tensor, float], Tensor]] = [sde.drift, sde.noise_variances]
    if problem.data.noise_std is None:
        cell = problem.data.values.nanmedian()
        functions.append(of_one_value)
    for order in (shifted_sites(shape, axis) for axis in range(len(shape))):
        for function in functions:
            for t in times:
                plain, shifted = function(y, t)[:, order], function(y[:, order], t)
                if ((plain - shifted)[:, inner].abs() > 1e-5 * plain.abs().mean()).any():
                    return False
    return shared_prior(problem) is not None


def _drift_rate(sde: SDE, paths: Tensor, times: list[float]) -> float:
    """The largest rms of `J v` for white `v`, with the drift's Jacobian `J`. It is the same at any size."""
    rates = []
    for y, t in zip(paths, times, strict=True):
        nudge = 1e-3 * paths.std() * torch.randn_like(y)
        rates.append(float((sde.drift(y + nudge, t) - sde.drift(y, t)).norm() / nudge.norm()))
    return max(rates)


def _mean_gap(problem: Problem) -> float:
    """The example's mean time between the start and the measurements of each subject."""
    data, gaps = problem.data, list[float]()
    assert data
    measured = ~data.values.isnan().all(1)
    for subject in data.subject_of_row.unique():
        times = problem.row_times[measured & (data.subject_of_row == subject)].numpy()
        gaps += np.diff(np.unique([problem.start, *times])).tolist()
    return float(np.mean(gaps)) if gaps else problem.end - problem.start


def _simulated(problem: Problem, end: float, step: float | None) -> tuple[list[float], Tensor, float]:
    """Even times up to `end`, paths `(time, path, site)` at those, and a step of the simulation that suits them."""
    times = np.linspace(problem.start, end, PILOT_TIMES).tolist()
    y = problem.prior.sample(max(PILOT_VALUES // problem.dim, MIN_PILOT_PATHS))
    simulator = Simulator(problem.until(end), dt=step)
    try:
        grid = simulator.grid(y, times)
        paths = torch.stack([y, *simulator.walk(y, grid, times)])
    except DivergenceError as error:
        raise DivergenceError(f"{error} Training series last to t = {end:g}; amortize.length sets that.") from None
    return times, paths, step or float(np.median(np.diff(grid)))


def _widened(sde: SDE, extreme: float, margin: float, t: float) -> float:
    """`extreme + margin`, unless the process is undefined there, as a square root is below 0."""
    y = torch.full((1, sde.dim), extreme + margin, dtype=torch.float64)
    return extreme + margin if (sde.drift(y, t) + sde.noise_variances(y, t)).isfinite().all() else extreme


def field_design(problem: Problem, coverage: Coverage, trainer: TrainerSettings) -> FieldDesign:
    """The units and the ranges for the field of `problem`, whose data are the example."""
    sde, sensors, gap = problem.varied_process, problem.sensors, _mean_gap(problem)
    assert isinstance(sde, SDE) and sensors
    horizon = problem.start + min(coverage.length * (problem.end - problem.start), MAX_KNOTS * gap)
    with seeded(1):
        times, paths, step = _simulated(problem.subject(0), horizon, trainer.dt)
        natural = TIME_SCALES / max(_drift_rate(sde, paths, times), 1e-300)
        homogeneous = _is_homogeneous(problem, paths[-1, :MIN_PILOT_PATHS], times)
        noise = [] if sensors.noise_std is None else sensors.noise_std[~sensors.values.isnan()].aminmax()
        values = paths if noise else torch.stack([measure(problem, y, t) for y, t in zip(paths, times, strict=True)])
    # The example's gap is a whole number of intervals, unless it is far shorter than they may be.
    longest = gap / math.ceil(gap / natural) if gap > natural else gap * min(math.floor(natural / gap), 2)
    low, high, values = float(paths.min()), float(paths.max()), values[values.isfinite()]
    return FieldDesign(
        coverage,
        longest,
        trainer.dt or min(max(step, longest / MAX_STEPS), longest / MIN_STEPS),
        gap,
        min(horizon, problem.start + MAX_KNOTS * longest),
        float(paths.mean()),
        float(paths.std()),
        _widened(sde, low, -MARGIN * (high - low), problem.start),
        _widened(sde, high, MARGIN * (high - low), problem.start),
        float(values.mean()),
        float(values.std()) or 1.0,
        [float(level) for level in noise],
        homogeneous,
    )
