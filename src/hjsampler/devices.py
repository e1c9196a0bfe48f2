"""The device on which work is done."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from hjsampler.errors import InputError, notify

MAX_DEVICE_PATHS = 2**19  # several for every thread of a large GPU
MEMORY_SHARE = 0.5  # of the free memory, since what a path holds is only estimated
ASSUMED_MEMORY = 2**31  # bytes, on a device that cannot say what is free
STATE_COPIES = 16  # of its state, drift and noise, that a path holds during a step
NETWORK_VALUES = 1024  # that a path holds in two or three layers of a network
POOL_VALUES = 30_000_000

Result = TypeVar("Result")


def pick_device(device: Any) -> torch.device:
    """Any device that torch knows and that can hold a tensor here. "auto" is CUDA if there is one, else the CPU."""
    name = device.lower() if isinstance(device, str) else device
    if name is None or name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        picked = torch.device("cuda" if name == "gpu" else name)
    except (RuntimeError, TypeError):
        raise InputError(
            f"device must be auto or one that torch knows, such as cpu or cuda:0, not {device!r}."
        ) from None
    try:
        torch.zeros(1, device=picked).cpu()
    except Exception as error:  # each missing backend fails in its own way
        raise InputError(f"device={device} was asked for, but no such device is here. Use device=cpu.") from error
    return picked


def stays_on_host(what: str, device: Any) -> None:
    """Warn if `device`, as the user gave it, names an accelerator that `what` will not use."""
    if device is not None and str(device).lower() != "auto" and pick_device(device).type != "cpu":
        notify(f"{what} on the CPU, not on {device}.")


def free_memory(device: torch.device) -> int:
    """In bytes, on an accelerator."""
    try:
        return int(torch.get_device_module(device).mem_get_info(device)[0])
    except (AttributeError, RuntimeError):
        return ASSUMED_MEMORY


def paths_that_fit(device: torch.device, path_bytes: int) -> int:
    """A power of two, so that the draws seldom depend on what else is in the accelerator's memory."""
    return min(2 ** int(math.log2(max(MEMORY_SHARE * free_memory(device) / path_bytes, 1))), MAX_DEVICE_PATHS)


def pool_values(device: torch.device) -> int:
    """The float32 values of a pool of training paths. While it is renewed, up to four times as many are held."""
    return POOL_VALUES if device.type == "cpu" else min(POOL_VALUES, 2**10 * paths_that_fit(device, 16 * 2**10))


def halving(work: Callable[[int], Result], size: int) -> Result:
    """`work(size)`, tried again with half the size for as long as the device runs out of memory."""
    while size > 1:
        try:
            return work(size)
        except torch.OutOfMemoryError:
            size //= 2
    return work(size)
