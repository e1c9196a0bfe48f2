"""The table of score networks."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from torch import nn

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.nn.convolutional import ConvolutionalNetwork, Sites
from hjsampler.nn.custom import CustomNetwork
from hjsampler.nn.perceptron import ModulatedNetwork, PlainNetwork
from hjsampler.numerics import seeded

Build = TypeVar("Build", bound=Callable[[int], nn.Module])
# Called with the settings, the number of inputs, the number of segments and, for a field, its sites.
Constructor = Callable[..., Network]

NETWORKS: dict[str, Constructor] = {
    "modulated": ModulatedNetwork,
    "plain": PlainNetwork,
    "convolutional": lambda settings, size, segments, sites: ConvolutionalNetwork(settings, sites),
}
AUTO = "auto"
BUILT_IN = (*NETWORKS, AUTO)


def register_network(build: Build, name: str | None = None) -> Build:
    """Add a network to the table, so that `train(problem, network=name)` and `load` know it.

    Args:
        build: A subclass of `nn.Module`, or a function, that makes the module from its number of inputs, `size`.
            That is the problem's dimension, or less for a linear SDE whose prior spans fewer directions. The module
            is called as `module(v, context)`, with whitened states `(batch, size)` and contexts `(batch, 4)` as in
            `Network`, and returns `(batch, size)`. The sites of a field keep their order, each in units of its sd.
        name: By default the name of `build`. The latest network of a name replaces earlier ones.
    """
    name = getattr(build, "__name__", None) if name is None else name
    if isinstance(build, nn.Module) or not callable(build) or not isinstance(name, str):
        raise InputError("register_network takes a subclass of nn.Module, or a function of `size`, and a name.")
    if name in BUILT_IN:
        raise InputError(f"{name!r} is the name of a built-in network. Choose another.")
    NETWORKS[name] = partial(CustomNetwork, build)
    return build


def kind_of(module: nn.Module) -> str:
    """Register copies of `module` under the name of its class."""
    original = copy.deepcopy(module)
    register_network(lambda size: copy.deepcopy(original), type(module).__name__)
    return type(module).__name__


def known_kind(name: Any) -> str:
    """A name is only ever looked up here, so a file that holds one can import and run nothing."""
    try:
        return checks.choice(name, "network.kind", NETWORKS)
    except InputError as error:
        raise InputError(f"{error} For a network of your own, call hjsampler.register_network first.") from None


def build_network(settings: NetworkSettings, size: int, segments: int, seed: int = 0, *sites: Sites) -> Network:
    """An untrained float32 network. The global generators are left as they were."""
    with seeded(seed):
        return NETWORKS[known_kind(settings.kind)](settings, size, segments, *sites).float()
