"""The network that filters a measured field and draws its paths. It is convolutional, so it takes any size."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from hjsampler.nn.base import NetworkSettings, Trainable
from hjsampler.nn.lattice import Lattice, diamond

WIDTH = 32  # channels. In a given time, larger batches gain more than a wider network does.
GAIN_REACH = 4  # how far a measurement moves the filter through weights; further, only the channels carry it
REACH = {1: 4, 2: 2}  # by the number of axes: how far a site reads the other numbers that it weighs
INPUT_RADIUS = 2  # which holds the stencil of most drifts
COUPLING_RADIUS = {1: 2, 2: 1}  # of the noise of a backward step: four neighbours
FILTER_INPUTS, SMOOTHER_INPUTS, STEP_INPUTS = 13, 7, 7
LINKS = ("filter", "smoother", "filter_to_smoother", "smoother_to_step")  # which pass channels on
# The share of the steps' gradient that reaches the smoother. That of chaotic paths is noisy, and would drown its own.
STEP_SAY = 0.1
TAPER = {1: 0.75, 2: 0.9}  # for each site of distance, before training. A plane has more scouts to trust.
# Adam moves each weight of a last layer by about the learning rate. This keeps an output from jumping as they all do.
OUTPUT_SCALE = 0.25


class Stack(nn.Module):
    """Residual convolutions with gates, since a covariance moves by its products with the state.

    Each is one product of matrices, with the sites' neighbours gathered.

    Every second layer skips a site between its taps, which widens what a site sees at no cost.
    """

    def __init__(self, axes: int, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.first_offsets = diamond(axes, INPUT_RADIUS)
        self.offsets = [diamond(axes, 1, stride=1 + layer % 2) for layer in range(depth)]
        self.first = nn.Linear(len(self.first_offsets) * inputs, width)
        self.layers = nn.ModuleList(nn.Linear(len(offsets) * width, width) for offsets in self.offsets)
        gates = [nn.Linear(width, width) for _ in self.offsets]
        self.gates = nn.ModuleList(gates)
        self.last = nn.Linear(width, outputs)
        for layer in (self.first, *self.layers):
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
        for gate in gates:  # Each starts about a third open.
            nn.init.normal_(gate.weight, std=0.3 * width**-0.5)
            nn.init.constant_(gate.bias, 0.5)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, lattice: Lattice, inputs: list[Tensor], context: Tensor | None) -> tuple[Tensor, Tensor]:
        """The float32 outputs `(batch, output, site)`, and the normalised channels `(batch, site, width)`.

        Args:
            inputs: Each is `(batch, site)`.
            context: Shape `(batch or 1, site, width)`. It is added to the first layer.
        """
        x = self.first(lattice.around(torch.stack(inputs, -1).float(), self.first_offsets))
        x = x if context is None else x + context
        for layer, gate, offsets in zip(self.layers, self.gates, self.offsets, strict=True):
            x = torch.addcmul(x, layer(lattice.around(x, offsets)), functional.silu(gate(x)))
        x = functional.layer_norm(x, x.shape[-1:])
        return self.last(x * OUTPUT_SCALE).mT.contiguous().float(), x


class FieldNetwork(Trainable):
    """Three stacks: the recurrent filter, the recurrent smoother, and the backward step.

    Args:
        own_sites: The number of sites, if they differ from each other and so need weights of their own; else 0.

    Attributes:
        far, near: The offsets of the sites that a site weighs: in the filter's update, and elsewhere.
        coupled: Those with which it shares noise.
        taper: Shape `(offset, 1)`: the usual trust in a correlation that was estimated at each of `far`.
        is_other: Like `taper`: False for the site itself.
    """

    def __init__(self, settings: NetworkSettings, axes: int, own_sites: int) -> None:
        super().__init__()
        width, depth = settings.width or WIDTH, settings.depth
        self.settings = replace(settings, width=width)
        self.near, self.coupled = diamond(axes, REACH[axes]), diamond(axes, COUPLING_RADIUS[axes], centre=False)
        self.far = diamond(axes, GAIN_REACH)
        far, near, shallow = len(self.far), len(self.near), max(depth - 1, 1)
        self.filter = Stack(axes, FILTER_INPUTS, width, depth, 2 + 2 * far)
        self.smoother = Stack(axes, SMOOTHER_INPUTS, width, depth, 4 + near)
        self.step = Stack(axes, STEP_INPUTS, width, shallow, 5 + near + len(self.coupled))
        self.links = nn.ModuleDict({name: nn.Linear(width, width, bias=False) for name in LINKS})
        self.correlations = nn.Linear(far, width, bias=False)
        self.taper = nn.Parameter(torch.tensor([[TAPER[axes] ** math.hypot(*offset)] for offset in self.far]))
        self.is_other: Tensor
        self.register_buffer("is_other", torch.tensor([[any(offset)] for offset in self.far]), persistent=False)
        self.places = nn.Parameter(torch.zeros(1, own_sites, width)) if own_sites else None

    def filter_context(self, earlier: Tensor | None, correlations: Tensor) -> Tensor:
        """From the filter's channels at the knot before, and `correlations` `(batch, offset, site)`."""
        context = self.correlations(4 * correlations.mT.float())
        context = context if earlier is None else context + self.links["filter"](earlier)
        return context if self.places is None else context + self.places

    def smoother_context(self, filtered: Tensor, later: Tensor | None) -> Tensor:
        """From the filter's channels at this knot, and the smoother's at the next."""
        context = self.links["filter_to_smoother"](filtered)
        return context if later is None else context + self.links["smoother"](later)

    def to_step(self, smoothed: Tensor) -> Tensor:
        return self.links["smoother_to_step"](smoothed.detach().lerp(smoothed, STEP_SAY))

    def hidden_matrices(self) -> list[Tensor]:
        inner = [each for name, each in self.named_parameters() if each.ndim == 2 and ".last." not in name]
        return [matrix for matrix in inner if matrix is not self.taper]
