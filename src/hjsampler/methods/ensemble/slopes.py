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
ROWS_PER_COORDINATE = 50  # of a regression, so that it fits little noise
BLOCK_VALUES = 2**16  # that flow at once on a CPU, so that they stay in its cache


@dataclass(frozen=True)
class Slope:
    """The predictor of one interval.

    Attributes:
        step: The longest step of the flow; 0 takes the drift itself.
        limits: Shape `(4, dim)`: where the slope saturates, and where the end of a flow over the whole interval does.
    """

    step: float
    limits: Tensor

    def __call__(self, problem: Problem, y: Tensor, t: float, s: float) -> Tensor:
        blocks = y.split(max(BLOCK_VALUES // problem.dim, 1) if y.is_cpu else len(y))
        return torch.cat([self._saturated(_slope(problem, x, t, s, self.step), x, t - s) for x in blocks])

    def _saturated(self, slope: Tensor, y: Tensor, length: float) -> Tensor:
        slope = slope.nan_to_num().clamp(*self.limits[:2])
        whole = math.isclose(length, STEPS * self.step)
        return (y - (y - length * slope).clamp(*self.limits[2:])) / length if whole else slope

    @classmethod
    def best(cls, problem: Problem, later: Tensor, earlier: Tensor, t: float, s: float) -> Self:
        """The one that leaves less of the states `earlier` unexplained, beside the states `later`."""
        later, earlier = (x[: max(ROWS_PER_COORDINATE * problem.dim, 4000)] for x in (later, earlier))
        slopes = {step: _slope(problem, later, t, s, step) for step in (0.0, (t - s) / STEPS)}
        (_, drift), (step, flow) = slopes.items()

        def residual(slope: Self) -> float:
            columns = torch.cat([later, slope._saturated(slopes[slope.step], later, t - s), earlier], 1)
            correlation = columns.T.corrcoef().nan_to_num(0.0).fill_diagonal_(1 + 1e-9)
            return float(torch.linalg.cholesky_ex(correlation).L.diagonal()[-problem.dim :].log().sum())

        plain = cls(0.0, drift.mean(0) + DRIFT_REACH * drift.new_tensor([[-1], [1], [-1], [1]]) * drift.std(0))
        # A drawn state lies a little off the simulated ones, and the flow can carry it far beyond their earlier range.
        flowing = cls(step, torch.stack([*flow.aminmax(dim=0), *earlier.aminmax(dim=0)]))
        return min(plain, flowing, key=residual) if flow.isfinite().all() else plain


def _slope(problem: Problem, y: Tensor, t: float, s: float, step: float) -> Tensor:
    if not step or any(s < each < t for each in problem.breaks):
        return problem.sde.drift(y, math.nextafter(t, s))
    count = math.ceil((t - s) / step - 1e-9)
    h, total = (t - s) / count, torch.zeros_like(y)
    for k in range(count):
        x, time = torch.add(y, total, alpha=-h), math.nextafter(t - k * h, s)
        total += problem.sde.drift(x.add_(problem.sde.drift(x, time), alpha=-h / 2), time - h / 2)
    return total / count
