"""The bootstrap particle filter of many models at once, and paths from the genealogies of its particles.

Its estimate of the evidence, the product over measurements of the mean likelihood, is unbiased (Del Moral, 2004).
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.filters.loop import Filtered
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.numerics import is_singular, systematic_parents
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.diffusion import Euler, Heun
from hjsampler.solvers.segment import ALL, Segment, Which

LEAST_LOG_WEIGHT = -80  # against the largest. Smaller ones are subnormal in float32, and so very slow.
EXACT_MISS = 1e-9  # a state with no noise of its own meets an exact `y_obs` if it is this close


class Particles(NamedTuple):
    """Equally weighted states `y` `(model, particle, dim)`.

    Attributes:
        parents: Shape `(model, particle)`, just after resampling: which of the particles before it each one is.
        last_step: On the way to a `y_obs`: the step that is still to be taken.
    """

    y: Tensor
    parents: Tensor | None = None
    last_step: Segment | None = None


class Tracing(NamedTuple):
    """Asks for paths: `out` `(draw, time, dim)` is filled, and `owners` `(draw,)` is the rising model of each."""

    owners: Tensor
    out: Tensor


class ParticleFilter:
    """A `Filter` over the stops of `models`, from the states `starts`. `observed` is the `y_obs`, if there is one."""

    def __init__(self, models: Models, starts: Tensor, observed: LinearMeasurement | None = None) -> None:
        self.models, self.starts, self.observed = models, starts, observed

    def init(self) -> Particles:
        return Particles(self.starts)

    def predict(self, law: Particles, stop: int) -> Particles:
        models = self.models
        if stop == models.table.observed_stop and isinstance(models.transition, Heun):
            y, step = models.approach(law.y, stop)
            return Particles(y, None, step)
        return Particles(models.advance(law.y, stop))

    def update(self, law: Particles, stop: int) -> tuple[Particles, Tensor | None]:
        if stop == self.models.table.observed_stop:
            assert self.observed
            y, log_weights = _conditioned(self.models, law, self.observed)
            return resampled(y, ALL, log_weights)
        if (measured := self.models.measured(stop)) is None:
            return Particles(law.y), None
        which, _, cells, t, values = measured
        return resampled(law.y, which, self.models.problem.likelihood.log_prob(cells, law.y[which].double(), t, values))


def resampled(y: Tensor, which: Which, log_weights: Tensor) -> tuple[Particles, Tensor]:
    """The models `which` are resampled. Their evidence is the mean weight, or NaN if all their particles are lost."""
    count, n, _ = y.shape
    peak = log_weights.amax(1).double()
    if (peak == -math.inf).any():
        peak = peak.where(y[which].isfinite().all(2).any(1), math.nan)
    if n == 1:
        return Particles(y), peak
    shifted = log_weights - peak.nan_to_num(0.0, 0.0, 0.0)[:, None]
    weights = shifted.float().clamp_(min=LEAST_LOG_WEIGHT).exp_()
    parents, by_coordinate = systematic_parents(weights, n), y.movedim(2, 0)
    if isinstance(which, Tensor):
        parents = torch.arange(n, device=y.device).repeat(count, 1).index_put_((which,), parents)
    y = by_coordinate.gather(2, parents.expand_as(by_coordinate)).movedim(0, 2)
    return Particles(y, parents), peak + weights.mean(1).double().log()


def _conditioned(models: Models, law: Particles, seen: LinearMeasurement) -> tuple[Tensor, Tensor]:
    """The states at a `y_obs`, which may be exact, and their log weights.

    No particle would hit an exact value, so the last step is taken as Gaussian, and conditioned (Pedersen, 1995).
    """
    before, step, transition = law.y, law.last_step, models.transition
    matrix, value, std = (part.to(before) for part in (seen.matrix, seen.value, seen.std))
    if step is None:
        if isinstance(transition, Euler) and not transition.sde.is_deterministic and (seen.std == 0).any():
            raise InputError("With process.step, y_obs cannot be exact. Give obs_noise.")
        miss = value - before @ matrix.T
        noisy = -0.5 * (miss / std).square() - (math.sqrt(2 * math.pi) * std).log()
        each = torch.where(std > 0, noisy, (miss.abs() < EXACT_MISS).to(before).log())
        return before, each.sum(-1).nan_to_num(-math.inf, None, -math.inf)
    assert isinstance(transition, Heun)
    start, end, h = transition.at(step.first, step), transition.at(step.last, step), step.span(before)
    drift = start.drift(before)
    mean = before + h / 2 * (drift + end.drift(before + h * drift))
    noise = start.noise_at(before) * h.sqrt()[..., None]
    spread = matrix @ noise @ (matrix @ noise).mT + std.square().diag()
    if is_singular(spread.flatten(0, 1).nanmedian(0).values.double()):
        raise InputError(
            "With score=particles, an exact y_obs needs noise in each observed coordinate. Give obs_noise."
        )
    factor = torch.linalg.cholesky_ex(spread).L
    white = torch.linalg.solve_triangular(factor, (value - mean @ matrix.T)[..., None], upper=False)[..., 0]
    log_volume = (math.sqrt(2 * math.pi) * factor.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
    log_weights = -0.5 * white.square().sum(-1) - log_volume
    y = transition.step(before, step)
    miss = value - y @ matrix.T + std * torch.randn_like(white)
    moved = y + (noise @ (matrix @ noise).mT @ torch.cholesky_solve(miss[..., None], factor))[..., 0]
    return models.stored(moved), log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)


class Genealogy(BackwardStep[int]):
    """Follows particles back through their parents (Kitagawa, 1996). A path remembers the particle that it is on.

    Args:
        owners: Shape `(draw,)`: the model of each path.
    """

    noise_dim = 0

    def __init__(self, models: Models, owners: Tensor) -> None:
        self.models, self.owners, self._is_kept = models, owners.to(models.like.device), (models.slots >= 0).any(0)
        self._states: list[Tensor | None] = []
        self._parents: list[Tensor | None] = []

    def recorded(self, results: Iterable[Filtered[Particles, int]]) -> Iterator[Filtered[Particles, int]]:
        """Passes on what a particle filter finds, and keeps what the way back needs."""
        for result in results:
            self._states.append(result.updated.y if self._is_kept[result.stop] else None)
            self._parents.append(result.updated.parents)
            self._particles = result.updated.y.shape[1]
            yield result
        self.times = list(reversed(range(len(self._states))))
        self.intervals = reversed(range(1, len(self._states)))

    def _on(self, paths: Paths, line: Tensor, stop: int) -> Paths:
        states = self._states[stop]
        return Paths(paths.y if states is None else states[self.owners, line], (line,))

    def init(self, paths: Paths) -> Paths:
        return self._on(paths, torch.randint(self._particles, self.owners.shape, device=self.owners.device), -1)

    def step(self, paths: Paths, interval: int, normal: Tensor, generator: torch.Generator | None) -> Paths:
        (line,), parents = paths.memory, self._parents[interval]
        return self._on(paths, line if parents is None else parents[self.owners, line], interval - 1)

    def distinct(self, paths: Paths) -> Tensor:
        """How many different particles `(model,)` the paths of each model are on."""
        particles = (self.owners * self._particles + paths.memory[0]).cpu().unique()
        return (particles // self._particles).bincount(minlength=len(self.models))
