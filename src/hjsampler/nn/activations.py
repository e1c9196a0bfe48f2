"""Smooth activations, and their derivatives for the losses that need them."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from hjsampler.model.coefficients import Field

BEND = 2.0  # half the width of the ramp's corner, which is then about as round as SiLU's


def _ramp(z: Tensor) -> Tensor:
    """Flat below `-BEND`, of slope 1 above `BEND`, and a parabola between. With no exponential, it is cheap."""
    zeros = z.new_zeros(()).expand_as(z)
    return functional.smooth_l1_loss(z, zeros, reduction="none", beta=BEND).to(z.dtype).lerp_(z, 0.5)


# Each may overwrite its input. A jump in the derivative, as in ReLU, would bias the losses that use it.
ACTIVATIONS: dict[str, Field] = {"silu": partial(functional.silu, inplace=True), "tanh": torch.tanh_, "ramp": _ramp}
IN_C = {
    "silu": "z / (1 + expf(z < -80 ? 80 : -z))",
    "tanh": "tanhf(z)",
    "ramp": f"(z > {BEND}f ? z : z < -{BEND}f ? 0 : (z + {BEND}f) * (z + {BEND}f) * {0.25 / BEND}f) - {BEND / 4}f",
}


class WithDerivative(torch.autograd.Function):
    """An activation and its derivative, with a backward pass that is shorter than autograd's."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, name: str) -> tuple[Tensor, Tensor]:
        if name == "silu":
            gate = z.sigmoid()
            value = z * gate
            first = torch.add(gate, value).addcmul_(gate, value, value=-1)
            second = torch.add(first, gate).addcmul_(gate, first, value=-2)
        elif name == "ramp":
            value = _ramp(z)
            first = z.add(BEND).div_(2 * BEND).clamp_(0, 1)
            second = z.abs().lt_(BEND).div_(2 * BEND)
        else:
            value = z.tanh()
            first = 1 - value * value
            second = -2 * value * first
        ctx.save_for_backward(first, second)
        return value, first

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        first, second = ctx.saved_tensors
        return (gradients[0] * first).addcmul_(gradients[1], second), None
