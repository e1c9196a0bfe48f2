"""One network for any measurements of a field, at any size."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.amortized.fields.admission import admitted
from hjsampler.methods.amortized.fields.design import FieldDesign
from hjsampler.methods.amortized.fields.model import FieldModel, Series, lattice_of
from hjsampler.methods.amortized.fields.sizes import checked_shape
from hjsampler.methods.learned.base import Trained
from hjsampler.model.coefficients import Field
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.field import FieldNetwork
from hjsampler.numerics import seeded

# By default, paths hold about this many values at each time, within these limits on their number.
DRAWN_VALUES, MIN_DRAWS, MAX_DRAWS = 100_000, 100, 1000
# A network has this doubt until the verdict at the end of its training replaces it.
UNTESTED = (
    "The trained model skipped its evaluation, because its training was short or unfinished, or had "
    "trainer.validations=0. Run evaluate before you trust it."
)


class FieldScore(Trained[FieldNetwork]):
    """The amortized method on a field.

    Attributes:
        example: The problem of the training.
        problem: The question at hand, at its size and with the series that were `given`.
        shape: The size of the series that `given` takes.
        simulated: Whether those series came from the model itself, so that there is no need to check them.
    """

    method = "amortized"
    drives_sampling = simulated = False

    def __init__(self, problem: Problem, settings: NetworkSettings, seed: int, design: FieldDesign) -> None:
        self.problem = self.example = problem
        self.design, self.shape = design, lattice_of(problem).shape
        with seeded(seed):
            self.network = FieldNetwork(settings, len(self.shape), 0 if design.homogeneous else problem.dim).float()

    @property
    def stated_problem(self) -> Problem:
        return self.example

    @cached_property
    def model(self) -> FieldModel:
        return FieldModel(self.problem, self.design)

    @property
    def default_draws(self) -> int:
        return min(max(100 * round(DRAWN_VALUES / self.problem.dim / 100), MIN_DRAWS), MAX_DRAWS)

    def at(self, t: float, like: Tensor) -> Field:
        raise InputError("The amortized network of a field draws paths, and has no score to evaluate. Call sample.")

    def _for(self, problem: Problem) -> Self:
        other = copy.copy(self)
        other.problem = problem
        vars(other).pop("model", None)
        return other

    def at_size(self, dim: Any, has_data: bool = True) -> Self:
        shape = checked_shape(dim, len(self.shape))
        if shape != self.shape and not has_data:
            raise InputError(f"A field of {math.prod(shape):,} sites needs data of that size. Give those too.")
        if shape != lattice_of(self.example).shape and not self.design.homogeneous:
            raise InputError(
                "This network serves only the size of its training, because its sites are not alike. For any size, "
                "the drift, the noise and the likelihood must be the same at each site, and the prior one "
                "gaussian, lognormal or uniform law for each site alone."
            )
        other = copy.copy(self)
        other.shape = shape
        return other

    def given(self, data: Observations | Sequence[Observations]) -> Self:
        """This network for other series. The span grows to hold the last measurement."""
        return self._for(admitted(self.example, self.design, self.shape, data))

    def reaching(self, t: float) -> Self:
        if t <= self.problem.end + 2e-7 * abs(t):  # which may be float32's rounding of the end
            return self
        return self._for(self.problem.until(t))

    def series(self, subject: int, end: float) -> Series:
        """One subject's measurements up to `end`, at knots that end with them. Rows of one time share a knot."""
        problem, sensors = self.problem, self.problem.sensors
        assert sensors and problem.data
        seen = ~sensors.values.isnan()
        rows = ((problem.data.subject_of_row == subject) & (sensors.times <= end) & seen.any(1)).nonzero()[:, 0]
        at_time: dict[float, list[int]] = {}
        for row, t in zip(rows.tolist(), sensors.times[rows].tolist(), strict=True):
            at_time.setdefault(t, []).append(row)
        last = max(at_time, default=problem.start)
        edges = sorted({problem.start, *at_time, *(t for t in problem.breaks if t < last)})
        times, places = list[float](), torch.zeros_like(seen, dtype=torch.long)
        for t in self.design.knots(edges):
            # The n-th reading of a site at this time goes to the n-th knot of this time.
            readings = seen[at_time.get(t, [])].cumsum(0)
            places[at_time.get(t, [])] = len(times) + readings - 1
            times += [t] * (int(readings.max()) if t in at_time else 1)
        row, site = seen[rows].nonzero().T
        row = rows[row]

        def spread(cells: Tensor, elsewhere: float) -> Tensor:
            table = cells.new_full((len(times), problem.dim), elsewhere)
            return table.index_put_((places[row, site], site), cells[row, site])[:, None]

        noise = None if sensors.noise_std is None else spread(sensors.noise_std, 1.0)
        return Series(times, spread(sensors.values, torch.nan), noise)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "field": self.design.state()}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Self:
        if not problem.stated_process.shape or problem.sensors is None:
            raise ValueError("its problem is no measured field")
        return cls(problem, NetworkSettings(**state["network"]), 0, FieldDesign.restore(state["field"])).loaded(state)
