"""Makes a `Network` of a user's own module."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hjsampler.errors import InputError
from hjsampler.model.coefficients import Field
from hjsampler.nn.base import Network, NetworkSettings

CONTRACT = "It must map float32 states (batch, {size}) and their contexts (batch, 4) to (batch, {size})."


class CustomNetwork(Network):
    """Wraps the module `build(size)`, and takes its derivatives by forward-mode differentiation."""

    def __init__(self, build: Callable[[int], nn.Module], settings: NetworkSettings, size: int, *_: object) -> None:
        super().__init__()
        if settings != NetworkSettings(settings.kind, whiten=settings.whiten):
            raise InputError(f"network.width, depth and activation do not apply to your network {settings.kind!r}.")
        self.settings, self.module = settings, build(size)
        if not isinstance(self.module, nn.Module) or not list(self.module.parameters()):
            raise InputError(f"The network {settings.kind!r} must be a torch.nn.Module with parameters.")
        self.float()._check(size)

    def _check(self, size: int) -> None:
        name, contract = f"The network {self.settings.kind!r}", CONTRACT.format(size=size)
        v, context = torch.randn(7, size, dtype=torch.float32), torch.zeros(7, 4, dtype=torch.float32)
        module = copy.deepcopy(self.module).cpu().train()
        try:
            output, part = module(v, context), module(v[:3], context[:3])
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{name} failed ({error}). {contract}") from error
        if getattr(output, "shape", None) != v.shape:
            raise InputError(f"{name} returned {getattr(output, 'shape', type(output).__name__)}. {contract}")
        if not torch.allclose(output[:3], part, rtol=1e-3, atol=1e-4):
            raise InputError(
                f"{name} must give each state an output that depends on that state alone, or score matching is "
                "biased. Remove batch normalisation and dropout."
            )

    def forward(self, v: Tensor, context: Tensor, tangents: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        def function(points: Tensor) -> Tensor:
            return self.module(points.flatten(0, 1), context.repeat_interleave(v.shape[1], 0)).view_as(points)

        if not tangents:
            return function(v), []
        with torch.inference_mode(False):
            try:
                pairs = [torch.func.jvp(function, (v.clone(),), (x.expand_as(v).clone(),)) for x in tangents]
            except NotImplementedError as error:
                raise InputError(
                    f"torch has no forward derivative for a layer of the network {self.settings.kind!r}. Use a loss "
                    "that takes no derivative: loss=denoising, target or transition."
                ) from error
        return pairs[0][0], [pair[1] for pair in pairs]

    def frozen(self, context: Tensor, device: torch.device) -> Field:
        here = next(self.parameters()).device == device
        module, context = self.module if here else copy.deepcopy(self.module).to(device), context.to(device)
        return lambda v: module(v.contiguous(), context.expand(len(v), -1))
