"""Stochastic differential equations."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.bounds import Bounds
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.context import Coefficient, Context, Values
from hjsampler.model.process import Process
from hjsampler.numerics import torch_defaults


class SDE(Process):
    """`dY = drift(Y, t) dt + sqrt(eps) sigma(Y, t) dW`, in the Ito sense.

    Args:
        drift: Maps `y` `(batch, dim)` and a 0-d `t` to `(batch, dim)`. A function or an `nn.Module`.
        dim: The number of coordinates.
        eps: The noise level, or a range `[low, high]` for one network over many levels. 0 makes it an ODE.
        sigma: None for the identity, a `(dim, m)` matrix, or `sigma(y, t)` giving `(batch, dim, m)`.
            A function with the attribute `depends_on_state = False` gets the cheaper steps of additive noise.
        breaks: The times at which `drift` or `sigma` jumps, such as both ends of a dose. No solver steps over one.

    A function with a third argument gets the problem's parameters and inputs there, as a dict of `(batch,)` tensors.
    """

    @torch_defaults()
    def __init__(
        self, drift: Callable[[Tensor, Tensor], Tensor], dim: int, eps: Any, sigma: Any = None, *, breaks: Any = None
    ) -> None:
        self.dim = checks.integer(dim, "dim", high=checks.MAX_DIM)
        self.drift = Coefficient(drift, "drift")
        self._set_eps(eps)
        self.declare_breaks(breaks, drift, sigma)
        self.source: dict[str, Any] | None = None
        self.state_dependent = callable(sigma) and getattr(sigma, "depends_on_state", True)
        self._sigma: Tensor | Coefficient
        if callable(sigma):
            self._sigma = Coefficient(sigma, "sigma")
        elif sigma is None:
            self._sigma = torch.eye(self.dim, dtype=torch.float64)
        else:
            self._sigma = checks.shaped(sigma, "sigma", self.dim, None)
        self._noise_dim = self._sigma.shape[1] if isinstance(self._sigma, Tensor) else 0

    @staticmethod
    def from_torchsde(sde: Any, dim: int) -> "SDE":
        """The SDE that a torchsde object describes, with `eps = 1`: Ito or Stratonovich, any noise type."""
        from hjsampler.model.torchsde_adapter import adapt

        drift, sigma = adapt(sde)
        return SDE(drift, dim, 1.0, sigma)

    def _set_eps(self, eps: Any) -> None:
        levels = checks.array(eps, "eps").flatten().tolist()
        if levels != [0]:
            checks.positive(min(levels), "eps")
        if len(levels) > 2 or (len(levels) == 2 and levels[0] >= levels[1]):
            raise InputError(f"eps must be one number or a rising range [low, high], but is {levels}.")
        self._eps = levels[0]
        self.eps_range = (levels[0], levels[1]) if len(levels) == 2 else None

    @property
    def eps(self) -> float:
        if self.eps_range is not None:
            low, high = self.eps_range
            raise InputError(f"This problem covers eps from {low:g} to {high:g}. Choose one value with eps=...")
        return self._eps

    def with_eps(self, eps: Any) -> Self:
        other = copy.copy(self)
        other._set_eps(eps)
        return other

    @property
    def is_deterministic(self) -> bool:
        return self._eps == 0

    @property
    def coefficients(self) -> list[Coefficient]:
        return [function for function in (self.drift, self._sigma) if isinstance(function, Coefficient)]

    def given(self, context: Context, bounds: Bounds | None) -> "SDE":
        other = copy.copy(self)
        other.drift = self.drift.given(context, bounds)
        if isinstance(self._sigma, Coefficient):
            other._sigma = self._sigma.given(context, bounds)
        return other

    def varied(self, t: Tensor, values: Values, like: Tensor) -> Coefficients:
        """`at` for many models at once: states are `(model, particle, dim)`, and `t` and `values` `(model, 1)`.

        The noise is a function that gives `(model, particle, dim, m)`, with axes of length 1 where it does not vary.
        """
        amplitude, sigma = math.sqrt(self.eps), self._sigma

        def noise(y: Tensor) -> Tensor:
            if isinstance(sigma, Tensor):
                return amplitude * sigma.to(like)[None, None]
            return amplitude * sigma.varied(y if self.state_dependent else y[:, :1], t, values)

        return Coefficients(lambda y: self.drift.varied(y, t, values), noise, self._noise_dim)

    def sigma(self, y: Tensor, t: float | Tensor) -> Tensor:
        """The noise matrix at states `(batch, dim)`, as `(batch, dim, m)`."""
        if isinstance(self._sigma, Tensor):
            return self._sigma.to(y).expand(len(y), -1, -1)
        return self._sigma(y, t)

    def additive_sigma(self, t: float) -> Tensor:
        """The `(dim, m)` noise matrix of a process whose noise does not depend on the state."""
        return self.sigma(torch.zeros(1, self.dim, dtype=torch.float64), t)[0]

    def at(self, t: float, like: Tensor) -> Coefficients:
        """The forward coefficients at time `t`, for states with the dtype and device of `like`."""
        amplitude = math.sqrt(self.eps)
        drift = self._drift_at(t, like)
        if self.state_dependent:
            if not self._noise_dim:
                self._noise_dim = self.additive_sigma(t).shape[1]
            return Coefficients(drift, lambda y: amplitude * self.sigma(y, t), self._noise_dim)
        noise = amplitude * self.additive_sigma(t)
        noise_dim = noise.shape[1]
        # Only a constant may be packed, because steppers add the matrices of two times.
        if isinstance(self._sigma, Tensor) and is_diagonal(noise):
            noise = noise.diagonal().clone()
        return Coefficients(drift, noise.to(like), noise_dim)

    def _drift_at(self, t: float, like: Tensor) -> Field:
        return lambda y: self.drift(y, t)

    def diffusion_divergence(self, y: Tensor, t: float) -> Tensor:
        """`(div D)_i = sum_j dD_ij/dy_j` for `D = sigma sigma^T`, by automatic differentiation."""
        total = torch.zeros_like(y)
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            sigma = self.sigma(y, t)
            if not sigma.requires_grad:
                return total
            # Row j of the Jacobian of sigma_jk gives both halves of the product rule.
            weights = torch.zeros_like(sigma, requires_grad=True)
            (pulled,) = torch.autograd.grad(sigma, y, weights, create_graph=True, materialize_grads=True)
            if not pulled.requires_grad:
                return total
            sigma = sigma.detach()
            for j in range(self.dim):
                (slope,) = torch.autograd.grad(pulled[:, j].sum(), weights, retain_graph=True, materialize_grads=True)
                slope = slope.nan_to_num(0.0, 0.0, 0.0)  # sqrt has no slope at 0, where D has one
                total = total + (slope * sigma[:, j, None, :] + sigma * slope[:, j, None, :]).sum(-1)
        return total

    def probe(self, y: Tensor, t: float) -> Tensor:
        drift = self.drift.checked(y, t, (self.dim,))
        if isinstance(self._sigma, Coefficient):
            self._noise_dim = self._sigma.checked(y, t, (self.dim, None)).shape[2]
        sigma = self.sigma(y, t)
        levels = y.new_tensor(self.eps_range or (self._eps,) * 2).expand(len(y), 2)
        # D times a fixed vector stands for D, which would be large in many dimensions.
        mixed = (sigma * torch.linspace(1, 2, self.dim, dtype=y.dtype)[:, None]).sum(1, keepdim=True)
        return torch.cat([drift, sigma.square().sum(-1), (sigma * mixed).sum(-1), levels], dim=1)

    def check(self, draws: Tensor, t: float) -> None:
        self.probe(draws, t)
        self.drift.check_rows(draws, t)
        if isinstance(self._sigma, Coefficient) and self.state_dependent:
            self._sigma.check_rows(draws, t)
            self._sigma.check_slope(draws, t)

    def probe_points(self, draws: Tensor) -> Tensor:
        # Paths leave the prior, which may be a single point.
        reach = torch.logspace(-1, 1, len(draws), dtype=draws.dtype)[:, None] * (1 + draws.std(0))
        return torch.cat([draws, draws + reach * torch.arange(draws.numel()).view_as(draws).add(1).cos()])

    def spec(self) -> dict[str, Any] | None:
        if self.source is None:
            return None
        return {**self.source, "eps": list(self.eps_range) if self.eps_range else self._eps}


def is_diagonal(matrix: Tensor) -> bool:
    square = matrix.shape[0] == matrix.shape[1]
    return square and bool(matrix.count_nonzero() == matrix.diagonal().count_nonzero())
