"""Gaussian conditioning along a linear SDE: filter forward, sample backward."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from hjsampler.diagnostics.references.base import Observed, OutOfReach
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import Problem

Move = tuple[np.ndarray, np.ndarray, np.ndarray]


def is_linear(problem: Problem) -> bool:
    """Whether Gaussian laws stay Gaussian, under the process and at the measurements."""
    return isinstance(problem.process, LinearSDE) and problem.has_linear_data and not problem.bounds


def move(problem: Problem, s: float, t: float) -> Move:
    """`F`, `c` and `Q` of `Y_t | Y_s ~ N(F Y_s + c, Q)`."""
    process = problem.process
    assert isinstance(process, LinearSDE)
    if process.constant:
        return _integrate(process, 0.0, t - s)
    matrix, offset, noise = np.eye(problem.dim), np.zeros((problem.dim, 1)), np.zeros((problem.dim,) * 2)
    for first, last in pairwise([s, *(time for time in problem.breaks if s < time < t), t]):
        step = _integrate(process, first, last)
        matrix, (offset, noise) = step[0] @ matrix, _predict(step, offset, noise)
    return matrix, offset[:, 0], noise


@lru_cache(maxsize=256)
def _integrate(process: LinearSDE, first: float, last: float) -> Move:
    """Solves `F' = A F`, `c' = A c + beta` and `Q' = A Q + Q A^T + eps D` from `first` to `last`."""
    dim, h = process.dim, last - first

    def coefficients(share: float) -> Move:
        t = min(max(first + share * h, math.nextafter(first, last)), math.nextafter(last, first))
        sigma = process.additive_sigma(t).numpy()
        return h * process.A(t).numpy(), h * process.beta(t).numpy(), h * process.eps * sigma @ sigma.T

    def slope(share: float, state: np.ndarray) -> np.ndarray:
        matrix, offset, diffusion = coefficients(share)
        change = matrix @ state.reshape(dim, -1)
        change[:, dim] += offset
        change[:, dim + 1 :] += change[:, dim + 1 :].T + diffusion
        return change.ravel()

    # Absolute tolerances follow each coordinate's own noise, whatever its unit.
    probes = [coefficients(share) for share in (0.1, 0.45, 0.9)]
    size = np.sqrt(np.max([np.diag(diffusion) for _, _, diffusion in probes], axis=0))
    size = np.where(size > 0, size, np.abs(probes[1][0]) @ size)
    size = np.where(size > 0, size, 1e-3 * size[size > 0].min(initial=1.0))
    tolerance = 1e-12 * np.column_stack([np.ones((dim, dim)), size, np.outer(size, size)]).ravel()
    initial = np.eye(dim, 2 * dim + 1).ravel()
    solved = solve_ivp(slope, (0, 1), initial, "DOP853", [1], rtol=1e-10, atol=tolerance, first_step=0.5)
    if not solved.success or not np.isfinite(solved.y).all():
        raise OutOfReach(f"The moments of this linear SDE could not be integrated: {solved.message}")
    final = solved.y.reshape(dim, -1)
    return final[:, :dim], final[:, dim], final[:, dim + 1 :]


def spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Units `(dim, 1)`, and the eigenvalues above rounding error and their vectors in those units."""
    unit = np.sqrt(np.diag(covariance).clip(min=1e-300))[:, None]
    alive = np.diag(covariance) > 0
    values, vectors = np.linalg.eigh((covariance * np.outer(alive, alive) / unit / unit.T).clip(-1, 1))
    return unit, values[values > 1e-12], vectors[:, values > 1e-12] * alive[:, None]


