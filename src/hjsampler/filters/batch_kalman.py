"""The Kalman filter of many linear models at once, and exact paths by backward sampling (Carter and Kohn, 1994).

It keeps covariances, not their roots: with thousands of tiny matrices that is many times faster.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.loop import Filtered
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse_root, root
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.linear import GaussianMove, Linear
from hjsampler.solvers.segment import Segment

MAX_DIM = 16  # past this, thousands of covariances cost more than particles do


def has_gaussian_start(problem: Problem) -> bool:
    prior = problem.stated_prior
    if isinstance(prior, ParametricPrior):
        return prior.is_gaussian
    return isinstance(prior, GaussianMixture) and len(prior.weights) == 1


def is_linear_gaussian(problem: Problem) -> bool:
    linear = problem.varied_process.is_affine and problem.events.is_affine and problem.has_linear_data
    return has_gaussian_start(problem) and linear and not problem.bounds and problem.dim <= MAX_DIM


class Moments(NamedTuple):
    """The mean `(model, dim, 1)` and the covariance of each model, and the move that led to them, if any did."""

    mean: Tensor
    covariance: Tensor
    move: GaussianMove | None = None


class KalmanFilter:
    """A `Filter` over the stops of `models`. `observed` is the `y_obs`, if there is one."""

    def __init__(self, models: Models, observed: LinearMeasurement | None = None) -> None:
        self.models, self.observed, self.transition = models, observed, Linear(models.problem, models.like)
        self._is_autonomous = not (models.problem.varies_smoothly or models.route.inflow is not None)
        self._latest: tuple[list[Tensor], GaussianMove] | None = None

    def init(self) -> Moments:
        models, law = self.models, self.models.start_distribution()
        mean, covariance = models.problem.prior.moments if law is None else (law.mean, law.variance.diag_embed())
        mean = models.stored(mean.expand(len(models), -1)[:, None]).mT
        return Moments(mean, covariance.to(models.like).expand(len(models), -1, -1))

    def predict(self, law: Moments, stop: int) -> Moments:
        moves = [self._move(leg) for leg in self.models.legs(stop)]
        if not moves:
            return Moments(law.mean, law.covariance)
        move = reduce(GaussianMove.then, moves)
        return Moments(*move.applied(law.mean, law.covariance), move)

    def _move(self, leg: Segment | int) -> GaussianMove:
        models = self.models
        if not isinstance(leg, Segment):
            events = partial(models.after_events, node=leg)
            return GaussianMove.of_map(events, len(models), models.problem.dim, models.like)
        # Evenly spaced rows share one move.
        key = [leg.lengths, *(leg.values[name] for name in models.route.inputs)]
        if not (self._is_autonomous and self._latest and all(map(torch.equal, key, self._latest[0]))):
            self._latest = key, self.transition.move(leg, len(models))
        return self._latest[1]

    def update(self, law: Moments, stop: int) -> tuple[Moments, Tensor | None]:
        mean, covariance, move = law
        if stop == self.models.table.observed_stop:
            assert self.observed
            seen = (part.to(mean)[None] for part in (self.observed.matrix, self.observed.value, self.observed.std))
            mean, covariance, log_evidence = _update(mean, covariance, *seen)
            return Moments(mean, covariance, move), log_evidence
        if (measured := self.models.measured(stop)) is None:
            return law, None
        which, _, cells, t, values = measured
        matrix, offset, std = self.models.problem.likelihood.linear_form(mean[which].mT, t, values)
        *new, log_evidence = _update(mean[which], covariance[which], matrix[:, 0], (cells - offset)[:, 0], std[:, 0])
        if isinstance(which, Tensor):
            new = [old.index_put((which,), part) for old, part in zip((mean, covariance), new, strict=True)]
        return Moments(new[0], new[1], move), log_evidence


class BackwardSampler(BackwardStep[int]):
    """Draws each state from the filter's law there, conditioned on the state that follows.

    Args:
        owners: Shape `(draw,)`: the model of each path.
    """

    def __init__(self, models: Models, owners: Tensor) -> None:
        self.owners, self.noise_dim = owners.to(models.like.device), models.problem.dim
        self._laws: list[Moments] = []

    def recorded(self, results: Iterable[Filtered[Moments, int]]) -> Iterator[Filtered[Moments, int]]:
        """Passes on what a `KalmanFilter` finds, and keeps what the way back needs."""
        for result in results:
            self._laws.append(result.updated)
            yield result
        self.times = list(reversed(range(len(self._laws))))
        self.intervals = reversed(range(1, len(self._laws)))

    def _drawn(self, mean: Tensor, covariance: Tensor, normal: Tensor) -> Paths:
        spread = root(covariance.nan_to_num(0.0, 0.0, 0.0))
        return Paths((mean + spread[self.owners] @ normal[..., None])[..., 0])

    def init(self, paths: Paths) -> Paths:
        mean, covariance, _ = self._laws[-1]
        return self._drawn(mean[self.owners], covariance, torch.randn_like(paths.y, dtype=torch.float32).double())

    def step(self, paths: Paths, interval: int, normal: Tensor, generator: torch.Generator | None) -> Paths:
        (mean, covariance, _), move = self._laws[interval - 1], self._laws[interval].move
        if move is None:
            return paths
        later_mean, later_covariance = move.applied(mean, covariance)
        whiten = inverse_root(later_covariance.nan_to_num(0.0, 0.0, 0.0))
        gain = (whiten @ move.matrix @ covariance).mT @ whiten
        rest = _eye(covariance) - gain @ move.matrix
        mean = mean[self.owners] + gain[self.owners] @ (paths.y[..., None] - later_mean[self.owners])
        return self._drawn(mean, rest @ covariance @ rest.mT + gain @ move.noise @ gain.mT, normal)


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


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
