"""A field's process and sensors, in the forms in which its network uses them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.methods.amortized.fields.design import MIN_SD, FieldDesign
from hjsampler.model.function_likelihood import unvalidated
from hjsampler.model.likelihoods import by_cell, supports
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.nn.lattice import Lattice
from hjsampler.numerics import seeded
from hjsampler.solvers.simulate import Simulator

PRIOR_VALUES, MIN_PRIOR_DRAWS = 2**20, 256  # for the moments of the start, which the filter only needs roughly


class Series(NamedTuple):
    """Series that share their knots.

    Attributes:
        times: The knots, rising from the start. A site that is measured twice at one time makes a knot repeat.
        values: Shape `(knot, series, site)`, NaN where nothing was measured.
        noise: Like `values`: the `noise_std` of each cell. None if there is a likelihood.
    """

    times: list[float]
    values: Tensor
    noise: Tensor | None

    def to(self, like: Tensor) -> "Series":
        return Series(self.times, self.values.to(like), None if self.noise is None else self.noise.to(like))


def lattice_of(problem: Problem) -> Lattice:
    process = problem.stated_process
    assert process.shape
    return Lattice(tuple(process.shape), process.periodic)


def _cell_laws(problem: Problem, y: Tensor, t: float) -> tuple[Distribution, Tensor]:
    laws = problem.likelihood.cell_laws(y, t, problem.context.at(t))
    assert laws is not None
    return laws


@unvalidated()
def log_likelihood(problem: Problem, y: Tensor, t: float, cells: Tensor) -> Tensor:
    """That of each of `cells` at the states `y`, all `(batch, site)`, under a stated likelihood. NaN gives 0."""
    (law, valid), filled = _cell_laws(problem, y, t), cells.nan_to_num(0.5)
    return by_cell(law.log_prob(filled).to(y), cells, valid & supports(law, filled))


@unvalidated()
def measure(problem: Problem, y: Tensor, t: float) -> Tensor:
    """A measurement of each site of `y` `(batch, site)` under a stated likelihood, from torch's global generator."""
    law, valid = _cell_laws(problem, y, t)
    return law.sample().to(y).where(valid, torch.nan)


class FieldModel:
    """A problem at one size, with the units of the network. States are `(batch, site)`."""

    def __init__(self, problem: Problem, design: FieldDesign) -> None:
        self.problem, self.design, self.lattice = problem, design, lattice_of(problem)
        assert isinstance(problem.varied_process, SDE)
        self.sde = problem.varied_process  # The simplest form of a linear field is a dense matrix.

    @cached_property
    def first_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the sd `(site,)` of the start. Sites that are alike share theirs."""
        with seeded(0):
            draws = self.problem.prior.sample(max(PRIOR_VALUES // self.problem.dim, MIN_PRIOR_DRAWS))
        if self.design.homogeneous:
            draws = draws.reshape(-1, 1)
        sd, mean = torch.std_mean(draws - draws[0], 0)
        return (draws[0] + mean).expand(self.problem.dim), sd.expand(self.problem.dim)

    def carried(self, y: Tensor, first: float, last: float) -> Tensor:
        """`y` moved by the drift alone from `first` to `last`, which may be earlier: one step of Kutta's rule.

        The gradient is that of the midpoint rule, which leaves out the last stage.
        """
        h, held = last - first, self.design.held
        if not h:
            return y
        at_first = self.sde.drift(y, math.nextafter(first, last))
        halfway = self.sde.drift(held(y.add(at_first, alpha=h / 2)), first + h / 2)
        with torch.no_grad():
            ahead = held(y.add(halfway, alpha=2 * h).sub(at_first, alpha=h))
            curvature = (at_first + self.sde.drift(ahead, math.nextafter(last, first))).sub(halfway, alpha=2)
        return held(y.add(halfway.add(curvature, alpha=1 / 6), alpha=h))

    def added_variance(self, y: Tensor, first: float, last: float) -> Tensor:
        """What the noise adds to each site near `y` between the two times. It is never quite 0."""
        rates = self.sde.noise_variances(y.detach(), (first + last) / 2)
        return (abs(last - first) * rates).clamp(min=(MIN_SD * self.design.unit) ** 2)

    def simulated(self, y: Tensor, times: Sequence[float]) -> Tensor:
        """Paths `(time, batch, site)` from `y` at the first of the rising `times`, of which some may repeat."""
        distinct = sorted(set(times))
        states = dict(zip(distinct, self._simulator.advance(y, distinct), strict=True))
        return torch.stack([states[t] for t in times])

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.problem, dt=self.design.step)

    def measured(self, paths: Tensor, times: list[float], seen: Tensor, noise: Tensor | None) -> Series:
        """The cells `seen` of `paths`. Both are `(knot, series, site)`, and so is `noise`."""
        if noise is not None:
            return Series(times, torch.addcmul(paths, noise, torch.randn_like(paths)).where(seen, torch.nan), noise)
        values = torch.stack([measure(self.problem, y, t) for y, t in zip(paths, times, strict=True)])
        return Series(times, values.where(seen, torch.nan), None)
