"""The Kalman filter of many linear models at once, and exact paths by backward sampling (Carter and Kohn, 1994).

It keeps covariances, not their roots: with thousands of tiny matrices that is many times faster.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse_root, root
from hjsampler.solvers.batch import Models, Step

TERMS = 8  # of Taylor's series, on a step with |A| h <= 1/8: its error is then below 1e-10
MAX_DIM = 16
Move = tuple[Tensor, Tensor, Tensor]  # F, c and Q of N(F y + c, Q), with c as a column


def is_linear_gaussian(problem: Problem) -> bool:
    prior = problem.stated_prior
    if isinstance(prior, ParametricPrior):
        gaussian = prior.is_gaussian
    else:
        gaussian = isinstance(prior, GaussianMixture) and len(prior.weights) == 1
    linear = problem.varied_process.is_affine and problem.has_linear_data and not problem.bounds
    return gaussian and linear and problem.dim <= MAX_DIM


@dataclass
class History:
    """The filter's mean `(model, dim, 1)` and covariance at each node, and the move to each from the one before."""

    laws: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    moves: list[Move] = field(default_factory=list)

    def trace(self, models: Models, owners: Tensor, out: Tensor) -> None:
        """Fill `out` `(draw, time, dim)` with a path of each model in `owners`."""
        slots, own = models.table.slots[models.subjects], owners.to(models.like.device)
        y = self.laws[-1][0][own]
        for node, (mean, covariance) in reversed(list(enumerate(self.laws))):
            if node < len(self.moves):
                matrix, offset, noise = self.moves[node]
                whiten = inverse_root(matrix @ covariance @ matrix.mT + noise)
                gain = (whiten @ matrix @ covariance).mT @ whiten
                rest = _eye(covariance) - gain @ matrix
                y = (mean - gain @ (matrix @ mean + offset))[own] + gain[own] @ y
                covariance = rest @ covariance @ rest.mT + gain @ noise @ gain.mT
            y = y + root(covariance)[own] @ torch.randn_like(y, dtype=torch.float32).double()
            hit = (slots[owners, node] >= 0).nonzero()[:, 0]
            out[hit, slots[owners[hit], node]] = y[hit, :, 0].to(out)


def kalman_filter(
    models: Models, rounds: int | None = None, last: LinearMeasurement | None = None, history: History | None = None
) -> Tensor:
    """The log density of each round of measurements given those before, as `particle_filter` gives it."""
    problem, table, like = models.problem, models.table, models.like
    law = models.start_distribution()
    mean, covariance = problem.prior.moments if law is None else (law.mean, law.variance.diag_embed())
    mean = mean.to(like).expand(len(models), -1)[..., None].clone()
    covariance = covariance.to(like).expand(len(models), -1, -1).clone()
    evidence, every = like.new_zeros(len(models), table.rounds + bool(last)), torch.arange(len(models))
    varies, previous = varies_smoothly(problem), None
    for node in range(table.nodes_for(rounds)):
        if node:
            step = models.step_to(node)
            key = torch.cat([step.length, *(step.values[name] for name in problem.context.inputs)])
            if previous is None or varies or problem.breaks or not torch.equal(previous, key):
                move, previous = _move(models, step), key
            mean, covariance = move[0] @ mean + move[1], move[0] @ covariance @ move[0].mT + move[2]
        if (found := models.measurement(node)) is not None:
            which, cells, t, values = found
            matrix, offset, std = problem.likelihood.linear_form(mean[which].mT, t, values)
            mean[which], covariance[which], evidence[every[which], models.ranks[which, node]] = _update(
                mean[which], covariance[which], matrix[:, 0], (cells - offset)[:, 0], std[:, 0]
            )
        if last and node == table.times.shape[1] - 1:
            seen = (part.to(like)[None] for part in (last.matrix, last.value, last.std))
            mean, covariance, evidence[:, -1] = _update(mean, covariance, *seen)
        if history is not None:
            history.laws.append((mean, covariance))
            history.moves.extend([move] if node else [])
    return evidence.nan_to_num(-math.inf, -math.inf, -math.inf).cpu()


def varies_smoothly(problem: Problem) -> bool:
    """Whether the coefficients may change between nodes, so that a transition needs short steps."""
    process = problem.varied_process
    if all(each.formulas for each in process.coefficients):
        return any(each.formulas.scope.uses("t") for each in process.coefficients if each.formulas)
    return not getattr(process, "constant", False)


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _move(models: Models, step: Step) -> Move:
    """Solves `F' = A F`, `c' = A c + beta`, `Q' = A Q + Q A^T + eps D` on a short step, and doubles it."""
    dim, frozen = models.problem.dim, models.coefficients((step.first + step.last) / 2, step)
    probes = torch.cat([_eye(models.like.new_empty(dim)), models.like.new_zeros(1, dim)]).expand(len(models), -1, -1)
    drifts, sigma = frozen.drift(probes), frozen.noise_at(probes[:, :1])[:, 0]
    h = step.length[..., None]
    slope = (drifts[:, :dim] - drifts[:, dim:]).mT * h
    doublings = min(max(math.frexp(8 * float(slope.abs().sum(2).nan_to_num(0.0, 0.0).max()))[1], 0), 60)
    slope, h = slope / 2**doublings, h / 2**doublings
    terms = slope, drifts[:, dim:].mT * h, (sigma @ sigma.mT * h).expand_as(slope)
    matrix, offset, noise = _eye(slope) + slope, terms[1], terms[2]
    for k in range(2, TERMS + 1) if slope.any() else ():
        spread = slope @ terms[2]
        terms = slope @ terms[0] / k, slope @ terms[1] / k, (spread + spread.mT) / k
        matrix, offset, noise = matrix + terms[0], offset + terms[1], noise + terms[2]
    for _ in range(doublings):
        matrix, offset, noise = matrix @ matrix, matrix @ offset + offset, matrix @ noise @ matrix.mT + noise
    return matrix, offset, noise


def _update(
    mean: Tensor, covariance: Tensor, matrix: Tensor, value: Tensor, std: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One column after another, in Joseph's form. A missing value changes nothing, and a negative sd is impossible."""
    total = mean.new_zeros(len(mean), 1, 1)
    for j in range(value.shape[-1]):
        row, cell, sd = matrix[:, j : j + 1], value[:, j, None, None], std[:, j, None, None]
        seen = ~cell.isnan()
        shared = covariance @ row.mT
        variance, miss = row @ shared + sd.square(), (cell - row @ mean).where(seen, 0.0)
        gain = (shared / variance).where(seen, 0.0)
        rest = _eye(covariance) - gain @ row
        mean, covariance = (
            mean + gain * miss,
            rest @ covariance @ rest.mT + gain @ gain.mT * sd.square().where(seen, 0.0),
        )
        density = -0.5 * (miss.square() / variance + (2 * math.pi * variance).log())
        total += density.where(sd >= 0, -math.inf).where(seen, 0.0)
    return mean, covariance, total.flatten()
