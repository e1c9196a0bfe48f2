"""A nonlinear predictor of an earlier state, for dimensions in which too few components fit to follow the drift.

With `Phi` the flow of the drift alone, the mean slope on the way back from `y` at `t` to the time `s` is

    (y - Phi(y; t -> s)) / (t - s).

Under weak noise it gives the earlier state almost exactly. Where the drift contracts fast the flow is unstable
backward, and the drift at `y` itself predicts better.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from hjsampler.model.problem import Problem

STEPS = 3  # of the midpoint rule, over a whole interval
DRIFT_REACH = 2.5  # in standard deviations: a drift predicts ever worse as it grows, and a regression would feed on it
ROWS_PER_COORDINATE = 50


@dataclass(frozen=True)
class Slope:
    """The predictor of one interval.

    Attributes:
        step: The longest step of the flow; 0 takes the drift itself.
        limits: Shape `(2, dim)`. The slope saturates there.
    """

    step: float
    limits: Tensor

    def __call__(self, problem: Problem, y: Tensor, t: float, s: float) -> Tensor:
        return _slope(problem, y, t, s, self.step).nan_to_num().clamp(*self.limits)

    @classmethod
    def best(cls, problem: Problem, later: Tensor, earlier: Tensor, t: float, s: float) -> Self:
        """The one that leaves less of the states `earlier` unexplained, beside the states `later`."""
        later, earlier = (x[: max(ROWS_PER_COORDINATE * problem.dim, 4000)] for x in (later, earlier))
        step = (t - s) / STEPS
        sd, mean = torch.std_mean(_slope(problem, later, t, s, 0), 0)
        drift = cls(0.0, mean + DRIFT_REACH * mean.new_tensor([[-1], [1]]) * sd)
        flow = cls(step, torch.stack(_slope(problem, later, t, s, step).aminmax(dim=0)))

        def residual(slope: Self) -> float:
            columns = torch.cat([later, slope(problem, later, t, s), earlier], 1)
            correlation = columns.T.corrcoef().nan_to_num(0.0).fill_diagonal_(1 + 1e-9)
            return float(torch.linalg.cholesky_ex(correlation).L.diagonal()[-problem.dim :].log().sum())

        return flow if flow.limits.isfinite().all() and residual(flow) < residual(drift) else drift


def _slope(problem: Problem, y: Tensor, t: float, s: float, step: float) -> Tensor:
    if not step or any(s < each < t for each in problem.breaks):
        return problem.sde.drift(y, math.nextafter(t, s))
    count = math.ceil((t - s) / step - 1e-9)
    h, total = (t - s) / count, torch.zeros_like(y)
    for k in range(count):
        x, time = torch.add(y, total, alpha=-h), math.nextafter(t - k * h, s)
        total += problem.sde.drift(x.add_(problem.sde.drift(x, time), alpha=-h / 2), time - h / 2)
    return total / count
