"""A residual convolutional network, for fields on a line, a ring or a grid. Its cost is linear in the sites."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from hjsampler.model.coefficients import Field
from hjsampler.nn.activations import ACTIVATIONS, WithDerivative
from hjsampler.nn.base import Network, NetworkSettings

# By the number of axes: the default channels, and the sides of the first and of each later kernel.
LAYOUTS = {1: (48, 7, 3), 2: (24, 5, 3)}
HARMONICS = 4  # of the clock, along which a whitened score changes slowly
# Activations that are held at once: what stays in a core's cache, and what any accelerator has room for.
HOST_VALUES, DEVICE_VALUES = 2**17, 2**25


class Sites(NamedTuple):
    """Where a field lives.

    Attributes:
        homogeneous: Whether its law is the same after any shift, so that no site needs weights of its own.
    """

    shape: tuple[int, ...]
    periodic: bool
    homogeneous: bool


class ConvolutionalNetwork(Network):
    """Time sets a gain and a bias for each channel (FiLM: Perez and others, 2018).

    Every second hidden layer skips a site between its taps, which widens what a site sees at no cost.
    """

    def __init__(self, settings: NetworkSettings, sites: Sites) -> None:
        super().__init__()
        width, first, later = LAYOUTS[len(sites.shape)]
        self.width, self.activation = settings.width or width, settings.activation or "ramp"
        self.settings = replace(settings, width=self.width, activation=self.activation)
        self.sites, self.grid = sites, (1, *sites.shape)[-2:]
        width, axes = self.width, len(sites.shape)
        self.sides = [first, *[later] * settings.depth]
        self.first = nn.Parameter(2 * torch.randn(width, first**axes) / first ** (axes / 2))
        taps = later**axes * width
        self.hidden = nn.ParameterList(torch.randn(width, taps) / taps**0.5 for _ in range(settings.depth))
        self.last = nn.Parameter(torch.zeros(width, 1))
        self.places = None if sites.homogeneous else nn.Parameter(torch.zeros(*self.grid, width))
        head = nn.Linear(64, 2 * width * len(self.sides) + 1)
        self.clock = nn.Sequential(nn.Linear(2 + HARMONICS, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), head)
        nn.init.zeros_(head.weight)
        nn.init.normal_(head.bias, std=0.3)
        head.bias.data[-1] = 0

    def hidden_matrices(self) -> list[Tensor]:
        return list(self.hidden)

    def _modulation(self, context: Tensor) -> Tensor:
        orders = torch.arange(1, HARMONICS + 1, device=context.device)
        waves = torch.cos(torch.pi * context[:, :1] * orders) / orders.sqrt()
        return self.clock(torch.cat([4 * context[:, :2] - 2, waves], 1))

    def _convolve(self, x: Tensor, weight: Tensor, layer: int) -> Tensor:
        """Both `x` and the result are `(times, batch, rows, columns, channel)`."""
        side, gap, axes = self.sides[layer], 2 if layer and layer % 2 == 0 else 1, len(self.sites.shape)
        reach, images = gap * (side // 2), x.flatten(0, 1)
        for axis in range(3 - axes, 3) if self.sites.periodic else ():
            length = images.shape[axis]
            ring = torch.cat([images] * reach, axis) if reach > length else images
            ends = ring.narrow(axis, ring.shape[axis] - reach, reach), ring.narrow(axis, 0, reach)
            images = torch.cat([ends[0], images, ends[1]], axis)
        kernel = weight.view(self.width, side ** (axes - 1), side, -1).permute(0, 3, 1, 2)
        padding = (0, 0) if self.sites.periodic else (reach * (axes - 1), reach)
        result = functional.conv2d(images.permute(0, 3, 1, 2), kernel, None, 1, padding, gap)
        return result.permute(0, 2, 3, 1).unflatten(0, x.shape[:2])

    def _run(
        self, v: Tensor, modulation: Tensor, weights: Sequence[Tensor], tangents: Sequence[Tensor] = ()
    ) -> list[Tensor]:
        """The output, and then its derivatives."""
        *kernels, last, places = weights
        *films, offset = modulation[:, None, None, None].split(self.width, -1)
        states = [x.expand_as(v).reshape(*v.shape[:2], *self.grid, 1) for x in (v, *tangents)]
        for layer, kernel in enumerate(kernels):
            z, *slopes = (self._convolve(x, kernel, layer) for x in states)
            gain = 1 + films[2 * layer]
            z = torch.addcmul(films[2 * layer + 1] + (0 if layer else places), z, gain)
            if slopes:
                z, derivative = WithDerivative.apply(z, self.activation)
                slopes = [slope * (gain * derivative) for slope in slopes]
            else:
                z = ACTIVATIONS[self.activation](z)
            states = [old + new for old, new in zip(states, [z, *slopes], strict=True)] if layer else [z, *slopes]
        output, *slopes = (x @ last for x in states)
        return [x.flatten(2) for x in (output + offset, *slopes)]

    def _weights(self) -> list[Tensor]:
        return [self.first, *self.hidden, self.last, self.last.new_zeros(()) if self.places is None else self.places]

    def forward(self, v: Tensor, context: Tensor, tangents: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        output, *slopes = self._run(v, self._modulation(context), self._weights(), tangents)
        return output, slopes

    def frozen(self, context: Tensor, device: torch.device) -> Field:
        with torch.no_grad():
            modulation = self._modulation(context[None].to(self.last)).to(device)
        weights = [weight.detach().to(device) for weight in self._weights()]

        def network(v: Tensor) -> Tensor:
            rows = max(1, (HOST_VALUES if v.is_cpu else DEVICE_VALUES) // (self.width * v.shape[1]))
            return torch.cat([self._run(part[None], modulation, weights)[0][0] for part in v.contiguous().split(rows)])

        return network
