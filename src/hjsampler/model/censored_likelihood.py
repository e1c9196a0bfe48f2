"""The likelihood of a table in which some cells give only a limit."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hjsampler.formulas.expressions import Values
from hjsampler.model.censoring import EXACT, SIDE, sides_in
from hjsampler.model.likelihoods import Likelihood, Time


class Censored(Likelihood):
    """Another likelihood, for a table in which some cells give only a limit. Such a cell counts with the chance

        P(measurement < limit | y)    or    P(measurement > limit | y)

    in place of a density (Tobin, 1958; the method M3 of Beal, 2001). The sides come with the row's values, and
    where these hold none, every cell is exact. Draws are of the measurement itself, and are never censored.
    """

    def __init__(self, exact: Likelihood) -> None:
        self.exact, self.formulas = exact, exact.formulas

    @property
    def is_in_formulas(self) -> bool:  # type: ignore[override]
        return self.exact.is_in_formulas

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        if SIDE.format(0) not in values:
            return self.exact.log_prob(measured, y, t, values)
        sides = sides_in(values, measured.shape[-1]).to(measured)
        density = self.exact.log_prob(measured.where(sides == EXACT, torch.nan), y, t, values)
        limits = measured.where(sides != EXACT, torch.nan)
        return density if limits.isnan().all() else density + self.log_tail(limits, sides, y, t, values)

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        return self.exact.log_tail(limits, sides, y, t, values)

    def fault(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> str | None:
        return self.exact.fault(measured, y, t, values)

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        return self.exact.sample(y, t, values)

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        # A likelihood that has no tails says so here, before any work.
        sides = sides_in(values, measured.shape[-1]).to(measured)
        self.log_tail(measured.where(sides != EXACT, torch.nan), sides, y, t, values)
        return self.exact.objections(measured, y, t, values)
