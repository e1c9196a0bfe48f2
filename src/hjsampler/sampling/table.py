"""Replaces the reversed drift by a look-up table, for large rollouts in one or two dimensions on a CPU."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.numerics import inverse_root, mean_and_covariance
from hjsampler.sampling.rollout import Rollout, Step

# What interpolation may move a path by, over all steps together, in units of the posterior's spread.
TOLERANCE = 2e-3
SCOUTS = 4096
MIN_PATHS = 30_000
MAX_VALUES = 50_000_000  # in all tables together
MARGIN = 1.6  # half the width of a table, in units of half the width of the scouts


class Table:
    """`field`, interpolated linearly between `nodes` even nodes an axis around `cloud`, and exact outside."""

    def __init__(self, field: Field, cloud: Tensor, nodes: int) -> None:
        self.field, self.dim = field, cloud.shape[1]
        mean, covariance = mean_and_covariance(cloud.double())
        whiten = inverse_root(covariance)
        low, high = ((cloud - mean) @ whiten.T).aminmax(dim=0)
        to_unit = whiten / (MARGIN * (high - low) / 2).clamp(min=1e-3)[:, None]
        centre = mean + torch.linalg.solve(whiten, (low + high) / 2)
        axis = torch.linspace(-1, 1, nodes + 2, dtype=torch.float64)[1:-1]
        unit = torch.cartesian_prod(*[axis] * self.dim).reshape(-1, self.dim).flip(1)
        points = (centre + torch.linalg.solve(to_unit, unit.T).T).to(cloud)
        values = field(points.T.contiguous().T).T.reshape(1, self.dim, -1, nodes)
        # A border of NaN marks the look-ups that fall outside, at no cost to the others.
        self.values = pad(values, (1, 1) * self.dim, value=torch.nan).contiguous()
        self.to_unit = pad(to_unit, (0, 0, 0, 2 - self.dim)).to(cloud)
        self.centre = centre[:, None].to(cloud)

    def __call__(self, y: Tensor) -> Tensor:
        unit = (self.to_unit @ (y.T - self.centre)).T[None, None]
        result = grid_sample(self.values, unit, padding_mode="border", align_corners=True)[0, :, 0].T
        if math.isnan(result.sum()):
            outside = result.sum(1).isnan().nonzero()[:, 0]
            result[outside] = self.field(y[outside])
        return result


def _fitted(field: Field, cloud: Tensor, allowed: Tensor, most: int) -> Field:
    """The coarsest table whose mean error on `cloud` is within `allowed`; `field` if that is too large."""
    exact, nodes = field(cloud), 256 if cloud.shape[1] == 1 else 32
    while nodes ** cloud.shape[1] <= most:
        table = Table(field, cloud, nodes)
        excess = float(((table(cloud) - exact).abs().mean(0) / allowed).max())
        if excess <= 1:
            return table
        if not math.isfinite(excess):
            break
        nodes = math.ceil(nodes * min(1.1 * math.sqrt(excess), 4))  # the error falls with the spacing squared
    return field


def tabulated(rollout: Rollout, starts: Tensor, like: Tensor) -> Rollout:
    """`rollout` with tables wherever they pay. Scout paths show where the tables must lie."""
    count, draws, dim = starts.shape
    if dim > 2 or like.device.type != "cpu" or count * draws < MIN_PATHS or not rollout.steps:
        return rollout
    most = min(count * draws // 4, MAX_VALUES // (dim * len(rollout.steps)))
    # Scouts come in pairs from one observation, so that their distance shows the posterior's spread.
    scout = torch.arange(SCOUTS)
    y = starts[(scout // 2) * count // (SCOUTS // 2), scout % draws].to(like)
    walk = rollout.walk(y, torch.Generator().manual_seed(0), torch.zeros(SCOUTS, dtype=torch.float64))
    here, tables, steps = next(walk), {}, []
    for step, there in zip(rollout.steps, walk, strict=True):
        if not there.isfinite().all():
            return rollout
        spread = (there[::2] - there[1::2]).abs().mean(0)
        allowed = TOLERANCE * spread / (step.h * len(rollout.steps))
        pair: list[Coefficients] = []
        for coefficients, cloud in ((step.start, here), (step.end, there)):
            if id(coefficients) not in tables:
                # The step's own noise is added, because the first cloud may be a single point.
                cloud = cloud if cloud is there else torch.cat([here, there])
                tables[id(coefficients)] = replace(
                    coefficients, drift=_fitted(coefficients.drift, cloud, allowed, most)
                )
            pair.append(tables[id(coefficients)])
        steps.append(Step(step.stepper, pair[0], pair[1], step.h))
        here = there
    return type(rollout)(rollout.times, steps, list(rollout.slots))
