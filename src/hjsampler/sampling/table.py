"""Replaces the reversed drift by a look-up table, for large rollouts in one or two dimensions on a CPU."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from hjsampler.model.coefficients import Field
from hjsampler.numerics import inverse_root, mean_and_covariance
from hjsampler.sampling.reverse import Interval, Reversed
from hjsampler.solvers.backward import BackwardStep, Paths, walk

# What interpolation may move a path by, over all steps together, in units of the posterior's spread.
TOLERANCE = 2e-3
TRIAL_PATHS = 4096  # on which the table is tested: enough to meet its tails, and few beside a large run
MIN_PATHS = 30_000  # fewer do not repay the trial paths and the fitting
MAX_VALUES = 50_000_000  # in all tables together
MARGIN = 1.6  # half the width of a table, in units of half the width of the trial paths' cloud


class DriftTable:
    """`field`, interpolated linearly between `nodes` even nodes an axis around `cloud`, and exact outside."""

    def __init__(self, field: Field, cloud: Tensor, nodes: int) -> None:
        self.field, self.dim = field, cloud.shape[1]
        mean, covariance = mean_and_covariance(cloud.double())
        whiten = inverse_root(covariance)
        low, high = ((cloud - mean) @ whiten.T).aminmax(dim=0)
        to_unit = whiten / (MARGIN * (high - low) / 2).clamp(min=1e-3)[:, None]
        middle = mean + torch.linalg.solve(whiten, (low + high) / 2)
        axis = torch.linspace(-1, 1, nodes + 2, dtype=torch.float64)[1:-1]
        unit = torch.cartesian_prod(*[axis] * self.dim).reshape(-1, self.dim).flip(1)
        points = (middle + torch.linalg.solve(to_unit, unit.T).T).to(cloud)
        values = field(points.T.contiguous().T).T.reshape(1, self.dim, -1, nodes)
        # A border of NaN marks the look-ups that fall outside, at no cost to the others.
        self.values = pad(values, (1, 1) * self.dim, value=torch.nan).contiguous()
        self.to_unit = pad(to_unit, (0, 0, 0, 2 - self.dim)).to(cloud)
        self.middle = middle[:, None].to(cloud)

    def __call__(self, y: Tensor) -> Tensor:
        unit = (self.to_unit @ (y.T - self.middle)).T[None, None]
        result = grid_sample(self.values, unit, padding_mode="border", align_corners=True)[0, :, 0].T
        if math.isnan(result.sum()):
            outside = result.sum(1).isnan().nonzero()[:, 0]
            result[outside] = self.field(y[outside])
        return result


def _fitted(field: Field, cloud: Tensor, allowed: Tensor, most: int) -> Field:
    """The coarsest table whose mean error on `cloud` is within `allowed`; `field` if that is too large."""
    exact, nodes = field(cloud), 256 if cloud.shape[1] == 1 else 32
    while nodes ** cloud.shape[1] <= most:
        table = DriftTable(field, cloud, nodes)
        excess = float(((table(cloud) - exact).abs().mean(0) / allowed).max())
        if excess <= 1:
            return table
        if not math.isfinite(excess):
            break
        nodes = math.ceil(nodes * min(1.1 * math.sqrt(excess), 4))  # the error falls with the spacing squared
    return field


def tabulated(
    intervals: list[Interval], make: Callable[[list[Interval]], BackwardStep], starts: Tensor, like: Tensor
) -> list[Interval]:
    """`intervals` with tables wherever they pay. Trial paths of the step `make(intervals)` show where those lie."""
    count, draws, dim = starts.shape
    if dim > 2 or like.device.type != "cpu" or count * draws < MIN_PATHS:
        return intervals
    most = min(count * draws // 4, MAX_VALUES // (dim * len(intervals)))
    # Trial paths come in pairs from one observation, so that their distance shows the posterior's spread.
    trial, method = torch.arange(TRIAL_PATHS), make(intervals)
    y = starts[(trial // 2) * count // (TRIAL_PATHS // 2), trial % draws].to(like)
    states = zip(method.times, walk(method, Paths(y), torch.Generator().manual_seed(0)), strict=True)
    clouds = (next(group)[1].y for _, group in groupby(states, key=lambda state: state[0]))
    tables: dict[int, Reversed] = {}
    for interval, (here, there) in zip(intervals, pairwise(clouds), strict=True):
        if not there.isfinite().all():
            return intervals
        allowed = TOLERANCE * (there[::2] - there[1::2]).abs().mean(0) / (interval.h * len(intervals))
        # The first cloud may be a single point, so the second widens it.
        for exact, cloud in ((interval.start, torch.cat([here, there])), (interval.end, there)):
            if id(exact) not in tables:
                tables[id(exact)] = replace(exact, drift=_fitted(exact.drift, cloud, allowed, most))
    return [replace(each, start=tables[id(each.start)], end=tables[id(each.end)]) for each in intervals]
