"""Priors that users bring as distributions, functions or arrays."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions

from hjsampler import checks
from hjsampler.errors import HJError, InputError, warn
from hjsampler.labels import positions
from hjsampler.model.priors.base import Prior
from hjsampler.model.priors.draws import Draws
from hjsampler.model.priors.gaussian import Gaussian
from hjsampler.model.supports import with_exact_support
from hjsampler.numerics import seeded, torch_defaults


def as_prior(value: Any, names: checks.Names = None) -> Prior:
    """`value` as a prior. If its coordinates have labels, they are put in the order of `names`."""
    if isinstance(value, Prior):
        order = positions(value.labels, names, "The prior") if names and value.labels else None
        if not names or order is None or order == list(range(value.dim)):
            return value
        if None in order:
            raise InputError(f"The prior has no entry for {names[order.index(None)]!r}.")
        return value.marginal([i for i in order if i is not None])
    if isinstance(value, distributions.Distribution):
        base = value.base_dist if type(value) is distributions.Independent else value
        if type(base) is distributions.Normal and base.loc.ndim <= 1:
            return Gaussian(base.loc, base.scale)
        if type(base) is distributions.MultivariateNormal and base.loc.ndim == 1:
            return Gaussian(base.loc, covariance=base.covariance_matrix)
        return TorchPrior(value)
    if hasattr(value, "rvs"):  # SciPy's
        return FunctionPrior(lambda n: value.rvs(size=n).reshape(n, -1))
    if callable(value):
        return FunctionPrior(value, names)
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        return Draws(checks.array(value, "prior draws", names=names))
    raise InputError(
        "prior must be a built-in prior, a torch or SciPy distribution, an (n, dim) array of draws "
        f"or a function n -> (n, dim), but is a {type(value).__name__}."
    )


class FunctionPrior(Prior):
    """Draws from a user's function `n -> (n, dim)`."""

    @torch_defaults()
    def __init__(self, function: Callable[[int], Any], names: checks.Names = None) -> None:
        self.function, self.names = function, names
        with seeded(0):
            first, second = self.sample(101), self.sample(101)
        self.dim = first.shape[1]
        if torch.equal(first, second) and (first != first[0]).any():
            warn(
                "The prior gives the same draws on every call, so a network would learn those draws and not their "
                "law. Make its random generator once, outside the function, or pass the array of draws itself."
            )

    @torch_defaults()
    def sample(self, n: int) -> Tensor:
        try:
            draws = checks.array(self.function(n), "prior(n)", names=self.names)
        except HJError:
            raise
        except Exception as error:
            raise InputError(f"The prior failed to give {n} draws: {type(error).__name__}: {error}") from error
        return checks.shaped(draws[:, None] if draws.ndim == 1 else draws, f"prior({n})", n, None)


class TorchPrior(FunctionPrior):
    """A torch distribution over numbers or vectors. A batch of scalar laws means independent coordinates."""

    @torch_defaults()
    def __init__(self, distribution: distributions.Distribution) -> None:
        self.distribution = distribution = with_exact_support(distribution)
        super().__init__(lambda n: distribution.sample(torch.Size([n])))
        with seeded(0):
            self._example = distribution.sample()
        try:
            support: Any = distribution.support
            distribution.log_prob(self._example)
            self.has_density = not support.is_discrete and support is not distributions.constraints.simplex
        except NotImplementedError:
            self.has_density = False

    def _native(self, y: Tensor) -> Tensor:
        return y.to(self._example).reshape(len(y), *self._example.shape)

    def in_support(self, y: Tensor) -> Tensor | None:
        if not self.has_density:
            return None
        support: Any = self.distribution.support
        return support.check(self._native(y)).reshape(len(y), -1).all(1).cpu()

    def log_prob(self, y: Tensor) -> Tensor:
        inside = self.in_support(y)
        if inside is None:
            return super().log_prob(y)
        safe = torch.where(inside[:, None], y, self._example.to(y).flatten())
        with torch.set_grad_enabled(y.requires_grad):
            density = self.distribution.log_prob(self._native(safe)).reshape(len(y), -1).sum(1)
        return torch.where(inside, density.to(y), -torch.inf)
