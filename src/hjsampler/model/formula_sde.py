"""SDEs that are written as formulas."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.terms import Term
from hjsampler.model.bounds import Bounds
from hjsampler.model.context import Context, Given
from hjsampler.model.linear import LinearSDE
from hjsampler.model.names import checked_names
from hjsampler.model.sde import SDE, field_shape


class FormulaSDE(SDE):
    """The `process` section of a problem file.

    Args:
        dim: Given with a single formula in `y[i]`, `y[i+1]`, ..., that many coordinates stand on a ring.
            `[rows, columns]` makes it a torus, with a formula in `y[i, j]`. `sigma` may then be one such formula too.
        scope: The keywords of `Expressions` that say what the names mean.
    """

    def __init__(self, drift: Any, eps: Any, sigma: Any = None, dim: Any = None, **scope: Any) -> None:
        if isinstance(drift, Mapping):
            raise InputError('process.drift must be a list, in the order of names, as in ["v", "-x"].')
        drift, stated = drift if isinstance(drift, list | tuple) else [drift], dim
        ring = () if dim is None else field_shape(dim if isinstance(dim, list | tuple) else [dim])
        if ring and len(drift) != 1:
            raise InputError("process.dim goes with one formula in y[i] for all coordinates. Leave it out for a list.")
        dim = checks.integer(math.prod(ring) if ring else len(drift), "The process's dimension", high=checks.MAX_DIM)
        scope |= {"dim": dim, "names": scope.get("names") and checked_names(scope["names"], dim)}
        self._drift = Expressions(drift, **scope, label="process.drift", ring=ring)
        if self._drift.shape != (dim,):
            raise InputError("process.drift must be a flat list, with one formula for each coordinate.")
        self._noise = None if sigma is None else _noise_formulas(sigma, scope, ring)
        noise = self._noise and _diagonal_of(self._noise, scope)
        # The noise at its numbers, where it is free of the state, the time and unknown parameters.
        fixed = noise is not None and all(term.constant is not None for term in noise.terms)
        sigma = noise(self._origin(dim), 0.0)[0] if noise and fixed else noise
        diagonal = noise is not None and len(noise.shape) == 1
        super().__init__(self._drift, ring or dim, eps, sigma, diagonal=diagonal, periodic=bool(ring))
        self.source = {"kind": "sde", "drift": self._drift.entries, "parameters": self._drift.parameters}
        self.folded = (noise,) if noise and fixed else ()
        self.source |= {"sigma": self._noise and self._noise.entries, "dim": list(ring) if ring[1:] else stated and dim}
        self.is_affine = self._drift.is_affine and not self.state_dependent

    @staticmethod
    def _origin(dim: int) -> Tensor:
        return torch.zeros(1, dim, dtype=torch.float64)

    def simplest(self, context: Context, bounds: Bounds | None) -> SDE:
        """An affine drift with additive noise is a `LinearSDE`, for which exact methods exist."""
        if bounds or not self.is_affine:
            return self
        drift, origin = Given(self._drift, context), self._origin(self.dim)

        def of_time(formulas: Expressions, value: Callable[[Tensor], Tensor]) -> Any:
            return value if formulas.depends_on_time else value(origin.new_zeros(()))

        def jacobian(t: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                copies = origin.new_zeros(self.dim, self.dim).requires_grad_()
                total = drift(copies, t.clone()).trace()
                return torch.autograd.grad(total, copies)[0] if total.requires_grad else copies.detach()

        sigma = self._noise and of_time(self._noise, lambda t: self.sigma(origin, t)[0])
        beta = of_time(self._drift, lambda t: drift(origin, t)[0])
        linear = LinearSDE(of_time(self._drift, jacobian), self.eps_range or self.eps, beta, sigma)
        linear.source, linear.written_as = self.source, self
        linear.shape, linear.periodic = self.shape, self.periodic
        return linear


def _reads_only(term: Term, own: int | str) -> bool:
    """Whether `own` is the one coordinate in `term`, if there is any. On a ring, a coordinate is named by its shift."""
    places = (step for step in term.steps if isinstance(step, int) or (isinstance(step, str) and step[0] in "+-"))
    return all(place == own for place in places)


def _diagonal_of(noise: Expressions, scope: dict[str, Any]) -> Expressions:
    """The diagonal alone, if each coordinate has a noise of its own that depends on no other; else `noise`."""
    dim = noise.dim
    if noise.shape != (dim, dim) or not all(
        term.constant == 0 if k % (dim + 1) else _reads_only(term, k // dim) for k, term in enumerate(noise.terms)
    ):
        return noise
    return Expressions([row[i] for i, row in enumerate(noise.entries)], **scope, label=noise.label)


def _noise_formulas(sigma: Any, scope: dict[str, Any], ring: tuple[int, ...]) -> Expressions:
    dim, rows = scope["dim"], sigma if isinstance(sigma, list | tuple) else [sigma]
    if ring and len(rows) == 1 and not isinstance(rows[0], list | tuple):
        noise = Expressions(rows, **scope, label="process.sigma", ring=ring)
        if not _reads_only(noise.terms[0], ",".join(["+0"] * len(ring))):
            raise InputError("One formula for process.sigma gives each site its own noise, so it may name no other.")
        return noise
    if dim == len(rows) == 1 and not isinstance(rows[0], list | tuple):
        rows = [rows]
    noise = Expressions(rows, **scope, label="process.sigma")
    if len(noise.shape) != 2 or noise.shape[0] != dim:
        raise InputError(
            f"process.sigma must be a list of {dim} rows, with one column for each noise source, "
            f"but has shape {tuple(noise.shape)}. In two dimensions, [[a, 0], [0, b]] is independent noise, "
            "and [[a], [b]] is one noise that both share."
        )
    return noise
