"""Perceptrons that carry directional derivatives forward with their values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hjsampler import checks
from hjsampler.model.coefficients import Field

MAX_WIDTH, MAX_DEPTH = 4096, 16
BEND = 2.0


def _ramp(z: Tensor) -> Tensor:
    """Flat below `-BEND`, of slope 1 above `BEND`, and a parabola between. With no exponential, it is cheap."""
    zeros = z.new_zeros(()).expand_as(z)
    return functional.smooth_l1_loss(z, zeros, reduction="none", beta=BEND).lerp_(z, 0.5)


# Each may overwrite its input. A jump in the derivative, as in ReLU, would bias the losses that use it.
ACTIVATIONS: dict[str, Field] = {"silu": partial(functional.silu, inplace=True), "tanh": torch.tanh_, "ramp": _ramp}


@dataclass
class NetworkSettings:
    """The `network` section.

    Attributes:
        kind: "modulated", or "plain" for time as one more input.
        width: By default 64 for up to four inputs, and more for more.
        depth: The number of hidden layers.
        activation: "silu", "tanh" or "ramp". By default silu for up to four inputs, and ramp for more.
        whiten: Learn only what the score adds to that of a Gaussian with the same moments.
    """

    kind: str = "modulated"
    width: int | None = None
    depth: int = 3
    activation: str | None = None
    whiten: bool = True

    def __post_init__(self) -> None:
        checks.choice(self.kind, "network.kind", NETWORKS)
        if self.activation is not None:
            checks.choice(self.activation, "network.activation", ACTIVATIONS)
        checks.flag(self.whiten, "network.whiten")
        self.depth = checks.integer(self.depth, "network.depth", high=MAX_DEPTH)
        if self.width is not None:
            self.width = checks.integer(self.width, "network.width", high=MAX_WIDTH)


class Network(nn.Module, ABC):
    """Maps `(times, batch, size)` to the same shape. The context of each time sets the layers' weights.

    A context holds the clock, the share of its segment that has passed, the noise level (each from 0 to 1)
    and the index of the segment. At one time the network is thus an ordinary perceptron.
    """

    def __init__(self, settings: NetworkSettings, size: int, segments: int) -> None:
        super().__init__()
        self.width = settings.width or (64 if size <= 4 else 128 if size <= 32 else 256)
        self.activation = settings.activation or ("silu" if size <= 4 else "ramp")
        self.settings = replace(settings, width=self.width, activation=self.activation)
        sizes = [size, *[self.width] * settings.depth, size]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(sizes))
        self.segment = nn.Embedding(segments, self.width)
        last = self.linears[-1]
        for parameter in (last.weight, last.bias):
            nn.init.zeros_(parameter)

    @property
    def linears(self) -> list[nn.Linear]:
        return [layer for layer in self.layers if isinstance(layer, nn.Linear)]

    @abstractmethod
    def weights(self, context: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For contexts `(times, 4)`, each layer's matrix `(times, out, in)` and bias `(times, out)`."""

    def forward(self, v: Tensor, context: Tensor, tangents: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        """The output, and its derivative along each of `tangents` `(times, batch or 1, size)`.

        No backward pass is used, so this works in inference mode.
        """
        slopes = list(tangents)
        *hidden, (last, offset) = self.weights(context)
        for matrix, bias in hidden:
            z = torch.baddbmm(bias[:, None], v, matrix.mT)
            if slopes:
                v, derivative = _WithDerivative.apply(z, self.activation)
                slopes = [torch.bmm(slope, matrix.mT) * derivative for slope in slopes]
            else:
                v = ACTIVATIONS[self.activation](z)
        return torch.baddbmm(offset[:, None], v, last.mT), [torch.bmm(slope, last.mT) for slope in slopes]

    def frozen(self, context: Tensor, device: torch.device) -> Field:
        """The network at one context `(4,)`, as a map on float32 `(batch, size)` that is made for speed."""
        with torch.no_grad():
            layers = self.weights(context[None].to(self.segment.weight))
        hidden = [(matrix[0].T.contiguous().to(device), bias[0].to(device)) for matrix, bias in layers[:-1]]
        last, offset = layers[-1][0][0].to(device), layers[-1][1].T.to(device)
        activate = ACTIVATIONS[self.activation]

        def columns(v: Tensor) -> Tensor:
            for matrix, bias in hidden:
                v = activate(torch.addmm(bias, v, matrix))
            return torch.addmm(offset, last, v.T)

        # The widest activations must stay in a core's cache.
        rows = max(1024, 2**18 // self.width)

        def network(v: Tensor) -> Tensor:
            if len(v) <= rows or not v.is_cpu:
                return columns(v).T
            return torch.cat([columns(part) for part in v.tensor_split(math.ceil(len(v) / rows))], 1).T

        return network


class _WithDerivative(torch.autograd.Function):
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


class PlainNetwork(Network):
    """Time and the noise level are inputs of the first layer, as in the paper."""

    def __init__(self, settings: NetworkSettings, size: int, segments: int) -> None:
        super().__init__(settings, size, segments)
        self.inputs = nn.Linear(2, self.width, bias=False)
        nn.init.zeros_(self.segment.weight)

    def weights(self, context: Tensor) -> list[tuple[Tensor, Tensor]]:
        count = len(context)
        (matrix, bias), *rest = ((x.weight.expand(count, -1, -1), x.bias.expand(count, -1)) for x in self.linears)
        return [(matrix, bias + self.inputs(context[:, 1:3]) + self.segment(context[:, 3].long())), *rest]


class ModulatedNetwork(Network):
    """A second, small network turns the context into a gain and a bias for every unit."""

    HARMONICS = 4

    def __init__(self, settings: NetworkSettings, size: int, segments: int) -> None:
        super().__init__(settings, size, segments)
        self.units = [layer.out_features for layer in self.linears]
        self.inputs = nn.Linear(self.HARMONICS + 4, self.width)
        self.mixer = nn.Linear(self.width, 64)
        self.head = nn.Linear(64, 2 * sum(self.units))
        nn.init.normal_(self.segment.weight, std=0.5)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        # With PyTorch's small default weights the network starts almost linear, and learns sharp features late.
        first, *hidden, _ = self.linears
        for start in (first.weight, first.bias):
            start.data *= 4
        for layer in hidden:
            layer.weight.data *= 2

    def weights(self, context: Tensor) -> list[tuple[Tensor, Tensor]]:
        orders = torch.arange(1, self.HARMONICS + 1, device=context.device)
        waves = torch.cos(torch.pi * context[:, :1] * orders) / orders.sqrt()
        level = torch.cos(torch.pi * context[:, 2:3])
        hidden = self.inputs(torch.cat([4 * context[:, :3] - 2, waves, level], 1)) + self.segment(context[:, 3].long())
        gains, shifts = self.head(functional.silu(self.mixer(functional.silu(hidden)))).chunk(2, dim=1)
        parts = zip(self.linears, (1 + gains).split(self.units, 1), shifts.split(self.units, 1), strict=True)
        return [(gain[:, :, None] * layer.weight, layer.bias + shift) for layer, gain, shift in parts]


NETWORKS: dict[str, type[Network]] = {"modulated": ModulatedNetwork, "plain": PlainNetwork}
