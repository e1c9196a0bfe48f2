"""Reads objects written for torchsde. The package itself is not needed."""

from typing import Any

import torch
from torch import Tensor, nn

from hjsampler.errors import InputError, unknown
from hjsampler.model.functions import StateFunction

NOISE_TYPES = ("diagonal", "scalar", "additive", "general")


def adapt(sde: Any, dim: int) -> tuple[nn.Module, nn.Module, bool]:
    """The Ito drift and the noise of `sde`, as modules that take `(y, t)`, and whether the noise is a diagonal."""
    for key, known in (("noise_type", NOISE_TYPES), ("sde_type", ("ito", "stratonovich"))):
        if getattr(sde, key, None) not in known:  # spelled exactly, as torchsde itself requires
            raise unknown(key, getattr(sde, key, None), known)
    for needed in (("f", "f_and_g", "f_and_g_prod"), ("g", "f_and_g", "g_prod", "f_and_g_prod")):
        if not any(hasattr(sde, name) for name in needed):
            raise InputError(f"A torchsde object needs one of the methods {', '.join(needed)}.")
    if sde.noise_type in ("additive", "general") and not (hasattr(sde, "g") or hasattr(sde, "f_and_g")):
        raise InputError(f"With {sde.noise_type} noise the object needs g(t, y): products do not show its size.")
    diagonal = sde.noise_type == "diagonal" and _is_elementwise(sde, dim)
    return _Drift(sde), _Sigma(sde, diagonal), diagonal


def _is_elementwise(sde: Any, dim: int) -> bool:
    """torchsde asks this of diagonal noise, but does not check it. Any doubt leaves the noise a full matrix."""
    y = torch.logspace(-2, 3, 32, dtype=torch.float64)[:, None] * torch.arange(1, 32 * dim + 1).view(32, dim).cos()
    sigma = StateFunction(_Sigma(sde, True), "sigma")
    try:
        return all(sigma.is_elementwise(states, 0.5) for states in (y, y.abs()))
    except (InputError, IndexError):
        return False


class _Sigma(nn.Module):
    def __init__(self, sde: Any, packed: bool = False) -> None:
        super().__init__()
        self.sde, self.packed = sde, packed
        self.depends_on_state = sde.noise_type != "additive"

    def forward(self, y: Tensor, t: Tensor) -> Tensor:
        sde, diagonal = self.sde, self.sde.noise_type == "diagonal"
        if hasattr(sde, "g"):
            g = sde.g(t, y)
        elif hasattr(sde, "f_and_g"):
            g = sde.f_and_g(t, y)[1]
        else:
            ones = torch.ones_like(y if diagonal else y[:, :1])
            g = sde.g_prod(t, y, ones) if hasattr(sde, "g_prod") else sde.f_and_g_prod(t, y, ones)[1]
            g = g if diagonal else g[:, :, None]
        if g.ndim != (2 if diagonal else 3):
            shape = "(batch, dim)" if diagonal else "(batch, dim, m)"
            raise InputError(f"With {sde.noise_type} noise g(t, y) must be {shape}, but is {tuple(g.shape)}.")
        return torch.diag_embed(g) if diagonal and not self.packed else g


class _Drift(nn.Module):
    def __init__(self, sde: Any) -> None:
        super().__init__()
        self.sigma = _Sigma(sde)

    def forward(self, y: Tensor, t: Tensor) -> Tensor:
        sde = self.sigma.sde
        if hasattr(sde, "f"):
            drift = sde.f(t, y)
        elif hasattr(sde, "f_and_g"):
            drift = sde.f_and_g(t, y)[0]
        else:
            drift = sde.f_and_g_prod(t, y, torch.zeros_like(y if sde.noise_type == "diagonal" else y[:, :1]))[0]
        if sde.sde_type == "ito" or sde.noise_type == "additive" or drift.shape != y.shape:
            return drift
        return drift + self._ito_correction(y, t)

    def _ito_correction(self, y: Tensor, t: Tensor) -> Tensor:
        """Half the sum, over the columns of `g`, of each column's derivative along itself."""
        total = torch.zeros_like(y)
        with torch.inference_mode(False), torch.enable_grad():
            nested = y.requires_grad
            y = y if nested else y.clone().requires_grad_()
            g = self.sigma(y, t.clone())
            if not g.requires_grad:
                return total
            weights = torch.zeros_like(g, requires_grad=True)
            (pulled,) = torch.autograd.grad(g, y, weights, create_graph=True, materialize_grads=True)
            for k in range(g.shape[2] if pulled.requires_grad else 0):
                (slope,) = torch.autograd.grad(
                    pulled,
                    weights,
                    g[:, :, k],
                    retain_graph=True,
                    create_graph=nested,
                    materialize_grads=True,
                )
                total = total + slope[:, :, k] / 2
        return total
