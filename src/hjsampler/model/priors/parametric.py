"""Priors on the start whose numbers depend on parameters."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, distributions

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.model.priors.base import Prior
from hjsampler.model.priors.foreign import as_prior

# The kinds of a problem file that take unknown parameters: the distribution, and the keys that are its arguments.
KINDS: dict[str, tuple[Callable[..., distributions.Distribution], tuple[str, ...]]] = {
    "gaussian": (distributions.Normal, ("mean", "std")),
    "lognormal": (distributions.LogNormal, ("mean", "std")),
    "uniform": (distributions.Uniform, ("low", "high")),
    "poisson": (distributions.Poisson, ("mean",)),
}


class ParametricPrior:
    """A prior for each value of the parameters.

    Args:
        function: Maps a dict of `(batch,)` parameters to a torch distribution of independent coordinates, with the
            batch shape `(batch, dim)`, or `(batch,)` in one dimension.

    Attributes:
        is_gaussian: Whether its coordinates are sure to be independent, and each normal or constant.
    """

    formulas: tuple[Expressions, ...] = ()

    @property
    def is_gaussian(self) -> bool:
        return False

    def __init__(self, function: Callable[[Values], distributions.Distribution]) -> None:
        self.distribution = function

    def given(self, values: Values) -> Prior:
        """The prior at 0-d `values`."""
        law = self.distribution(values)
        if not isinstance(law, distributions.Distribution):
            raise InputError(
                f"A ParametricPrior's function must give a torch distribution, not a {type(law).__name__}."
            )
        return as_prior(law)

    def spec(self) -> dict[str, Any] | None:
        return None


class FormulaPrior(ParametricPrior):
    """A `prior` section with unknown parameters among its numbers. `build` makes the prior from plain numbers."""

    def __init__(self, kind: str, build: Callable[..., Prior], arguments: Mapping[str, Expressions]) -> None:
        if kind not in KINDS or set(arguments) != set(KINDS[kind][1]):
            allowed = "; ".join(f"{name} ({', '.join(keys)})" for name, (_, keys) in KINDS.items())
            raise InputError(f"Unknown parameters and inputs may stand only in these priors and keys: {allowed}.")
        super().__init__(self._distribution)
        self.kind, self.build = kind, build
        self.arguments = {key: arguments[key] for key in KINDS[kind][1]}
        self.formulas = tuple(self.arguments.values())

    @property
    def is_gaussian(self) -> bool:
        return self.kind == "gaussian"

    def numbers(self, values: Values) -> dict[str, Tensor]:
        """Each argument as `(..., dim)`."""
        like = max(values.values(), key=Tensor.numel)
        return {key: each(like.new_zeros(*like.shape, 1), 0.0, values) for key, each in self.arguments.items()}

    def _distribution(self, values: Values) -> distributions.Distribution:
        return KINDS[self.kind][0](*self.numbers(values).values(), validate_args=False)

    def given(self, values: Values) -> Prior:
        return self.build(**self.numbers(values))

    def spec(self) -> dict[str, Any]:
        return {"kind": self.kind, **{key: formulas.entries for key, formulas in self.arguments.items()}}
