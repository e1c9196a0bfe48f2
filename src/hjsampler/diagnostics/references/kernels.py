"""Short transitions of a one-dimensional SDE, and a survey of where its paths go."""

import numpy as np
import torch

from hjsampler.diagnostics.references.base import OutOfReach, prior_draws
from hjsampler.model.problem import Problem

SURVEY_PATHS = 4000  # enough to reach 3.5 sds into each tail
MIN_STEPS = 50  # over the span, so that a slow drift is still followed in time
MAX_STEPS = 20_000  # a stiffer problem gets no reference, since that would take minutes
# The three-point Gauss-Hermite rule.
POINTS = np.array([[-(3**0.5)], [0.0], [3**0.5]])
WEIGHTS = np.array([1, 4, 1]) / 6


def coefficients(problem: Problem, y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The drift and `eps D`, each with the shape of `y`."""
    process, states = problem.sde, torch.from_numpy(y.reshape(-1, 1))
    rate = process.eps * np.square(process.sigma(states, t).numpy()).sum(-1)
    return process.drift(states, t).numpy().reshape(y.shape), rate.reshape(y.shape)


def cumulants(problem: Problem, y: np.ndarray, s: float, t: float) -> np.ndarray:
    """The mean, variance and third cumulant `(3, n)` of `Y_t` given `Y_s = y`; NaN where the step fails.

    One Runge-Kutta step of the moment equations, closed by a Gaussian. Matching these three gives weak order 2.
    """

    def slope(state: np.ndarray, time: float) -> np.ndarray:
        shift = POINTS * np.sqrt(state[1].clip(min=0))
        drift, rate = coefficients(problem, state[0] + shift, time)
        mean = WEIGHTS @ drift
        restoring = (drift - mean) * shift
        return np.stack([mean, WEIGHTS @ (2 * restoring + rate), 3 * WEIGHTS @ ((restoring + rate) * shift)])

    h, state = t - s, np.stack([y, 0 * y, 0 * y])
    with np.errstate(all="ignore"):
        a = slope(state, np.nextafter(s, t))
        b = slope(state + h / 2 * a, s + h / 2)
        c = slope(state + h / 2 * b, s + h / 2)
        state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, np.nextafter(t, s)))
    return np.where(np.isfinite(state).all(0) & (state[1] > 0), state, np.nan)


def density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, third: np.ndarray) -> np.ndarray:
    """The shifted log-normal density with these cumulants, which is normal for no skew; 0 where they are NaN."""
    sd = np.sqrt(variance)
    bend = 2 * np.sinh(np.arcsinh(third / (2 * sd**3)) / 3)
    bend = np.where(np.abs(bend) > 1e-9, bend, 1e-9)
    log_sd = np.sign(bend) * np.sqrt(np.log1p(bend**2))
    with np.errstate(all="ignore"):
        logarithm = np.log1p((y - mean) * (bend / sd))
        values = np.exp(-np.square(logarithm / log_sd + log_sd / 2) / 2 - logarithm)
    return np.nan_to_num(values * (bend / log_sd / sd / np.sqrt(2 * np.pi)), copy=False)


def survey(problem: Problem) -> np.ndarray:
    """Rows of a time and the lowest and highest of many prior paths, at steps short enough for `cumulants`."""
    rng = np.random.default_rng(0)
    y, t = prior_draws(problem.prior, SURVEY_PATHS, rng)[:, 0], problem.start
    rows = [(t, y.min(), y.max())]
    while t < problem.end:
        stop = next((time for time in problem.breaks if time > t), problem.end)
        nudge = 1e-3 * np.subtract(*np.percentile(y, [75, 25]))
        with np.errstate(all="ignore"):
            drift, rate = coefficients(problem, np.stack([y, y + nudge]), np.nextafter(t, stop))
            stiffness = np.abs(drift[1] - drift[0]) / nudge
            bending = np.mean(((np.sqrt(rate[1]) - np.sqrt(rate[0])) / nudge) ** 2)
            speed = np.max([20 * np.sqrt(np.mean(stiffness**2)), 2 * stiffness.max(), 200 * bending])
        if not speed * (stop - t) < 20 * MAX_STEPS or len(rows) > MAX_STEPS:
            raise OutOfReach("The paths of this SDE explode or change too fast for a reference on a grid.")
        steps_left = np.ceil((stop - t) * max(speed, MIN_STEPS / (problem.end - problem.start)) - 1e-6)
        after = t + (stop - t) / steps_left if steps_left > 1 else stop
        mean, variance, _ = cumulants(problem, y, t, after)
        y, t = mean + np.sqrt(variance) * rng.standard_normal(len(y)), after
        if np.isnan(y).any():
            raise OutOfReach("A reference on a grid needs noise everywhere, and paths that stay finite.")
        rows.append((t, y.min(), y.max()))
    return np.array(rows)
