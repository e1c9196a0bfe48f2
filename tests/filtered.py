"""Small problems and batches of them, for the tests of the filters."""

import math

import numpy as np
import torch
from scipy import linalg, stats

import hjsampler as hj
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.timetable import Timetable


def batch_of(problem, count, step=math.inf, kept=(), device="cpu"):
    """`count` copies of a problem with nothing unknown, and their stops."""
    table, like = Timetable(problem, problem.end, kept), torch.empty(0, dtype=torch.float64, device=device)
    models = Models(table, torch.zeros(count, dtype=torch.long), {}, like, Resolution(step), recurring=True)
    return models, table.stops_for(models.subjects)


def log_mean(increments):
    totals = increments.sum(1)
    return float(totals.logsumexp(0)) - math.log(len(totals))


def grid_filter(x, drift, sd, gap, start, likelihoods):
    """The log evidence of a one-dimensional SDE on the even grid `x`, by the Fokker-Planck equation in differences."""
    width = x[1] - x[0]
    first, second = (
        sum(weight * np.eye(len(x), k=k) for k, weight in zip(range(-2, 3), weights, strict=True)) / 12
        for weights in ([1, -8, 0, 8, -1], [-1, 16, -30, 16, -1])
    )
    move, mass, total = (
        linalg.expm(gap * (second * sd**2 / 2 / width**2 - first * drift / width)),
        start / start.sum(),
        0,
    )
    for likelihood in likelihoods:
        mass = move @ mass * likelihood
        total, mass = total + math.log(mass.sum()), mass / mass.sum()
    return total


class Tank:
    """A level `x` that is fed by a noisy inflow `v`, with a total `c` that is reset, a dose and an event.

    It is its Euler steps, and linear, so its law is one Gaussian vector. Only `v` has noise, and the level is measured
    thirty times more sharply than it spreads.
    """

    STEP, SDS = 0.25, (0.01, 0.3)
    TIMES = (1.0, 2.0, 3.0, 4.0)
    VALUES = np.array([[1.3, 1.0], [2.1, np.nan], [np.nan, 1.9], [0.4, 0.7]])

    def problem(self):
        return hj.load_problem({
            "names": ["x", "v", "c"],
            "process": {"drift": {"x": "v - 0.3 * x", "v": "-v", "c": "x"}, "sigma": {"v": 1}, "step": self.STEP},
            "start": {"x": "normal(1, 2)", "v": "normal(0, 0.5)"},
            "events": [{"at": 1.5, "set": {"x": "x + 1"}}, {"at": 3.25, "set": {"x": "x / 2", "v": "-v"}}],
            "t_span": [0, 4],
            "data": {
                "times": self.TIMES, "values": self.VALUES, "reset": ["c"],
                "likelihood": [f"normal(x, {self.SDS[0]})", f"normal(c, {self.SDS[1]})"],
            },
        })  # fmt: skip

    def exact(self, t):
        """The log evidence, and the posterior mean and sd of `x` and `v` at `t`."""
        state = np.zeros((3, 19))  # each coordinate in terms of 1 and of 18 standard normals
        state[0, 0], state[0, 1], state[1, 2] = 1, 2, 0.5
        rows, wanted = [], state[:2].copy()
        for number in range(1, 17):
            x, v, c = state
            state, now = np.stack([x + self.STEP * (v - 0.3 * x), v - self.STEP * v, c + self.STEP * x]), number / 4
            state[1, 2 + number] += math.sqrt(self.STEP)
            wanted = state[:2].copy() if now == t else wanted
            if now in self.TIMES:
                rows += [state[0].copy(), state[2].copy()]
                state[2] = 0
            state[0, 0] += now == 1.5
            if now == 3.25:
                state[0], state[1] = state[0] / 2, -state[1]
        seen = ~np.isnan(self.VALUES.ravel())
        rows, values = np.array(rows)[seen], self.VALUES.ravel()[seen]
        covariance = rows[:, 1:] @ rows[:, 1:].T + np.diag(np.tile(self.SDS, 4)[seen] ** 2)
        shared = wanted[:, 1:] @ rows[:, 1:].T
        gain = np.linalg.solve(covariance, shared.T).T
        mean, variance = wanted[:, 0] + gain @ (values - rows[:, 0]), wanted[:, 1:] @ wanted[:, 1:].T - gain @ shared.T
        return stats.multivariate_normal.logpdf(values, rows[:, 0], covariance), mean, np.sqrt(np.diag(variance))
