"""The data of a field, seen site by site. Methods for large fields read this, and never form a matrix."""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.formulas.laws import with_tails
from hjsampler.model.censoring import EXACT
from hjsampler.model.function_likelihood import unvalidated
from hjsampler.model.likelihoods import by_cell, log_chance_of_side, supports
from hjsampler.model.site_likelihoods import noisy_readings
from hjsampler.numerics import seeded

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem

# A particle filter follows a few sites always, and up to many if the process is noisy and the series is short.
FEW_SITES, MANY_SITES, FEW_ROWS = 16, 64, 100
PROBED_SITES = 4  # that are moved, one at a time, to see which cells notice


class Sensors:
    """Rows with one cell for each site. Given the state, the cells are independent.

    The methods take states `(batch, sites)` of any dtype and device, and the number of the `row` whose time, inputs
    and noise apply.

    Attributes:
        times: Shape `(K,)`, ascending within each subject; a time may repeat.
        values: Shape `(K, sites)`, with NaN where no sensor is.
        noise_std: Shape `(K, sites)`, if each cell is its site plus Gaussian noise; else None.
        censored: Shape `(K, sites)`, with the numbers of `model.censoring`; None if no cell is censored.
    """

    def __init__(self, problem: "Problem", values: Tensor, noise_std: Tensor | None, censored: Tensor | None) -> None:
        self.problem, self.times = problem, problem.row_times
        self.values, self.noise_std, self.censored = values, noise_std, censored

    @cached_property
    def _row_values(self) -> dict[str, Tensor]:
        problem, data = self.problem, self.problem.data
        shared = problem.input_table.at(self.times) if problem.input_table else {}
        return {**problem.context.at(problem.start), **shared, **(data.inputs if data else {})}

    def _laws(self, y: Tensor, row: int) -> tuple[Distribution, Tensor] | None:
        if self.noise_std is not None:
            return noisy_readings(y, self.noise_std[row].nan_to_num(1.0).to(y))
        likelihood = self.problem.likelihood
        values = {name: value[row] if value.ndim else value for name, value in self._row_values.items()}
        return getattr(likelihood, "exact", likelihood).cell_laws(y, float(self.times[row]), values)

    def laws(self, y: Tensor, row: int) -> tuple[Distribution, Tensor]:
        """The distribution of all cells and where it is defined, both of the shape `(batch, sites)`."""
        found = self._laws(y, row)
        assert found
        return found

    @unvalidated()
    def log_prob(self, y: Tensor, row: int, measured: Tensor | None = None) -> Tensor:
        """The log-likelihood `(batch, sites)` of each cell, with 0 where no sensor is.

        Args:
            measured: Other cells than the row's own, which broadcast against `y`. They are not censored.
        """
        law, valid = self.laws(y, row)
        sides = self.censored[row].to(y) if measured is None and self.censored is not None else None
        measured = self.values[row].to(y) if measured is None else measured
        cells = measured.nan_to_num(0.5)
        each, possible = law.log_prob(cells).to(y), supports(law, cells)
        if sides is not None:
            each = each.where(sides == EXACT, log_chance_of_side(with_tails(law), cells, sides).to(y))
            possible = possible | (sides != EXACT)
        return by_cell(each, measured, valid & possible)

    @unvalidated()
    def sample(self, y: Tensor, row: int) -> Tensor:
        """A reading `(batch, sites)` at every site, from torch's global generator; NaN where it has no law."""
        if self.noise_std is not None:
            return y + self.noise_std[row].nan_to_num(1.0).to(y) * torch.randn_like(y)
        law, valid = self.laws(y, row)
        return law.sample().to(y).where(valid, torch.nan)

    @cached_property
    def reach(self) -> int:
        """How many sites away, along any axis, a cell still reads the state. It is 0 if each reads only its own."""
        if self.noise_std is not None:
            return 0
        problem, process = self.problem, self.problem.stated_process
        shape = process.shape or (problem.dim,)
        with seeded(0):
            y = problem.confined(problem.prior.sample(2))
            y = problem.confined(y + 0.1 * (1 + y.abs()) * torch.rand_like(y))
            moved, cells = torch.randint(problem.dim, (PROBED_SITES,)), self.sample(y[:1], 0)
        states = y[:1].repeat(PROBED_SITES + 1, 1)
        states[torch.arange(PROBED_SITES), moved] = y[1, moved]
        each = self.log_prob(states, 0, cells)
        probe, noticed = (~torch.isclose(each[:-1], each[-1], 1e-5, 1e-7)).nonzero().T
        reach = 0
        for side, a, b in zip(shape, *(torch.unravel_index(x, shape) for x in (noticed, moved[probe])), strict=True):
            gaps = (a - b).abs()
            reach = max([reach, *(gaps.minimum(side - gaps) if process.periodic else gaps).tolist()])
        return reach


def large_sensors(problem: "Problem") -> Sensors | None:
    """The sensors of a field that is too large or too long to be treated column by column, or by a particle filter."""
    data, process = problem.data, problem.stated_process
    if data is None or not process.shape or len(data.columns) != problem.dim or problem.parameters:
        return None
    is_hard = problem.dim > FEW_SITES and (process.is_deterministic or len(data.times) > FEW_ROWS)
    return problem.sensors if problem.dim > MANY_SITES or is_hard else None


def sensors_of(problem: "Problem") -> Sensors | None:
    """The data site by site, if they can be seen so. A matrix can, if its rows each pick out another site."""
    data = problem.data
    if data is None:
        return None
    if data.noise_std is None:
        sensors = Sensors(problem, data.values, None, data.censored)
        with seeded(0):
            fits = len(data.columns) == problem.dim and sensors._laws(problem.confined(problem.prior.sample(2)), 0)
        return sensors if fits else None
    if data.is_direct:
        return Sensors(problem, data.values, data.noise_std, data.censored)
    assert data.matrix is not None
    rows, sites = data.matrix.nonzero().T
    picks = rows.tolist() == list(range(len(data.columns))) and bool((data.matrix[rows, sites] == 1).all())
    if not picks or len(sites.unique()) < len(sites):
        return None

    def spread(cells: Tensor, elsewhere: float) -> Tensor:
        return cells.new_full((len(cells), problem.dim), elsewhere).index_copy(1, sites, cells)

    censored = None if data.censored is None else spread(data.censored, EXACT)
    return Sensors(problem, spread(data.values, torch.nan), spread(data.noise_std, 1.0), censored)
