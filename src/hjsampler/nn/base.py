"""What training and sampling ask of a score network."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hjsampler import checks
from hjsampler.model.coefficients import Field
from hjsampler.nn.activations import ACTIVATIONS

MAX_WIDTH, MAX_DEPTH = 4096, 16  # together a gigabyte of weights


@dataclass
class NetworkSettings:
    """The `network` section.

    Attributes:
        kind: A name in `NETWORKS`: "modulated", "plain" for time as one more input, "convolutional" for a field, or
            one that a user registered. Training takes "auto" too, and that is its default.
        width: By default 64 for up to four inputs, and more for more. For a field it counts channels.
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
        if self.activation is not None:
            self.activation = checks.choice(self.activation, "network.activation", ACTIVATIONS)
        checks.flag(self.whiten, "network.whiten")
        self.depth = checks.integer(self.depth, "network.depth", high=MAX_DEPTH)
        if self.width is not None:
            self.width = checks.integer(self.width, "network.width", high=MAX_WIDTH)


class Trainable(nn.Module):
    """A module that the optimizer can fit and a checkpoint can describe.

    Attributes:
        settings: What rebuilds the module, with every default filled in.
    """

    settings: NetworkSettings

    def hidden_matrices(self) -> list[Tensor]:
        """The weights that Muon trains. Adam trains all the others."""
        return []


class Network(Trainable, ABC):
    """Maps whitened states `(times, batch, size)` and their contexts `(times, 4)` to the shape of the states.

    A context holds the graded time, the share of the segment that has passed, the noise level (each from 0 to 1),
    and the index of the segment. A segment runs from one measurement to the next.
    """

    @abstractmethod
    def forward(self, v: Tensor, context: Tensor, tangents: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        """The output, and its derivative along each of `tangents` `(times, batch or 1, size)`.

        It must work in inference mode, in which Lightning validates.
        """

    @abstractmethod
    def frozen(self, context: Tensor, device: torch.device) -> Field:
        """The network at one context `(4,)`, as a map on float32 `(batch, size)` on `device`."""
