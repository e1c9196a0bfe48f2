"""SDEs that are written as formulas."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.model.bounds import Bounds
from hjsampler.model.context import Context, Given
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import checked_names
from hjsampler.model.sde import SDE


class FormulaSDE(SDE):
    """The `process` section of a problem file.

    Args:
        dim: Given with a single formula in `y[i]`, `y[i+1]`, ..., that many coordinates stand on a ring.
        scope: The keywords of `Expressions` that say what the names mean.
    """

    def __init__(self, drift: Any, eps: Any, sigma: Any = None, dim: Any = None, **scope: Any) -> None:
        if isinstance(drift, Mapping):
            raise InputError('process.drift must be a list, in the order of names, as in ["v", "-x"].')
        drift, ring = drift if isinstance(drift, list | tuple) else [drift], dim is not None
        if ring and len(drift) != 1:
            raise InputError("process.dim goes with one formula in y[i] for all coordinates. Leave it out for a list.")
        dim = checks.integer(dim if ring else len(drift), "The dimension of the process", high=checks.MAX_DIM)
        scope |= {"dim": dim, "names": scope.get("names") and checked_names(scope["names"], dim)}
        self._drift = Expressions(drift, **scope, label="process.drift", ring=ring)
        if self._drift.shape != (dim,):
            raise InputError("process.drift must be a flat list, with one formula for each coordinate.")
        self._noise = noise = None if sigma is None else _noise_formulas(sigma, scope)
        # The noise at its numbers, where it is free of the state, the time and unknown parameters.
        fixed = noise is not None and all(term.constant is not None for term in noise.terms)
        super().__init__(self._drift, dim, eps, noise(self._origin(dim), 0.0)[0] if noise and fixed else noise)
        self.source = {"kind": "sde", "drift": self._drift.entries, "parameters": self._drift.parameters}
        self.source |= {"sigma": noise and noise.entries, "dim": dim if ring else None}
        self.folded = (noise,) if noise and fixed else ()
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
        return linear


def _noise_formulas(sigma: Any, scope: dict[str, Any]) -> Expressions:
    dim, rows = scope["dim"], sigma if isinstance(sigma, list | tuple) else [sigma]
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
