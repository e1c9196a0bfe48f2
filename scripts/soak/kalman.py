"""The exact answer to a `System`: Kalman's filter at each node of a grid over its unknowns and its subjects' rates."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

from scripts.soak.reference import DEPTH
from scripts.soak.story import TICK
from scripts.soak.system import FORECAST_TICKS, PRIOR_SD, STRUCTURES, Series, System

NODES, ZOOMS, PRIOR_REACH = 41, 3, 5.5  # along each unknown; how often the grid closes in; its first reach, in sds
LOG_RATES = np.linspace(-7, 4, 1101)  # over which a subject's own rate is integrated
EMPTY_SHARE = 0.05  # of the cells

Numbers = dict[str, np.ndarray]  # each `(node,)`


class Tick(NamedTuple):
    """`z' = matrix z + forcing (input, its slope) + normal(0, covariance)`, with nodes on the first axis."""

    matrix: np.ndarray
    forcing: np.ndarray
    covariance: np.ndarray


def _tick(system: System, numbers: Numbers) -> Tick:
    """The input and its slope are two more coordinates. The covariance solves Lyapunov's equation."""
    structure, dim = STRUCTURES[system.structure], system.dim
    rates, which = np.unique(numbers["k"], return_inverse=True)
    generators, covariances = np.zeros((len(rates), dim + 2, dim + 2)), []
    generators[:, :dim, :dim] = [structure.matrix(k) for k in rates]
    generators[:, structure.forced, dim] = generators[:, dim, dim + 1] = 1
    flows = linalg.expm(TICK * generators)
    for drift, flow in zip(generators[:, :dim, :dim], flows[:, :dim, :dim], strict=True):
        stationary = linalg.solve_continuous_lyapunov(drift, -np.diag(np.square(structure.noisy, dtype=float)))
        covariances.append(stationary - flow @ stationary @ flow.T)
    gain, noise = numbers["gain"][:, None, None], numbers["noise"][:, None, None]
    return Tick(flows[which, :dim, :dim], gain * flows[which, :dim, dim:], noise**2 * np.array(covariances)[which])


def _at_nodes(system: System, varied: Numbers) -> Numbers:
    numbers = system.numbers | varied
    return dict(zip(numbers, np.broadcast_arrays(*map(np.atleast_1d, numbers.values())), strict=True))


def add_data(system: System, random: np.random.Generator) -> None:
    """Simulate the measurements exactly. Some cells are left empty."""
    for subject in system.subjects:
        (matrix,), (forcing,), (covariance,) = _tick(system, _at_nodes(system, {"k": np.array([subject.k])}))
        path = [random.normal(system.start_means, system.start_sds)]
        for tick in range(subject.ticks[-1]):
            path.append(random.multivariate_normal(matrix @ path[-1] + forcing @ system.input_over(tick), covariance))
        subject.values = random.normal(np.array(path)[subject.ticks][:, system.measured], system.numbers["s"])
        subject.values[1:-1][random.random(subject.values[1:-1].shape) < EMPTY_SHARE] = np.nan


class Filtered(NamedTuple):
    """The log-likelihood `(node,)`, and the moments `(node, 2 dim)` of `z` at the last tick and at the judged one."""

    log_likelihood: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def _filtered(system: System, subject: Series, numbers: Numbers, step: Tick, with_moments: bool) -> Filtered:
    """A copy of the state is made at the judged tick and never moves, so that the filter smooths it."""
    dim, count = system.dim, len(numbers["k"])
    mean = np.tile(system.start_means, (count, 1))
    covariance = np.tile(np.diag(system.start_sds**2), (count, 1, 1))
    total, rows = np.zeros(count), dict(zip(subject.ticks.tolist(), subject.values, strict=True))
    for tick in range(1, subject.ticks[-1] + 1 + FORECAST_TICKS * system.has_forecast):
        mean[:, :dim] = (step.matrix @ mean[:, :dim, None])[:, :, 0] + step.forcing @ system.input_over(tick - 1)
        covariance[:, :dim] = step.matrix @ covariance[:, :dim]
        covariance[:, :, :dim] = covariance[:, :, :dim] @ step.matrix.swapaxes(1, 2)
        covariance[:, :dim, :dim] += step.covariance
        if with_moments and tick == system.judged_tick:
            mean, covariance = np.tile(mean, 2), np.tile(covariance, (2, 2))
        for coordinate, value in zip(system.measured, rows.get(tick, ()), strict=False):
            if not math.isnan(value):
                variance, miss = covariance[:, coordinate, coordinate] + numbers["s"] ** 2, value - mean[:, coordinate]
                gain = covariance[:, :, coordinate] / variance[:, None]
                total -= (miss**2 / variance + np.log(2 * math.pi * variance)) / 2
                mean += gain * miss[:, None]
                covariance -= gain[:, :, None] * covariance[:, None, coordinate]
    return Filtered(total, mean, covariance.diagonal(axis1=1, axis2=2))