def whitener(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """`W` with `W covariance W^T = I`, and the log of the peak of the normal density."""
    unit, values, vectors = spectrum(covariance)
    if len(values) < len(covariance):
        raise OutOfReach("What was observed has no density: some coordinate has no spread. Give it some noise.")
    return (vectors / unit / np.sqrt(values)).T, -np.log(unit).sum() - np.log(2 * np.pi * values).sum() / 2


class Chain:
    """The Kalman filter from `Y_start ~ N(mean @ [1, x], covariance)`, for all values of `x` `(k,)` at once.

    Attributes:
        mean, covariance: The law of the state at the observation's time; `mean` is `(dim, 1 + k)`.
        residual, peak: The log density of all that was measured is `peak - |residual @ [1, x]|^2 / 2`.
    """

    def __init__(
        self,
        problem: Problem,
        observed: Observed,
        times: Sequence[float],
        mean: np.ndarray,
        covariance: np.ndarray,
    ) -> None:
        self.problem, self.times, self.mean, self.covariance = problem, times, mean, covariance
        self.residual, self.peak = np.zeros((1, mean.shape[1])), 0.0
        measured = [t for t in problem.measurements if t <= observed.time]
        self.knots = sorted({problem.start, *measured, *times, observed.time})
        self.history: list[tuple[np.ndarray, np.ndarray]] = []
        for k, t in enumerate(self.knots):
            if k:
                self.history.append((self.mean, self.covariance))
                self.mean, self.covariance = _predict(move(problem, self.knots[k - 1], t), *self.history[-1])
            if t in problem.measurements:
                data = problem.linear_measurements[t]
                self._update(data.matrix.numpy(), data.value.numpy(), data.std.numpy())
        seen = ~np.isnan(observed.value)
        if seen.any():
            self._update(np.eye(problem.dim)[seen], observed.value[seen], observed.noise[seen])
            exact = seen & (observed.noise == 0)
            self.mean[exact] = np.outer(observed.value[exact], np.eye(1, mean.shape[1]))
            self.covariance = self.covariance * np.outer(~exact, ~exact)

    def _update(self, matrix: np.ndarray, value: np.ndarray, std: np.ndarray) -> None:
        whiten, peak = whitener(matrix @ self.covariance @ matrix.T + np.diag(std**2))
        surprise = -matrix @ self.mean
        surprise[:, 0] += value
        gain = self.covariance @ (whiten @ matrix).T @ whiten
        rest = np.eye(len(gain)) - gain @ matrix
        self.mean = self.mean + gain @ surprise
        self.covariance = rest @ self.covariance @ rest.T + gain * std**2 @ gain.T
        self.residual = np.linalg.qr(np.vstack([self.residual, whiten @ surprise])).R
        self.peak += peak

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """Shape `(n,)` for `x` `(n, k)`."""
        return self.peak - np.square(self.residual[:, 1:] @ x.T + self.residual[:, :1]).sum(0) / 2

    def paths(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One posterior path for each row of `x`, as `(n, time, dim)`."""
        dim, slots = self.problem.dim, {t: slot for slot, t in enumerate(self.times)}
        out = np.empty((len(x), len(slots), dim))
        # The state at a knot is link @ later + mean @ [1, x] + noise, where `later` is the last one drawn.
        later, link, mean, covariance = x[:, :0], np.zeros((dim, 0)), self.mean, self.covariance
        for k in reversed(range(self.knots.index(self.times[0]), len(self.knots))):
            if k < len(self.history):
                step, (here, spread) = move(self.problem, *self.knots[k : k + 2]), self.history[k]
                ahead, ahead_spread = _predict(step, here, spread)
                unit, values, vectors = spectrum(ahead_spread)
                gain = spread @ step[0].T @ (vectors / unit / values) @ (vectors / unit).T
                rest = np.eye(dim) - gain @ step[0]
                link, mean = gain @ link, here + gain @ (mean - ahead)
                covariance = rest @ spread @ rest.T + gain @ (step[2] + covariance) @ gain.T
            if self.knots[k] in slots:
                unit, values, vectors = spectrum(covariance)
                state = rng.standard_normal((len(x), len(values))) @ (unit * vectors * np.sqrt(values)).T
                state += mean[:, 0]
                for inputs, matrix in ((later, link), (x, mean[:, 1:])):
                    if matrix.any():
                        state += inputs @ matrix.T
                later = out[:, slots[self.knots[k]]] = state
                link, mean, covariance = np.eye(dim), np.zeros_like(mean), np.zeros((dim, dim))
        return out


def _predict(step: Move, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matrix, offset, noise = step
    moved = matrix @ mean
    moved[:, 0] += offset
    return moved, matrix @ covariance @ matrix.T + noise
