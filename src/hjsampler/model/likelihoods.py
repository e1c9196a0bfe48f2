"""The law of a row of measurements, given the state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import HJError, InputError
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.formulas.expressions import Values
from hjsampler.formulas.laws import normal_log_tail, with_tails
from hjsampler.model.censoring import AT_LEAST, BELOW, EXACT, SIDE, sides_in
from hjsampler.model.context import arity, rows_of

Time = Tensor | float
# The key of `values` that holds a column's `noise_std`. It is no identifier, so no parameter can have it.
NOISE = "noise of column {}"


class LinearForm(NamedTuple):
    """`measured = matrix @ y + offset + std * noise`, with `matrix` `(..., p, dim)` and the others `(..., p)`."""

    matrix: Tensor
    offset: Tensor
    std: Tensor


class Likelihood(ABC):
    """The law of `p` measured columns. Subclass it, and give an instance as `Observations(likelihood=...)`.

    States `y` are `(..., dim)`. The time `t` and `values`, which holds the parameters and the row's inputs,
    broadcast against `(...)`.

    Attributes:
        formulas: Those that it is written in.
        is_linear: Whether it has a `linear_form`, which exact methods ask for.
    """

    formulas: Sequence[DistributionFormula] = ()
    is_linear = False

    @abstractmethod
    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        """The log density `(...)` of `measured` `(..., p)`, leaving out the cells that are NaN."""

    @abstractmethod
    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        """One row of measurements for each state, `(..., p)`, from torch's global generator."""

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        """The log chance `(...)` that the cells fall on their `sides` of `limits`, leaving out those that are NaN.

        Both are `(..., p)`, and `sides` holds the numbers of `model.censoring`: positive for below. A subclass that
        takes censored cells has this method, and its columns are independent given the state.
        """
        raise InputError(f"The likelihood {type(self).__name__} has no method log_tail, which censored cells need.")

    def fault(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> str | None:
        """Why `log_prob` is not finite, in a sentence, if an argument of the likelihood is out of its range.

        None means that the likelihood is well defined at most of these states, so that they and the data disagree.
        """
        return None

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        """`y` gives only the shape `(..., dim)`, the dtype and the device."""
        raise InputError("This likelihood is not linear and Gaussian.")

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        """The means and the sds `(..., p)` of the columns, if those are independent normals given the state."""
        return None

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        """The row, the column and the reason for cells of `measured` `(row, p)` that no state could give."""
        return iter(())


class LinearGaussian(Likelihood):
    """`measured = matrix @ y + noise`, with the standard deviations among the row's values."""

    is_linear = True

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        std = torch.stack([values[NOISE.format(j)] for j in range(len(self.matrix))], -1).to(y)
        return LinearForm(self.matrix.to(y).expand(*y.shape[:-1], -1, -1), torch.zeros_like(std), std)

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor]:
        return y @ self.matrix.T.to(y), self.linear_form(y, t, values).std

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        std = self.linear_form(y, t, values).std
        # The means are stored coordinate by coordinate, as states are. No NaN of a missing cell may reach a gradient.
        white = (measured.nan_to_num(0.0) - (self.matrix.to(y) @ y.mT).mT) / std
        return _total(torch.addcmul(-(math.sqrt(2 * math.pi) * std).log(), white, white, value=-0.5), measured, std > 0)

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        std = self.linear_form(y, t, values).std
        white = (limits.nan_to_num(0.0) - y @ self.matrix.T.to(y)) / std.where(std > 0, 1.0)
        return _total(normal_log_tail(white, sides > 0), limits, std > 0)

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        mean = y @ self.matrix.T.to(y)
        return mean + self.linear_form(y, t, values).std * torch.randn_like(mean)