def _all_subjects(system: System, varied: Numbers, with_moments: bool) -> list[Filtered]:
    numbers = _at_nodes(system, varied)
    step = _tick(system, numbers)
    return [
        _filtered(system, subject, numbers, step, with_moments and subject is system.subjects[0])
        for subject in system.subjects
    ]


class SystemAnswer(NamedTuple):
    """The posterior.

    Attributes:
        means, sds, kurtoses: Shape `(2, dim)`: of the first subject's `z` at the judged tick, and at a forecast's end.
        predicted_sd: Of a new measurement of the first coordinate at that end.
        laws: For each unknown, and for the first subject's `rate`: points, and the distribution function at them.
    """

    log_evidence: float
    means: np.ndarray
    sds: np.ndarray
    kurtoses: np.ndarray
    predicted_sd: float
    laws: dict[str, tuple[np.ndarray, np.ndarray]]


def _law(logs: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cumulative = integrate.cumulative_simpson(masses, initial=0)
    return np.exp(logs), cumulative / cumulative[-1]


def _zoomed(axes: dict[str, np.ndarray], joint: np.ndarray) -> dict[str, np.ndarray]:
    """A new grid over the part of the old one that holds the mass."""
    inside = np.nonzero(joint.reshape([NODES] * len(axes)) > joint.max() - DEPTH) if axes else ()
    return {
        name: np.linspace(axis[max(index.min() - 1, 0)], axis[min(index.max() + 1, NODES - 1)], NODES)
        for (name, axis), index in zip(axes.items(), inside, strict=True)
    }


def answer(system: System) -> SystemAnswer:
    reach = PRIOR_SD * np.linspace(-PRIOR_REACH, PRIOR_REACH, NODES)
    axes = {name: math.log(median) + reach for name, median in system.priors.items()}
    has_effects = system.numbers["w"] > 0
    by_rate = _all_subjects(system, {"k": np.exp(LOG_RATES)}, True) if has_effects else []
    for zoom in range(ZOOMS + 1):
        logs = {name: x.flatten() for name, x in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}
        numbers = _at_nodes(system, {name: np.exp(values) for name, values in logs.items()})
        if has_effects:
            effects = stats.norm.logpdf(LOG_RATES, np.log(numbers["k"])[:, None], numbers["w"][:, None])
            effects, first = special.log_softmax(effects, 1), by_rate[0]
            likelihoods = [special.logsumexp(effects + each.log_likelihood, 1) for each in by_rate]
        else:
            first, *others = _all_subjects(system, numbers, zoom == ZOOMS)
            likelihoods = [each.log_likelihood for each in (first, *others)]
        joint = sum(likelihoods) + sum(
            stats.norm.logpdf(logs[name], math.log(system.priors[name]), PRIOR_SD) + math.log(axis[1] - axis[0])
            for name, axis in axes.items()
        )
        axes = axes if zoom == ZOOMS else _zoomed(axes, joint)

    weights = special.softmax(joint)
    table, noise_variance = weights.reshape([NODES] * len(axes)), weights @ numbers["s"] ** 2
    laws = {
        name: _law(axis, np.moveaxis(table, k, 0).reshape(NODES, -1).sum(1))
        for k, (name, axis) in enumerate(axes.items())
    }
    if has_effects:
        weights = weights @ special.softmax(effects + first.log_likelihood, 1)
        laws["rate"] = _law(LOG_RATES, weights)
    means = weights @ first.means
    squares = (first.means - means) ** 2
    variances = weights @ (first.variances + squares)
    fourth = weights @ (squares**2 + 6 * squares * first.variances + 3 * first.variances**2)
    moments = means, np.sqrt(variances.clip(min=0)), fourth / variances.clip(min=1e-30) ** 2
    predicted_sd = math.sqrt(variances[0] + noise_variance)
    return SystemAnswer(float(special.logsumexp(joint)), *(x.reshape(2, -1)[::-1] for x in moments), predicted_sd, laws)
