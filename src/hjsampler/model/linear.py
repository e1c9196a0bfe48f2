"""Linear SDEs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import HJError, InputError
from hjsampler.model.bounds import Bounds
from hjsampler.model.coefficients import Field
from hjsampler.model.context import Coefficient, Context
from hjsampler.model.originals import Originals
from hjsampler.model.sde import SDE, is_diagonal
from hjsampler.numerics import torch_defaults


class _OfTime:
    """A constant or a function of `t`, as a function from a float to a checked float64 tensor."""

    @torch_defaults()
    def __init__(self, value: Any, name: str, *shape: int | None) -> None:
        self.name, self.shape = name, shape
        self.constant = not callable(value)
        self.value: Any = checks.shaped(value, name, *shape) if self.constant else value

    def __call__(self, t: float) -> Tensor:
        if self.constant:
            return self.value
        try:
            value = self.value(torch.tensor(t, dtype=torch.float64))
        except HJError:
            raise
        except Exception as error:
            raise InputError(f"{self.name}(t) failed at t = {t:g}: {type(error).__name__}: {error}") from error
        return checks.shaped(value, f"{self.name}({t:g})", *self.shape)

    def any_value(self) -> Tensor:
        """A value that shows the shape. The time span is not known yet, so a few times are tried."""
        for t in (0.0, 1.0):
            try:
                return self(t)
            except InputError:
                continue
        return self(0.5)


class _SigmaOfTime:
    depends_on_state = False

    @torch_defaults()
    def __init__(self, sigma: Callable[[float], Tensor]) -> None:
        self.sigma = sigma

    def __call__(self, y: Tensor, t: Tensor) -> Tensor:
        return self.sigma(float(t)).to(y).expand(len(y), -1, -1)


class LinearSDE(SDE):
    """`dY = (A Y + beta) dt + sqrt(eps) sigma dW`.

    Args:
        A: Shape `(dim, dim)`. Like `beta` `(dim,)` and `sigma` `(dim, m)`, a constant or a function of `t`.
        eps: The noise level, or a range `[low, high]`.
        breaks: The times at which one of those functions jumps.

    Attributes:
        written_as: The SDE in formulas that turned out to be this one, if any. Only it can find their breaks.
    """

    is_affine = True
    written_as: SDE | None = None

    @torch_defaults()
    def __init__(self, A: Any, eps: Any, beta: Any = None, sigma: Any = None, *, breaks: Any = None) -> None:
        self.A = _OfTime(A, "A", None, None)
        dim, columns = self.A.any_value().shape
        if dim != columns:
            raise InputError(f"A must be square, but has shape ({dim}, {columns}).")
        self.beta = _OfTime(torch.zeros(dim) if beta is None else beta, "beta", dim)
        noise = _SigmaOfTime(_OfTime(sigma, "sigma", dim, None)) if callable(sigma) else sigma
        super().__init__(self._linear_drift, dim, eps, noise)
        self.declare_breaks(breaks, A, beta, sigma)
        self.live |= Originals.among(A=A, beta=beta)
        self.constant = self.A.constant and self.beta.constant and not callable(sigma)
        self.decoupled = self.constant and is_diagonal(self.A(0.0))
        self.driftless = self.constant and not self.A(0.0).any() and not self.beta(0.0).any()
        if self.constant:
            self.source = {"kind": "linear", "A": self.A(0.0), "beta": self.beta(0.0)}
            if sigma is not None:
                self.source["sigma"] = self.additive_sigma(0.0)

    def given(self, context: Context, bounds: Bounds | None) -> SDE:
        """Reflection is not linear, so with bounds this is a plain `SDE`, which no exact method takes."""
        if bounds is None:
            return self
        sigma = self._sigma.function if isinstance(self._sigma, Coefficient) else self._sigma
        eps = self.eps_range or self.eps
        plain = SDE(self._linear_drift, self.dim, eps, sigma, diagonal=self.diagonal, breaks=self.declared_breaks)
        plain.source = self.source
        return plain.given(context, bounds)

    def breaks(self, start: float, end: float) -> list[float]:
        return self.written_as.breaks(start, end) if self.written_as else super().breaks(start, end)

    def _linear_drift(self, y: Tensor, t: Tensor) -> Tensor:
        return self._drift_at(0.0 if self.constant else float(t), y)(y)

    def as_time(self, t: float) -> float:
        """A linear drift is evaluated ahead, so no step sees its time."""
        return t

    def _drift_at(self, t: float, like: Tensor) -> Field:
        if self.driftless:
            return torch.zeros_like
        matrix, offset = self.A(t).to(like), self.beta(t).to(like)[:, None]
        return lambda y: torch.addmm(offset, matrix, y.T).T


class Brownian(LinearSDE):
    """`dY = sqrt(eps) sigma dW`.

    Args:
        eps: The noise level, or a range `[low, high]`.
        sigma: None for the identity, a `(dim, m)` matrix, or a function of `t` that gives one.
    """

    @torch_defaults()
    def __init__(self, dim: int, eps: Any, sigma: Any = None) -> None:
        dim = checks.integer(dim, "dim", high=checks.MAX_DIM)
        super().__init__(torch.zeros(dim, dim), eps, sigma=sigma)
        if self.source is not None:
            self.source = {"kind": "brownian", "dim": dim, "sigma": self.source.get("sigma")}