class FormulaColumn(Likelihood):
    """One column with a distribution such as `negative_binomial(I, 1/spread)`."""

    def __init__(self, formula: DistributionFormula) -> None:
        self.formula, self.formulas = formula, [formula]
        self.is_linear = formula.name == "normal" and formula.is_affine and formula.terms[1].degree == 0

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        if self.formula.name != "normal":
            return None
        both = self.formula(y, t, values)
        return both[..., :1], both[..., 1:]

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.formula.distribution(y, t, values)
        # A missing cell gets a value that every distribution can score, so that no NaN reaches a gradient.
        cell = measured[..., 0].nan_to_num(0.5)
        return _total(law.log_prob(cell)[..., None], measured, (valid & _supports(law, cell))[..., None])

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.formula.distribution(y, t, values)
        return _total(_log_tail(law, limits[..., 0], sides[..., 0])[..., None], limits, valid[..., None])

    def fault(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> str | None:
        return self.formula.fault(y, t, values, measured[..., 0])

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.formula.distribution(y, t, values)
        return law.sample().where(valid, torch.nan)[..., None]

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        with torch.inference_mode(False), torch.enable_grad():
            origin = torch.zeros(y.shape, dtype=y.dtype, device=y.device, requires_grad=True)
            mean, std = self.formula(origin, t, values).unbind(-1)
            slope = torch.autograd.grad(mean.sum(), origin)[0] if mean.requires_grad else torch.zeros_like(y)
        return LinearForm(slope[..., None, :], mean.detach()[..., None], std.detach()[..., None])

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        formula, family, cell = self.formula, self.formula.family, measured[:, 0]
        # An argument that is not known stands at a value that rules out nothing.
        largest = torch.finfo(y.dtype).max / 4
        widest = {"n": largest, "p": 0.5, "low": 1 / largest if "low" in family.positive else -largest, "high": largest}
        arguments = []
        for name, term, value in zip(family.arguments, formula.terms, formula.arguments(y, t, values), strict=True):
            known = not term.degree and term.reads.isdisjoint(formula.scope.variables)
            if known and name in family.positive:
                for row in (~(value > 0) & ~cell.isnan()).nonzero().flatten()[:1].tolist():
                    yield row, 0, f"the {name} of {formula.text} is not positive there"
            arguments.append(value if known and name in ("n", "low", "high") else y.new_tensor(widest.get(name, 2.0)))
        law, sides = family.build(*arguments, validate_args=False), values.get(SIDE.format(0))
        possible = _supports(law, cell) & (law.log_prob(cell).isfinite() | bool(widest.keys() & family.arguments))
        if sides is not None:
            possible = possible.where(sides == EXACT, _log_tail(law, cell, sides) > -math.inf)
        for row in (~possible & ~cell.isnan()).nonzero().flatten()[:1].tolist():
            yield row, 0, f"{formula.text} gives {family.values}"


@contextmanager
def _unvalidated() -> Iterator[None]:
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
            with _unvalidated():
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

    @_unvalidated()
    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law = self._law(y, t, values)
        cells = measured.expand(*y.shape[:-1], -1).reshape(*law.batch_shape, *law.event_shape)
        each, valid = law.log_prob(cells.nan_to_num(0.5)).to(y), _supports(law, cells) & _has_valid_arguments(law)
        cells = cells[..., 0] if law.event_shape else cells
        return _total(*(part.reshape(*y.shape[:-1], -1) for part in (each, cells, valid)))

    @_unvalidated()
    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law = self._law(y, t, values)
        if law.event_shape:
            raise InputError(f"A {type(law).__name__} cannot take censored cells: its columns are not independent.")
        cells, sides = (part.expand(*y.shape[:-1], -1).reshape(law.batch_shape) for part in (limits, sides))
        valid = torch.ones_like(cells, dtype=torch.bool) & _has_valid_arguments(law)
        each = _log_tail(with_tails(law), cells, sides).to(y)
        return _total(*(part.reshape(*y.shape[:-1], -1) for part in (each, cells, valid)))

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


class IndependentColumns(Likelihood):
    """One likelihood for each column. They may differ in kind."""

    def __init__(self, columns: Sequence[Likelihood]) -> None:
        self.columns, self.is_linear = columns, all(column.is_linear for column in columns)
        self.formulas = [formula for column in columns for formula in column.formulas]

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        forms = [form for column in self.columns if (form := column.normal_form(y, t, values))]
        if len(forms) < len(self.columns):
            return None
        return torch.cat([mean for mean, _ in forms], -1), torch.cat([std for _, std in forms], -1)

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        each = [column.log_prob(measured[..., j : j + 1], y, t, values) for j, column in enumerate(self.columns)]
        return sum(each[1:], each[0])

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        total = y.new_zeros(y.shape[:-1])
        for j, column in enumerate(self.columns):
            if not limits[..., j].isnan().all():
                total = total + column.log_tail(limits[..., j : j + 1], sides[..., j : j + 1], y, t, values)
        return total

    def fault(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> str | None:
        each = (column.fault(measured[..., j : j + 1], y, t, values) for j, column in enumerate(self.columns))
        return next(filter(None, each), None)

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        return torch.cat([column.sample(y, t, values) for column in self.columns], -1)

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        matrices, offsets, stds = zip(*(column.linear_form(y, t, values) for column in self.columns), strict=True)
        return LinearForm(torch.cat(matrices, -2), torch.cat(offsets, -1), torch.cat(stds, -1))

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        for j, column in enumerate(self.columns):
            own = {**values, SIDE.format(0): values[SIDE.format(j)]} if SIDE.format(j) in values else values
            yield from ((row, j, why) for row, _, why in column.objections(measured[:, j : j + 1], y, t, own))


def as_likelihood(stated: Any, columns: Sequence[str], **scope: Any) -> Likelihood:
    """From a function, a formula for all columns, or a mapping or list with one of those for each."""
    if isinstance(stated, Likelihood):
        return stated
    if callable(stated):
        return FunctionColumns(stated, len(columns))
    each = list(stated.values()) if isinstance(stated, Mapping) else stated
    each = each if isinstance(each, list | tuple) else [each] * len(columns)
    if len(each) != len(columns):
        raise InputError(f"data.likelihood lists {len(each)} distributions, but values has {len(columns)} columns.")
    return IndependentColumns(
        [
            FunctionColumns(entry, 1)
            if callable(entry)
            else FormulaColumn(DistributionFormula(entry, label=f"data.likelihood.{name}", **scope))
            for name, entry in zip(columns, each, strict=True)
        ]
    )


def _log_tail(law: Any, limits: Tensor, sides: Tensor) -> Tensor:
    """The log chance of each cell's side. A cell that is NaN gets a limit that keeps NaN out of gradients."""
    limits, lower = limits.nan_to_num(0.5), sides > 0
    if law.support.is_discrete:  # X < 5 is X <= 4, and X >= 5 is X > 4.
        limits = (limits.ceil() - 1).where((sides == BELOW) | (sides == AT_LEAST), limits.floor())
    if hasattr(law, "log_tail"):
        return law.log_tail(limits, lower)
    try:
        below = law.cdf(limits)
    except NotImplementedError:
        raise InputError(
            f"A censored cell needs a distribution with a cdf, and {type(law).__name__} has none."
        ) from None
    return below.where(lower, 1 - below).log()


def _total(each: Tensor, measured: Tensor, valid: Tensor) -> Tensor:
    """The sum over the measured cells. A cell is impossible where its distribution is undefined."""
    each = each.where(valid, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf).where(~measured.isnan(), 0.0)
    return each[..., 0] if each.shape[-1] == 1 else each.sum(-1)


def _supports(law: Distribution, cells: Tensor) -> Tensor:
    try:
        return law.support.check(cells)  # type: ignore[union-attr]
    except NotImplementedError:
        return torch.ones(law.batch_shape, dtype=torch.bool, device=cells.device)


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
