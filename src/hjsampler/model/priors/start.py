"""The `start` of a problem: a number, a formula or a distribution for each coordinate."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler.errors import InputError
from hjsampler.formulas.definitions import in_order
from hjsampler.formulas.distributions import DISTRIBUTIONS, DistributionFormula, is_distribution
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.formulas.texts import formula_text, shown
from hjsampler.model.names import by_coordinate
from hjsampler.model.priors.base import Prior
from hjsampler.model.priors.boxes import Uniform
from hjsampler.model.priors.gaussian import Gaussian
from hjsampler.model.priors.lognormal import LogNormal
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.supports import Placed, place
from hjsampler.numerics import common_shape, torch_defaults

# The built-in priors, for a start whose coordinates are independent and all have the same kind of distribution.
_BUILT_IN: dict[str, Callable[..., Prior]] = {"lognormal": LogNormal, "uniform": Uniform}


class Start:
    """The state at the start, coordinate by coordinate. Give it to a `Problem` as its prior.

        Start({"I": "poisson(5)", "S": "N - I"})

    Args:
        coordinates: Maps a name to a number, a formula or a distribution in a formula. These may hold parameters,
            inputs, definitions and other coordinates. A coordinate that is left out starts at 0.
        more: Further entries, as keywords.
    """

    def __init__(self, coordinates: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        if not isinstance(coordinates, Mapping | None):
            example = '{x: 1, v: "normal(0, 1)"}'
            raise InputError(f"start must map coordinates to their values, as in {example}, not {shown(coordinates)}.")
        stated = {**(coordinates or {}), **more}
        self.texts = {name: formula_text(entry, f"start.{name}") for name, entry in stated.items()}


class FormulaStart(ParametricPrior):
    """A `Start` whose names have their meanings.

    Args:
        time: That of the start.
        scope: The keywords of `Expressions` that say what the names mean.

    Attributes:
        steps: The formula of each stated coordinate, after those of the coordinates that it reads.
        random: The coordinates that have a distribution.
        is_independent: Whether no coordinate reads one that is random, directly or by way of others.
    """

    def __init__(self, start: Start, time: float, scope: Mapping[str, Any]) -> None:
        super().__init__(self._law)
        names, self.dim, self.time, self.texts = scope["names"], scope["dim"], time, start.texts
        formulas: dict[int, Expressions] = {}
        for i, text in by_coordinate(start.texts, "start", names).items():
            label = f"start.{names[i]}"
            if is_distribution(text):
                formulas[i] = DistributionFormula(text, label=label, **scope)
            elif inner := re.search(rf"\b({'|'.join(DISTRIBUTIONS)})\(.*\)", text):
                raise InputError(
                    f"{label}: a distribution must be the whole entry, and {inner[1]}(...) is not. Draw it as a "
                    "parameter or as a coordinate of its own, and use that name here."
                )
            else:
                formulas[i] = Expressions([text], label=label, places=[label], **scope)
        reads = {i: {int(k) for term in each.terms for k in term.coordinates} for i, each in formulas.items()}
        order = in_order({names[i]: [names[k] for k in sorted(reads[i])] for i in formulas}, "start")
        self.steps = {i: formulas[i] for i in map(names.index, order) if i in formulas}
        self.formulas = tuple(self.steps.values())
        self.random = {i: each for i, each in self.steps.items() if isinstance(each, DistributionFormula)}
        self.is_independent = all(read.isdisjoint(self.random) for read in reads.values())

    def _has_only(self, name: str) -> bool:
        return self.is_independent and all(each.name == name for each in self.random.values())

    @property
    def is_gaussian(self) -> bool:
        return self._has_only("normal")

    def _law(self, values: Values) -> "StartLaw":
        return StartLaw(self, values)

    def given(self, values: Values) -> Prior:
        law = StartLaw(self, values)
        law.check()
        if self.is_gaussian:
            return Gaussian(*law.arguments())
        for name, build in _BUILT_IN.items():
            if self._has_only(name) and len(self.random) == self.dim:
                return build(*law.arguments())
        return StartPrior(law)

    def spec(self) -> dict[str, Any]:
        """The `start` section of a problem file."""
        return dict(self.texts)


class StartLaw(Distribution):
    """The law of a start at `values` of shape `(...)`. Its draws are `(..., dim)`: NaN where it is undefined."""

    def __init__(self, start: FormulaStart, values: Values) -> None:
        self.start, self.values = start, values
        shape = common_shape(*(value.shape for value in values.values()))
        super().__init__(torch.Size([*shape, start.dim]), validate_args=False)

    def walk(self, shape: Any, choose: Callable[[int, Any], Tensor]) -> Tensor:
        """States `(*shape, dim)`, filled in turn. `choose(i, law)` gives the values of the random coordinate `i`."""
        y = torch.zeros(*shape, self.start.dim, dtype=torch.float64)
        for i, formula in self.start.steps.items():
            if isinstance(formula, DistributionFormula):
                law, valid = formula.distribution(y, self.start.time, self.values)
                value = choose(i, law).where(valid, torch.nan)
            else:
                value = formula(y, self.start.time, self.values)[..., 0]
            y = y.clone()  # a law may keep a view of the earlier coordinates
            y[..., i] = value
        return y

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.walk([*sample_shape, *self.batch_shape[:-1]], lambda _, law: law.sample())

    def place(self, free: Tensor | None, n: int) -> Placed:
        """`supports.place`, for `n` starts. `free` and its log density are `(n, random coordinates)`."""
        parts: list[Placed] = []

        def choose(_: int, law: Any) -> Tensor:
            parts.append(place(law, None if free is None else free[..., len(parts)]))
            return parts[-1].value

        y = self.walk([n], choose)
        if not parts:
            return Placed(y, y[..., :0], y[..., :0])
        return Placed(y, *(torch.stack([part[k] for part in parts], -1) for k in (1, 2)))

    def arguments(self) -> tuple[Tensor, Tensor]:
        """The two arguments `(..., dim)` of independent distributions. A constant counts as `normal(constant, 0)`."""
        first = self.walk(self.batch_shape[:-1], lambda _, law: torch.zeros((), dtype=torch.float64))
        second, y = torch.zeros_like(first), first.clone()
        for i, formula in self.start.random.items():
            first[..., i], second[..., i] = formula(y, self.start.time, self.values).unbind(-1)
        return first.where(~y.isnan(), torch.nan), second

    @property
    def mean(self) -> Tensor:
        """Of a start that `is_gaussian`, as is `variance`."""
        assert self.start.is_gaussian
        return self.arguments()[0]

    @property
    def variance(self) -> Tensor:
        assert self.start.is_gaussian
        return self.arguments()[1].square()

    def check(self) -> None:
        """Refuse a start that is not finite, and name the entry."""
        with torch.random.fork_rng(devices=[]):
            y = self.sample()
        for i, formula in self.start.steps.items():
            if not y[..., i].isfinite().all():
                fault = i in self.start.random and self.start.random[i].fault(
                    y.nan_to_num(0.0), self.start.time, self.values, y.new_zeros(())
                )
                raise InputError(
                    fault or f"{formula.label} is {float(y[..., i].sum())}, but it must be a finite number."
                )


class StartPrior(Prior):
    """A start at one value of the parameters, if no built-in prior is the same."""

    def __init__(self, law: StartLaw) -> None:
        self.law, self.dim = law, law.start.dim
        counts = [each.family.counts for each in law.start.random.values()]
        self.is_discrete, self.has_density = all(counts), len(counts) == self.dim and not any(counts)

    @torch_defaults()
    def sample(self, n: int) -> Tensor:
        return self.law.sample([n])

    def log_prob(self, y: Tensor) -> Tensor:
        if not self.has_density:
            raise InputError("A start with a constant or a count among its coordinates has no density.")
        each = []

        def choose(i: int, law: Any) -> Tensor:
            each.append(law.log_prob(y[:, i]).where(law.support.check(y[:, i]), -math.inf))
            return y[:, i]

        is_defined = ~self.law.walk([len(y)], choose).isnan().any(1)
        return torch.stack(each).sum(0).where(is_defined, -math.inf)

    def in_support(self, y: Tensor) -> Tensor | None:
        return self.log_prob(y.to("cpu", torch.float64)) > -math.inf if self.has_density else None
