"""Stochastic differential equations."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.bounds import Bounds
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.context import Coefficient, Context, Values
from hjsampler.model.originals import Originals
from hjsampler.model.process import Process
from hjsampler.numerics import torch_defaults


class SDE(Process):
    """`dY = drift(Y, t) dt + sqrt(eps) sigma(Y, t) dW`, in the Ito sense.

    Args:
        drift: Maps `y` `(batch, dim)` and a 0-d `t` to `(batch, dim)`. A function or an `nn.Module`.
        dim: The number of coordinates. For a field, its shape: `[n]` or `[rows, columns]`. States are still flat.
        eps: The noise level, or a range `[low, high]` for one network over many levels. 0 makes it an ODE.
        sigma: None for the identity, a `(dim, m)` matrix, or `sigma(y, t)` giving `(batch, dim, m)`.
            A function with the attribute `depends_on_state = False` gets the cheaper steps of additive noise.
        diagonal: `sigma` gives only the diagonal: `(dim,)`, or `(batch, dim)` from a function whose entry `i` depends
            on no coordinate but `y[:, i]`. A step then costs O(dim).
        periodic: Whether a field wraps round at its edges.
        breaks: The times at which `drift` or `sigma` jumps, such as both ends of a dose. No solver steps over one.
        step: Says that the process is its Euler steps, none of them longer than this, as many published ones are.
        learn_drift: Says that `drift` is an `nn.Module` whose weights `train` is to fit to the data.

    A function with a third argument gets the problem's parameters and inputs there, as a dict of `(batch,)` tensors.
    """

    live = Originals()

    @torch_defaults()
    def __init__(
        self,
        drift: Callable[[Tensor, Tensor], Tensor],
        dim: int | Sequence[int],
        eps: Any,
        sigma: Any = None,
        *,
        diagonal: bool = False,
        periodic: bool = False,
        breaks: Any = None,
        step: float | None = None,
        learn_drift: bool = False,
    ) -> None:
        self.learn_drift, self.live = checks.flag(learn_drift, "learn_drift"), Originals.among(eps=eps, sigma=sigma)
        self.step = None if step is None else checks.positive(step, "step")
        self.shape = field_shape(dim) if isinstance(dim, list | tuple) else None
        self.dim = math.prod(self.shape) if self.shape else checks.integer(dim, "dim", high=checks.MAX_DIM)
        self.periodic, self.diagonal = checks.flag(periodic, "periodic"), checks.flag(diagonal, "diagonal")
        if self.periodic and not self.shape:
            raise InputError(f"periodic is for a field. Give its shape, as in dim=[{self.dim}].")
        self.drift = Coefficient(drift, "drift")
        self._set_eps(eps)
        self.declare_breaks(breaks, drift, sigma)
        self.source: dict[str, Any] | None = None
        self.state_dependent = callable(sigma) and getattr(sigma, "depends_on_state", True)
        self._sigma: Tensor | Coefficient
        if callable(sigma):
            self._sigma = Coefficient(sigma, "sigma")
        elif sigma is None or diagonal:
            self._sigma, self.diagonal = checks.per_coordinate(1 if sigma is None else sigma, "sigma", self.dim), True
        else:
            matrix = checks.shaped(sigma, "sigma", self.dim, None)
            self.diagonal = is_diagonal(matrix)
            self._sigma = matrix.diagonal().clone() if self.diagonal else matrix
        self._noise_dim = self._sigma.shape[-1] if isinstance(self._sigma, Tensor) else self.dim * self.diagonal
        if not self._noise_dim and isinstance(self._sigma, Coefficient) and self._sigma.formulas:
            self._noise_dim = self._sigma.formulas.shape[-1]  # That of a Python function is found when it is checked.

    @staticmethod
    def from_torchsde(sde: Any, dim: int) -> "SDE":
        """The SDE that a torchsde object describes, with `eps = 1`: Ito or Stratonovich, any noise type."""
        from hjsampler.model.torchsde_adapter import adapt

        drift, sigma, diagonal = adapt(sde, checks.integer(dim, "dim", high=checks.MAX_DIM))
        return SDE(drift, dim, 1.0, sigma, diagonal=diagonal)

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
        other.live = Originals.among(**{**self.live, "eps": eps})
        return other

    def set_sigma(self, sigma: Tensor | Coefficient, diagonal: bool) -> None:
        """Replace the noise of a copy by the same in another form, with no check."""
        self._sigma, self.diagonal = sigma, diagonal

    @property
    def is_deterministic(self) -> bool:
        return self._eps == 0

    @property
    def noise_values(self) -> int:
        """The size of the noise matrix, if each path needs its own."""
        return self.dim * (self._noise_dim or self.dim) * (self.state_dependent and not self.diagonal)

    @property
    def fixed_sigma(self) -> Tensor:
        """The diagonal or the matrix of a `sigma` that is no function."""
        assert isinstance(self._sigma, Tensor)
        return self._sigma

    @property
    def coefficients(self) -> list[Coefficient]:
        return [function for function in (self.drift, self._sigma) if isinstance(function, Coefficient)]

    def given(self, context: Context, bounds: Bounds | None) -> "SDE":
        other = copy.copy(self)
        other.drift = self.drift.given(context, bounds)
        if isinstance(self._sigma, Coefficient):
            other._sigma = self._sigma.given(context, bounds)
        return other

    def varied(self, t: Tensor, values: Values, like: Tensor, eps: Tensor | None = None) -> Coefficients:
        """`at` for many models at once: states are `(model, particle, dim)`, and `t` and `values` `(model, 1)`.

        The noise is a function that gives `(model, particle, dim, m)`, with axes of length 1 where it does not vary.

        Args:
            eps: Shape `(model, 1)`, if each model has a noise level of its own.
        """
        sigma = self._sigma

        def stated(y: Tensor) -> Tensor:
            if isinstance(sigma, Tensor):
                noise = sigma.to(like)[None, None]
            else:
                noise = sigma.varied(y if self.state_dependent or t.shape[-1:] > (1,) else y[:, :1], t, values)
            if eps is None:
                return math.sqrt(self.eps) * noise
            return eps.to(like).sqrt().view(-1, *[1] * (noise.ndim - 1)) * noise

        return Coefficients(
            lambda y: self.drift.varied(y, t, values),
            lambda y: self._as_matrix(stated(y)),
            self._noise_dim,
            diagonal=stated if self.diagonal else None,
            additive=not self.state_dependent,
        )

    def _as_matrix(self, stated: Tensor) -> Tensor:
        return stated.diag_embed() if self.diagonal else stated

    def _stated_sigma(self, y: Tensor, t: float | Tensor) -> Tensor:
        """Shape `(batch, dim)` if it is diagonal, and else `(batch, dim, m)`."""
        if isinstance(self._sigma, Tensor):
            return self._sigma.to(y).expand(len(y), *self._sigma.shape)
        return self._sigma(y, t)

    def sigma(self, y: Tensor, t: float | Tensor) -> Tensor:
        """The noise matrix at states `(batch, dim)`, as `(batch, dim, m)`."""
        if isinstance(self._sigma, Tensor):
            return self._as_matrix(self._sigma.to(y)).expand(len(y), -1, -1)
        return self._as_matrix(self._sigma(y, t))

    def noise_variances(self, y: Tensor, t: float) -> Tensor:
        """The diagonal of `eps D` at states `(batch, dim)`."""
        squares = self._stated_sigma(y if self.state_dependent else y[:1], t).square()
        return (self.eps * (squares if self.diagonal else squares.sum(2))).expand_as(y)

    def additive_sigma(self, t: float) -> Tensor:
        """The `(dim, m)` noise matrix of a process whose noise does not depend on the state."""
        return self.sigma(torch.zeros(1, self.dim, dtype=torch.float64), t)[0]

    def as_time(self, t: float) -> Any:
        """`t` for `at`, as a tensor: a compiled step would take a float for a constant."""
        return torch.tensor(t, dtype=torch.float64)

    def at(self, t: float, like: Tensor) -> Coefficients:
        """The forward coefficients at time `t`, for states with the dtype and device of `like`."""
        amplitude = math.sqrt(self.eps)
        drift = self._drift_at(t, like)
        if self.state_dependent:
            if not self._noise_dim:
                self._noise_dim = self.additive_sigma(t).shape[1]
            diagonal = (lambda y: amplitude * self._stated_sigma(y, t)) if self.diagonal else None
            return Coefficients(drift, lambda y: amplitude * self.sigma(y, t), self._noise_dim, diagonal=diagonal)
        noise = amplitude * self._stated_sigma(torch.zeros(1, self.dim, dtype=torch.float64), t)[0]
        return Coefficients(drift, noise.to(like), noise.shape[-1])

    def _drift_at(self, t: float, like: Tensor) -> Field:
        return lambda y: self.drift(y, t)

    def diffusion_divergence(self, y: Tensor, t: float) -> Tensor:
        """`(div D)_i = sum_j dD_ij/dy_j` for `D = sigma sigma^T`, by automatic differentiation."""
        total = torch.zeros_like(y)
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            sigma = self._stated_sigma(y, t)
            if not sigma.requires_grad:
                return total
            if self.diagonal:
                (slope,) = torch.autograd.grad(sigma.sum(), y, materialize_grads=True)
                return 2 * sigma.detach() * slope.nan_to_num(0.0, 0.0, 0.0)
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
            self._noise_dim = self._sigma.checked(y, t, (self.dim,) if self.diagonal else (self.dim, None)).shape[-1]
        sigma = self._stated_sigma(y, t).reshape(len(y), self.dim, -1)
        levels = y.new_tensor(self.eps_range or (self._eps,) * 2).expand(len(y), 2)
        # D times a fixed vector stands for D, which would be large in many dimensions.
        mixed = sigma * torch.linspace(1, 2, self.dim, dtype=y.dtype)[:, None]
        mixed = mixed if self.diagonal else mixed.sum(1, keepdim=True)
        return torch.cat([drift, sigma.square().sum(-1), (sigma * mixed).sum(-1), levels], dim=1)

    def check(self, draws: Tensor, t: float) -> None:
        self.probe(draws, t)
        self.drift.check_rows(draws, t)
        if isinstance(self._sigma, Coefficient) and self.state_dependent:
            self._sigma.check_rows(draws, t)
            self._sigma.check_slope(draws, t)
            if self.diagonal and not self._sigma.is_elementwise(self.probe_points(draws), t):
                raise InputError(
                    "With diagonal=True, entry i of sigma(y, t) may depend on y[:, i] alone. Leave out diagonal, "
                    "and return the matrix, as torch.diag_embed makes it."
                )

    def probe_points(self, draws: Tensor) -> Tensor:
        # Paths leave the prior, which may be a single point.
        reach = torch.logspace(-1, 1, len(draws), dtype=draws.dtype)[:, None] * (1 + draws.std(0))
        return torch.cat([draws, draws + reach * torch.arange(draws.numel()).view_as(draws).add(1).cos()])

    def spec(self) -> dict[str, Any] | None:
        if self.source is None:
            return None
        stepped = {"step": self.step} if self.step else {}
        return {**self.source, "eps": list(self.eps_range) if self.eps_range else self._eps, **stepped}


def field_shape(sides: Sequence[Any]) -> tuple[int, ...]:
    if len(sides) not in (1, 2):
        raise InputError(f"The shape of a field is [n] or [rows, columns], but dim has {len(sides)} entries.")
    shape = tuple(checks.integer(side, "dim", high=checks.MAX_SITES) for side in sides)
    if math.prod(shape) > checks.MAX_SITES:
        raise InputError(f"The field has {math.prod(shape):,} sites; the limit is {checks.MAX_SITES:,}.")
    return shape


def is_diagonal(matrix: Tensor) -> bool:
    square = matrix.shape[0] == matrix.shape[1]
    return square and bool(matrix.count_nonzero() == matrix.diagonal().count_nonzero())
