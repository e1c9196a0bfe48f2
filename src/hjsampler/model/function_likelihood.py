"""The likelihood that a Python function states, by returning a torch distribution."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import HJError, InputError
from hjsampler.formulas.expressions import Values
from hjsampler.formulas.laws import with_tails
from hjsampler.model.censoring import EXACT, SIDE, sides_in
from hjsampler.model.context import arity, rows_of
from hjsampler.model.likelihoods import Likelihood, Time, log_chance_of_side, supports, total


@contextmanager
def unvalidated() -> Iterator[None]:
    """One particle with a negative rate is merely impossible, and must not stop the others."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class FunctionColumns(Likelihood):
    """`columns` columns, from a function of `(y)`, `(y, t)` or `(y, t, values)` that gives a torch distribution."""

    def __init__(self, function: Callable[..., Distribution], columns: int) -> None:
        self.function, self.columns, self.arity = function, columns, min(max(arity(function), 1), 3)

    def _law(self, y: Tensor, t: Time, values: Values) -> Distribution:
        """For the flattened states. A Python function takes one time, so it gets the first."""
        states, time = y.reshape(-1, y.shape[-1]), torch.as_tensor(t, dtype=torch.float64).flatten()[0]
        try:
            with unvalidated():
                law = self.function(*(states.clone(), time, rows_of(y, values))[: self.arity])
        except HJError:
            raise
        except Exception as error:
            if y.dtype != torch.float32 and isinstance(error, RuntimeError):  # it may hold float32 constants
                return self._law(y.float(), t, values)
            raise InputError(f"The likelihood failed: {type(error).__name__}: {error}") from error
        if not isinstance(law, Distribution):
            raise InputError(f"The likelihood must return a torch distribution, but gave a {type(law).__name__}.")
        shape = (*law.batch_shape, *law.event_shape)
        if shape != (len(states), self.columns) and (self.columns > 1 or shape != (len(states),)):
            raise InputError(
                f"The likelihood must give a distribution of shape (batch, {self.columns}), one entry for each "
                f"column of values, but gave {shape} for y of shape {tuple(states.shape)}."
            )
        return law.base_dist if isinstance(law, torch.distributions.Independent) else law

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        if type(law := self._law(y, t, values)) is not torch.distributions.Normal:
            return None
        return law.mean.to(y).reshape(*y.shape[:-1], -1), law.stddev.to(y).reshape(*y.shape[:-1], -1)

    @unvalidated()
    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law = self._law(y, t, values)
        cells = measured.expand(*y.shape[:-1], -1).reshape(*law.batch_shape, *law.event_shape)
        each, valid = law.log_prob(cells.nan_to_num(0.5)).to(y), supports(law, cells) & _has_valid_arguments(law)
        cells = cells[..., 0] if law.event_shape else cells
        return total(*(part.reshape(*y.shape[:-1], -1) for part in (each, cells, valid)))

    @unvalidated()
    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law = self._law(y, t, values)
        if law.event_shape:
            raise InputError(f"A {type(law).__name__} cannot take censored cells: its columns are not independent.")
        cells, sides = (part.expand(*y.shape[:-1], -1).reshape(law.batch_shape) for part in (limits, sides))
        valid = torch.ones_like(cells, dtype=torch.bool) & _has_valid_arguments(law)
        each = log_chance_of_side(with_tails(law), cells, sides).to(y)
        return total(*(part.reshape(*y.shape[:-1], -1) for part in (each, cells, valid)))

    def cell_laws(self, y: Tensor, t: Time, values: Values) -> tuple[Distribution, Tensor] | None:
        if (law := self._law(y, t, values)).event_shape or len(law.batch_shape) != 2:
            return None
        return law, torch.ones(law.batch_shape, dtype=torch.bool, device=y.device) & _has_valid_arguments(law)

    def fault(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> str | None:
        law = self._law(y, t, values)
        cells = measured.expand(*y.shape[:-1], -1).reshape(-1, self.columns)
        counted = (y.isfinite().all(-1).reshape(-1, 1) & ~cells.isnan())[:, : 1 if law.event_shape else None]
        for name, constraint, valid in _argument_checks(law):
            wrong = ~valid.expand(law.batch_shape).reshape(counted.shape) & counted
            if (wrong.sum(0) > counted.sum(0) / 2).any():
                return f"The likelihood gives a {type(law).__name__} whose {name} is outside its range, {constraint}."
        return None

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        return self._law(y, t, values).sample().to(y).reshape(*y.shape[:-1], -1)

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        law = self._law(y, t, values)
        if SIDE.format(0) in values:  # A limit need not be a value that the distribution can give.
            measured = measured.where(sides_in(values, self.columns).to(measured) == EXACT, torch.nan)
        missing, name = measured.isnan(), type(law).__name__
        if law.event_shape:
            for row, column in (missing & ~missing.all(1, keepdim=True)).nonzero()[:1].tolist():
                yield row, column, f"a {name} cannot leave out part of a row"
            return
        # The ends of an interval may depend on the state, and are then left to the filter.
        support = law.support
        cells = measured.reshape(law.batch_shape)
        if any(isinstance(end, Tensor) for end in vars(support).values()):
            support = torch.distributions.constraints.nonnegative_integer if support and support.is_discrete else None
        for row, column in (
            (~support.check(cells).reshape_as(missing) & ~missing).nonzero()[:1].tolist() if support else []
        ):
            yield row, column, f"a {name} distribution cannot give it"


def _argument_checks(law: Distribution) -> Iterator[tuple[str, Any, Tensor]]:
    """Each argument's name, its range, and where it lies in that."""
    for name, constraint in law.arg_constraints.items():
        if name in vars(law) and not torch.distributions.constraints.is_dependent(constraint):
            yield name, constraint, constraint.check(getattr(law, name))


def _has_valid_arguments(law: Distribution) -> Tensor | bool:
    valid: Tensor | bool = True
    for _, _, in_range in _argument_checks(law):
        valid = in_range & valid
    return valid
