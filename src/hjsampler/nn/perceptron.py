"""Perceptrons that carry directional derivatives forward with their values."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hjsampler.model.coefficients import Field
from hjsampler.nn.activations import ACTIVATIONS, IN_C, WithDerivative
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.solvers.kernel.perceptron import FusedPerceptron


class Perceptron(Network):
    """The context sets the layers' weights, so at one time the network is an ordinary perceptron."""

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

    def hidden_matrices(self) -> list[Tensor]:
        return [layer.weight for layer in self.linears[1:-1]]

    @abstractmethod
    def weights(self, context: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For contexts `(times, 4)`, each layer's matrix `(times, out, in)` and bias `(times, out)`."""

    def forward(self, v: Tensor, context: Tensor, tangents: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        slopes = list(tangents)
        *hidden, (last, offset) = self.weights(context)
        for matrix, bias in hidden:
            z = torch.baddbmm(bias[:, None], v, matrix.mT)
            if slopes:
                v, derivative = WithDerivative.apply(z, self.activation)
                slopes = [torch.bmm(slope, matrix.mT) * derivative for slope in slopes]
            else:
                v = ACTIVATIONS[self.activation](z)
        return torch.baddbmm(offset[:, None], v, last.mT), [torch.bmm(slope, last.mT) for slope in slopes]

    def frozen(self, context: Tensor, device: torch.device) -> Field:
        with torch.no_grad():
            layers = self.weights(context[None].to(self.segment.weight))
        hidden = [(matrix[0].T.contiguous().to(device), bias[0].to(device)) for matrix, bias in layers[:-1]]
        last, offset = layers[-1][0][0].to(device), layers[-1][1].T.to(device)
        activate = ACTIVATIONS[self.activation]
        fused = FusedPerceptron([(matrix[0], bias[0]) for matrix, bias in layers], IN_C[self.activation])

        def columns(v: Tensor) -> Tensor:
            for matrix, bias in hidden:
                v = activate(torch.addmm(bias, v, matrix))
            return torch.addmm(offset, last, v.T)

        # The widest activations must stay in a core's cache.
        rows = max(1024, 2**18 // self.width)

        def network(v: Tensor) -> Tensor:
            if (result := fused(v)) is not None:
                return result
            if len(v) <= rows or not v.is_cpu:
                return columns(v).T
            return torch.cat([columns(part) for part in v.tensor_split(math.ceil(len(v) / rows))], 1).T

        return network


class PlainNetwork(Perceptron):
    """Time and the noise level are inputs of the first layer, as in the paper."""

    def __init__(self, settings: NetworkSettings, size: int, segments: int) -> None:
        super().__init__(settings, size, segments)
        self.inputs = nn.Linear(2, self.width, bias=False)
        nn.init.zeros_(self.segment.weight)

    def weights(self, context: Tensor) -> list[tuple[Tensor, Tensor]]:
        count = len(context)
        (matrix, bias), *rest = ((x.weight.expand(count, -1, -1), x.bias.expand(count, -1)) for x in self.linears)
        return [(matrix, bias + self.inputs(context[:, 1:3]) + self.segment(context[:, 3].long())), *rest]


class ModulatedNetwork(Perceptron):
    """A small network turns the context into a gain and a bias for every unit (FiLM: Perez and others, 2018)."""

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
