"""The law of a row of measurements, given the state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import InputError
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.formulas.expressions import Values
from hjsampler.formulas.laws import normal_log_tail
from hjsampler.model.censoring import AT_LEAST, BELOW, EXACT, SIDE

Time = Tensor | float
# The key of `values` that holds a column's `noise_std`. It is no identifier, so no parameter can have it.
NOISE = "noise of column {}"


class LinearForm(NamedTuple):
    """`measured = matrix @ y + offset + std * noise`, with `matrix` `(..., p, dim)` and the others `(..., p)`."""

    matrix: Tensor
    offset: Tensor
    std: Tensor


def __getattr__(name: str) -> Any:
    """A pickle of an earlier release looks for the likelihood of a Python function here."""
    if name == "FunctionColumns":
        return import_module("hjsampler.model.function_likelihood").FunctionColumns
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


class Likelihood(ABC):
    """The law of `p` measured columns. Subclass it, and give an instance as `Observations(likelihood=...)`.

    States `y` are `(..., dim)`. The time `t` and `values`, which holds the parameters and the row's inputs,
    broadcast against `(...)`.

    Attributes:
        formulas: Those that it is written in.
        is_linear: Whether it has a `linear_form`, which exact methods ask for.
        is_in_formulas: Whether it holds no Python function, and so takes a time for each state.
    """

    formulas: Sequence[DistributionFormula] = ()
    is_linear = is_in_formulas = False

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

    def cell_laws(self, y: Tensor, t: Time, values: Values) -> tuple[Distribution, Tensor] | None:
        """One distribution for all cells, and where it is defined, if the likelihood is stated so.

        States are `(batch, dim)` here, and both results have the shape `(batch, p)`.
        """
        return None

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        """The row, the column and the reason for cells of `measured` `(row, p)` that no state could give."""
        return iter(())


class LinearGaussian(Likelihood):
    """`measured = matrix @ y + noise`, with the standard deviations among the row's values."""

    is_linear = is_in_formulas = True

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
        return total(torch.addcmul(-(math.sqrt(2 * math.pi) * std).log(), white, white, value=-0.5), measured, std > 0)

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        std = self.linear_form(y, t, values).std
        white = (limits.nan_to_num(0.0) - y @ self.matrix.T.to(y)) / std.where(std > 0, 1.0)
        return total(normal_log_tail(white, sides > 0), limits, std > 0)

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        mean = y @ self.matrix.T.to(y)
        return mean + self.linear_form(y, t, values).std * torch.randn_like(mean)


class FormulaColumn(Likelihood):
    """One column with a distribution such as `negative_binomial(I, 1/spread)`."""

    is_in_formulas = True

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
        return total(law.log_prob(cell)[..., None], measured, (valid & supports(law, cell))[..., None])

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.formula.distribution(y, t, values)
        return total(log_chance_of_side(law, limits[..., 0], sides[..., 0])[..., None], limits, valid[..., None])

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
        sides = values.get(SIDE.format(0))
        for (row,), reason in impossible_cells(self.formula, measured[:, 0], sides, y, t, values):
            yield row, 0, reason


class IndependentColumns(Likelihood):
    """One likelihood for each column. They may differ in kind."""

    def __init__(self, columns: Sequence[Likelihood]) -> None:
        self.columns, self.is_linear = columns, all(column.is_linear for column in columns)
        self.formulas = [formula for column in columns for formula in column.formulas]

    @property
    def is_in_formulas(self) -> bool:  # type: ignore[override]
        return all(column.is_in_formulas for column in self.columns)

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        forms = [form for column in self.columns if (form := column.normal_form(y, t, values))]
        if len(forms) < len(self.columns):
            return None
        return torch.cat([mean for mean, _ in forms], -1), torch.cat([std for _, std in forms], -1)

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        each = [column.log_prob(measured[..., j : j + 1], y, t, values) for j, column in enumerate(self.columns)]
        return sum(each[1:], each[0])

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        summed = y.new_zeros(y.shape[:-1])
        for j, column in enumerate(self.columns):
            if not limits[..., j].isnan().all():
                summed = summed + column.log_tail(limits[..., j : j + 1], sides[..., j : j + 1], y, t, values)
        return summed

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


def impossible_cells(
    formula: DistributionFormula, cells: Tensor, sides: Tensor | None, y: Tensor, t: Tensor, values: Values
) -> Iterator[tuple[list[int], str]]:
    """The index and the reason for some of the `cells` that `formula` gives at no state."""
    family = formula.family
    # An argument that is not known stands at a value that rules out nothing.
    largest = torch.finfo(y.dtype).max / 4
    widest = {"n": largest, "p": 0.5, "low": 1 / largest if "low" in family.positive else -largest, "high": largest}
    arguments = []
    for name, term, value in zip(family.arguments, formula.terms, formula.arguments(y, t, values), strict=True):
        known = not term.degree and term.reads.isdisjoint(formula.scope.variables)
        if known and name in family.positive:
            for index in (~(value > 0) & ~cells.isnan()).nonzero()[:1].tolist():
                yield index, f"the {name} of {formula.text} is not positive there"
        arguments.append(value if known and name in ("n", "low", "high") else y.new_tensor(widest.get(name, 2.0)))
    law = family.build(*arguments, validate_args=False)
    possible = supports(law, cells) & (law.log_prob(cells).isfinite() | bool(widest.keys() & family.arguments))
    if sides is not None:
        possible = possible.where(sides == EXACT, log_chance_of_side(law, cells, sides) > -math.inf)
    for index in (~possible & ~cells.isnan()).nonzero()[:1].tolist():
        yield index, f"{formula.text} gives {family.values}"


def log_chance_of_side(law: Any, limits: Tensor, sides: Tensor) -> Tensor:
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


def by_cell(each: Tensor, measured: Tensor, valid: Tensor) -> Tensor:
    """The log densities `each`, with 0 for an empty cell. A cell is impossible where its distribution is undefined."""
    return each.where(valid, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf).where(~measured.isnan(), 0.0)


def total(each: Tensor, measured: Tensor, valid: Tensor) -> Tensor:
    """The sum of `by_cell` over the columns."""
    each = by_cell(each, measured, valid)
    return each[..., 0] if each.shape[-1] == 1 else each.sum(-1)


def supports(law: Distribution, cells: Tensor) -> Tensor:
    try:
        return law.support.check(cells)  # type: ignore[union-attr]
    except NotImplementedError:
        return torch.ones(law.batch_shape, dtype=torch.bool, device=cells.device)
