"""Markov jump processes."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import DivergenceError, InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.model.bounds import Bounds
from hjsampler.model.context import Coefficient, Context, Values
from hjsampler.model.formula_sde import read_step
from hjsampler.model.names import checked_names
from hjsampler.model.priors import Draws, Prior
from hjsampler.model.process import Process
from hjsampler.model.sde import SDE
from hjsampler.numerics import torch_defaults

MAX_JUMPS = 256  # each event looks at every rate
MAX_EVENTS = 200_000  # of one path; with more it counts as exploded
# Forward simulation holds rates that may depend on time constant over this share of the span.
FROZEN_SHARE = 1 / 512


def as_written(values: np.ndarray) -> np.ndarray:
    """Undo a trip through float32, so that its 0.10000000149 is 0.1 again."""
    short = np.array([float(f"{value:.6g}") for value in values.flat]).reshape(values.shape)
    with np.errstate(over="ignore"):
        return np.where(short.astype(np.float32) == values, short, values)


def gillespie(
    y: Tensor, durations: Tensor, jumps: Tensor, rates: Callable[[Tensor, Tensor], Tensor], most: int
) -> tuple[Tensor, Tensor]:
    """The states `(path, dim)` after their `durations`, by Gillespie's direct method (1977).

    Args:
        rates: Gives `(some, jump)` for the states of some paths, and the indices of those paths.
        most: The jumps that a path may make.

    Returns:
        The states, and the indices of the paths that needed more jumps.
    """
    y, active, left = y.clone(), torch.arange(len(y), device=y.device), durations
    for _ in range(most):
        cumulative = rates(y[active], active).cumsum(1)
        left = left - torch.empty_like(left).exponential_() / cumulative[:, -1]
        moves = left > 0
        active, left, cumulative = active[moves], left[moves], cumulative[moves]
        if not len(active):
            break
        level = torch.rand_like(left) * cumulative[:, -1]
        y[active] += jumps[(cumulative[:, :-1] <= level[:, None]).sum(1)]
    return y, active


class JumpProcess(Process):
    """`Y` moves from `y` to `y + jumps[j]` at the rate `rates(y, t)[:, j]`.

    Args:
        jumps: Shape `(r, dim)`. In each coordinate they are multiples of one spacing, which need not be 1.
        rates: Maps `y` `(batch, dim)` and a 0-d `t` to `(batch, r)`. A function with the attribute
            `depends_on_time = False` is spared the search for changes in time.
        breaks: The times at which the rates jump.
        step: Says that the process is its Euler steps, none of them longer than this. Those who leave one coordinate
            in a step are multinomial, and arrivals are Poisson. A jump then takes at most one, from one coordinate.
        flow: What moves the state between jumps.
    """

    bounds: Bounds | None = None
    flow: SDE | None = None
    source: dict[str, Any] | None = None  # the section that it was written as, if that holds reactions

    @torch_defaults()
    def __init__(
        self,
        jumps: Any,
        rates: Callable[[Tensor, Tensor], Tensor],
        *,
        breaks: Any = None,
        step: float | None = None,
        flow: SDE | None = None,
    ) -> None:
        self.jumps = torch.from_numpy(as_written(checks.shaped(jumps, "jumps", None, None).numpy()))
        count, self.dim = self.jumps.shape
        if count > MAX_JUMPS:
            raise InputError(f"jumps has {count:,} rows; the limit is {MAX_JUMPS}.")
        idle = (self.jumps == 0).all(1).nonzero().flatten().tolist()
        if idle:
            raise InputError(f"jumps[{idle[0]}] is zero in every coordinate. Remove it, and its rate.")
        self.step, self.flow = None if step is None else checks.positive(step, "step"), flow
        taken = self.jumps.clamp(max=0)
        for j in (
            (((taken != 0) & (taken != -1)).any(1) | (taken.sum(1) < -1)).nonzero()[:1, 0].tolist() if step else ()
        ):
            raise InputError(f"With step, a jump may take away only one, from one coordinate, and jumps[{j}] does not.")
        if flow is not None and not (isinstance(flow, SDE) and flow.dim == self.dim and not flow.eps_range):
            raise InputError(
                f"What moves the state between jumps must be an SDE in {self.dim} coordinates, at one eps."
            )
        self._rates = Coefficient(rates, "rates")
        self.declare_breaks(breaks, rates)
        self.declared_breaks += flow.declared_breaks if flow else ()
        self.may_vary_in_time = getattr(rates, "depends_on_time", True)
        self._decimals = 10 - math.floor(math.log10(self.jumps[self.jumps != 0].abs().min()))

    @staticmethod
    def from_formulas(
        jumps: Any, rates: Any, parameters: Any = None, *, names: Any = None, step: Any = None, **scope: Any
    ) -> "JumpProcess":
        """The process of a problem file. `jumps` may hold formulas in the parameters."""
        sizes = Expressions(
            jumps, dim=1, parameters=parameters, definitions=scope.get("definitions"), label="process.jumps"
        )
        if len(sizes.shape) != 2 or sizes.depends_on_state or sizes.depends_on_time:
            raise InputError("process.jumps must list one row of constants for each jump, as in [[1], [-1]].")
        count, dim = sizes.shape
        rates = rates if isinstance(rates, list | tuple) else [rates]
        names = None if names is None else checked_names(names, dim)
        formulas = Expressions(rates, dim=dim, names=names, parameters=parameters, label="process.rates", **scope)
        if formulas.shape != (count,):
            raise InputError(f"process.rates must be a flat list of {count} formulas, one for each row of jumps.")
        step, of_step = read_step(step, {**scope, "dim": dim, "names": names, "parameters": parameters})
        process = JumpProcess(sizes(torch.zeros(1, 1, dtype=torch.float64), 0.0)[0], formulas, step=step)
        process.folded = (sizes, *of_step)
        return process

    @property
    def coefficients(self) -> list[Coefficient]:
        return [self._rates, *(self.flow.coefficients if self.flow else ())]

    def given(self, context: Context, bounds: Bounds | None) -> "JumpProcess":
        other = copy.copy(self)
        other._rates, other.bounds = self._rates.given(context, None), bounds
        other.flow = self.flow and self.flow.given(context, bounds)
        return other

    def _confined(self, rates: Tensor, y: Tensor) -> Tensor:
        """A jump that would leave the bounds does not happen."""
        return rates * self.bounds.contains(self.rounded(y[..., None, :] + self.jumps.to(y))) if self.bounds else rates

    def varied_rates(self, y: Tensor, t: Tensor, values: Values) -> Tensor:
        """The rates of many models at once, as `SDE.varied` gives the drift. They may be invalid."""
        return self._confined(self._rates.varied(y, t, values), y)

    def rounded(self, y: Tensor) -> Tensor:
        """Without the rounding error of sums, so that a rate such as `0.3 - y` is exactly 0 after three jumps."""
        return torch.where(y == y.round(), y, y.round(decimals=self._decimals)) + 0.0

    def rates(self, y: Tensor, t: float) -> Tensor:
        """The rates `(batch, r)` at states that the process can reach, where they must be valid."""
        rates = self._confined(self._rates.checked(y, t, (len(self.jumps),)), y)
        if not (rates.min() >= 0 and rates.max() < math.inf):
            wrong = ~rates.isfinite() | (rates < -1e-9 * rates.nan_to_num(0, 0, 0).amax(0))
            if wrong.any():
                row, j = wrong.nonzero()[0].tolist()
                raise InputError(
                    f"The rate of jump {j} is {float(rates[row, j]):g} at y = {y[row].tolist()}, t = {t:g}, which the "
                    "process can reach. A rate must be finite and not negative: write max(..., 0), or make the "
                    "rates that lead there vanish."
                )
        return rates.clamp(min=0)

    def starts(self, prior: Prior, n: int) -> Tensor:
        """Draws `(n, dim)` of `prior` that lie on the lattice: neither smoothed nor rounded to float32."""
        draws = prior.draws[torch.randint(len(prior.draws), (n,))] if isinstance(prior, Draws) else prior.sample(n)
        values, which = draws.unique(return_inverse=True)
        return self.rounded(torch.from_numpy(as_written(values.numpy())))[which]

    def advance(self, y: Tensor, s: float, t: float, span: float) -> Tensor:
        """States at `t` from float64 states `(batch, dim)` at `s`, by Gillespie's method."""
        pieces = max(math.ceil((t - s) / span / FROZEN_SHARE), 1) if self.may_vary_in_time else 1
        h = (t - s) / pieces
        for k in range(pieces):

            def rates(states: Tensor, _: Tensor, middle: float = s + (k + 0.5) * h) -> Tensor:
                return self.rates(self.rounded(states), middle)

            y, unfinished = gillespie(y, y.new_full((len(y),), h), self.jumps, rates, MAX_EVENTS // pieces)
            if len(unfinished):
                raise DivergenceError(
                    f"{len(unfinished):,} of {len(y):,} prior paths jump too often to simulate, from "
                    f"t = {s + k * h:g}. Shorten t_span or bound the rates."
                )
        return self.rounded(y)

    def probe(self, y: Tensor, t: float) -> Tensor:
        rates = self._rates.checked(y, t, (len(self.jumps),))
        flow = [self.flow.probe(y, t)] if self.flow else []
        return torch.cat([rates, self.jumps.to(y).flatten().expand(len(y), -1), *flow], dim=1)

    def check(self, draws: Tensor, t: float) -> None:
        self.probe(draws, t)
        if self.flow:
            self.flow.check(draws, t)

    def spec(self) -> dict[str, Any] | None:
        rates = self._rates.formulas
        if self.source or rates is None or self.flow:
            return self.source
        parts = {"kind": "jump", "jumps": self.jumps.tolist(), "rates": rates.entries, "parameters": rates.parameters}
        return parts | ({"step": self.step} if self.step else {})
