"""The bootstrap particle filter of many models at once, and paths from the genealogies of its particles.

Its estimate of the evidence, the product over measurements of the mean likelihood, is unbiased (Del Moral, 2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.sde import SDE
from hjsampler.numerics import is_singular
from hjsampler.solvers.batch import Models


@dataclass
class Genealogy:
    """The states `(model, particle, dim)` at the kept nodes, and each particle's parent at the measured ones."""

    states: dict[int, Tensor] = field(default_factory=dict)
    parents: dict[int, Tensor] = field(default_factory=dict)

    def trace(self, models: Models, owners: Tensor, particles: int, out: Tensor) -> Tensor:
        """Fill `out` `(draw, time, dim)` with a path of each model in `owners`. Returns the first ancestor of each."""
        slots, device = models.table.slots[models.subjects], models.like.device
        line, own = torch.randint(particles, (len(owners),), device=device), owners.to(device)
        for node in sorted({*self.states, *self.parents}, reverse=True):
            if node in self.states:
                hit = (slots[owners, node] >= 0).nonzero()[:, 0]
                out[hit, slots[owners[hit], node]] = self.states[node][own[hit], line[hit]].to(out)
            if node in self.parents:
                line = self.parents[node][own, line]
        return line.cpu()


def particle_filter(
    models: Models,
    y: Tensor,
    rounds: int | None = None,
    last: LinearMeasurement | None = None,
    genealogy: Genealogy | None = None,
    watch: Callable[[int, Tensor], None] | None = None,
) -> Tensor:
    """The log density of each round of measurements given those before, `(model, round)`, from the starts `y`.

    Args:
        rounds: Stop after this many. The later ones are left at 0.
        last: One more measurement at the last node, which is one more round.
        watch: Gets each measured node, and the states before its measurement.
    """
    table, (count, n, _) = models.table, y.shape
    evidence = torch.zeros(count, table.rounds + bool(last), dtype=torch.float64, device=y.device)
    every, nodes = torch.arange(count, device=y.device), table.nodes_for(rounds)
    kept = (table.slots[models.subjects.unique()] >= 0).any(0)
    eventful = (kept | (models.rows >= 0).any(0))[:nodes]
    eventful[-1 - bool(last) :] = True  # the last step to an observation is taken apart

    def weigh(y: Tensor, node: int, which: Tensor | slice, rank: Tensor | int, log_weights: Tensor) -> Tensor:
        if n == 1:
            evidence[every[which], rank] = log_weights[:, 0].double()
            return y
        evidence[every[which], rank], parents = _systematic(log_weights)
        if genealogy is not None:
            line = genealogy.parents.get(node, torch.arange(n, device=y.device).expand(count, n))
            genealogy.parents[node] = _resampled(line, which, parents)
        return _resampled(y.movedim(2, 0), which, parents).movedim(0, 2)

    for since, node in pairwise([0, *eventful.nonzero()[:, 0].tolist()]):
        before, y = y, models.advance(y, node, since)
        if last and node == table.times.shape[1] - 1 and (rounds is None or rounds > table.rounds):
            y, log_weights = _observed(models, before, y, node, last)
            y = weigh(y, node, slice(None), table.rounds, log_weights)
        if (found := models.measurement(node)) is not None:
            which, cells, t, values = found
            if watch:
                watch(node, y)
            log_weights = models.problem.likelihood.log_prob(cells, y[which].double(), t, values)
            y = weigh(y, node, which, models.ranks[which, node], log_weights)
        if genealogy is not None and kept[node]:
            genealogy.states[node] = y
    return evidence.cpu()


def _systematic(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The log of each model's mean weight, and parents by systematic resampling."""
    (count, n), peak = log_weights.shape, log_weights.amax(1, keepdim=True)
    # The floor keeps all particles of a model that is impossible, and avoids slow subnormal numbers.
    weights = (log_weights - peak.nan_to_num()).float().clamp_(min=-80).exp_()
    cumulative = weights.cumsum(1, dtype=torch.float64)
    mean = cumulative[:, -1:] / n
    # Particle i has as many children as there are points (k + u) / n in its part of [0, 1].
    ends = torch.addcmul(torch.rand_like(mean), cumulative, 1 / mean).long().clamp_(max=n)
    ends[:, -1] = n
    passed = ends.new_zeros(count, n + 1).scatter_add_(1, ends, ends.new_ones(()).expand_as(ends))
    return (peak + mean.log())[:, 0], passed[:, :n].cumsum(1)


def _resampled(x: Tensor, which: Tensor | slice, parents: Tensor) -> Tensor:
    """`x` `(..., model, particle)`, with each particle of the models `which` replaced by its parent."""
    picked = x[..., which, :].gather(-1, parents.expand(*x.shape[:-2], -1, -1))
    return picked if isinstance(which, slice) else x.index_copy(-2, which.to(x.device), picked)


def _observed(models: Models, before: Tensor, y: Tensor, node: int, seen: LinearMeasurement) -> tuple[Tensor, Tensor]:
    """The states after the last step given `seen`, which may be exact, and their log weights.

    No particle would hit an exact value, so the last step is taken as Gaussian, and conditioned (Pedersen, 1995).
    """
    matrix, value, std = (part.to(y) for part in (seen.matrix, seen.value, seen.std))
    if not isinstance(models.process, SDE) or models.process.is_deterministic:
        miss = value - y @ matrix.T
        noisy = -0.5 * (miss / std).square() - (math.sqrt(2 * math.pi) * std).log()
        return y, torch.where(std > 0, noisy, (miss.abs() < 1e-9).to(y).log()).sum(-1).nan_to_num(
            -math.inf, None, -math.inf
        )
    step = models.step_to(node)
    start, end, h = models.coefficients(step.first, step), models.coefficients(step.last, step), step.length[..., None]
    drift = start.drift(before)
    mean = before + h / 2 * (drift + end.drift(before + h * drift))
    noise = start.noise_at(before) * h.sqrt()[..., None]
    spread = matrix @ noise @ (matrix @ noise).mT + std.square().diag()
    if is_singular(spread.flatten(0, 1).nanmedian(0).values.double()):
        raise InputError(
            "With unknown parameters, an exact y_obs needs noise in each observed coordinate. Give obs_noise."
        )
    factor = torch.linalg.cholesky_ex(spread).L
    white = torch.linalg.solve_triangular(factor, (value - mean @ matrix.T)[..., None], upper=False)[..., 0]
    log_weights = -0.5 * white.square().sum(-1) - (
        math.sqrt(2 * math.pi) * factor.diagonal(dim1=-2, dim2=-1)
    ).log().sum(-1)
    miss = value - y @ matrix.T + std * torch.randn_like(white)
    moved = y + (noise @ (matrix @ noise).mT @ torch.cholesky_solve(miss[..., None], factor))[..., 0]
    return models.stored(moved), log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
