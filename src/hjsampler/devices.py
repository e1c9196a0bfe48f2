"""The device on which work is done, and how much work fits on it at once."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from hjsampler.errors import InputError, notify

MAX_DEVICE_PATHS = 2**19  # several for every thread of a large GPU
MEMORY_SHARE = 0.5  # of the free memory, since what a path holds is only estimated
ASSUMED_MEMORY = 2**31  # bytes, on a device that cannot say what is free; even a small GPU has this much
STATE_COPIES = 16  # of its state, drift and noise, that a path holds during a step
NETWORK_VALUES = 1024  # that a path holds in two or three layers of a network
POOL_VALUES = 30_000_000  # in a pool of training paths: 120 MB, which a laptop can spare
POOL_BYTES_PER_VALUE = 16  # a float32, and up to three more while the pool is renewed
POOL_BLOCK = 1024  # values that count as one path when a pool is sized, so that `MAX_DEVICE_PATHS` does not limit it

Result = TypeVar("Result")


def is_auto(device: Any) -> bool:
    """Whether the user left the choice of a device to the package."""
    return device is None or str(device).lower() == "auto"


def find_device(device: Any) -> torch.device:
    """Any device that torch knows and that can hold a tensor here. "auto" is CUDA if there is one, else the CPU.

    The device's backend has been started when this returns. torch makes an accelerator's random generators only then,
    so a seed that was set any earlier would not reach them.
    """
    if is_auto(device):
        if not torch.cuda.is_available():
            return torch.device("cpu")
        torch.cuda.init()  # unlike a first tensor, this takes no memory on a GPU that another rank will use
        return torch.device("cuda")
    name = device.lower() if isinstance(device, str) else device
    try:
        found = torch.device("cuda" if name == "gpu" else name)
    except (RuntimeError, TypeError):
        raise InputError(
            f"device must be auto or one that torch knows, such as cpu or cuda:0, not {device!r}."
        ) from None
    try:
        torch.zeros(1, device=found).cpu()
    except Exception as error:  # each missing backend fails in its own way
        raise InputError(f"device={device} was asked for, but no such device is here. Use device=cpu.") from error
    return found


def with_float64(device: torch.device) -> torch.device:
    """`device` if it has float64, else the CPU. Apple's MPS and some of Intel's GPUs have none."""
    if device.type in ("cpu", "cuda"):
        return device
    try:
        torch.ones(1, dtype=torch.float64, device=device).sum()
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def pick_device(device: Any) -> torch.device:
    """Where to simulate, filter and sample: as `find_device`, but never on a device that has no float64.

    Likelihoods, weights and moments are summed in float64. So only a network's training can do without it.
    """
    found = find_device(device)
    picked = with_float64(found)
    if picked != found:
        notify(f"device={device} has no float64, so this runs on the CPU. Only a network can be trained on it.")
    return picked


def stays_on_host(what: str, device: Any) -> None:
    """Warn if `device`, as the user gave it, names an accelerator that `what` will not use."""
    if not is_auto(device) and with_float64(find_device(device)).type != "cpu":
        notify(f"{what} on the CPU, not on {device}.")


def free_memory(device: torch.device) -> int:
    """The bytes that are free on an accelerator."""
    try:
        return int(torch.get_device_module(device).mem_get_info(device)[0])
    except (AttributeError, RuntimeError):
        return ASSUMED_MEMORY


def paths_that_fit(device: torch.device, path_bytes: int) -> int:
    """How many paths of `path_bytes` each an accelerator takes at once.

    It is a power of two, so that the draws seldom depend on what else is in the accelerator's memory.
    """
    room = max(MEMORY_SHARE * free_memory(device) / path_bytes, 1)
    return min(2 ** int(math.log2(room)), MAX_DEVICE_PATHS)


def pool_values(device: torch.device) -> int:
    """How many float32 values a pool of training paths may hold on `device`."""
    if device.type == "cpu":
        return POOL_VALUES
    return min(POOL_VALUES, POOL_BLOCK * paths_that_fit(device, POOL_BYTES_PER_VALUE * POOL_BLOCK))


def halving(work: Callable[[int], Result], size: int) -> Result:
    """`work(size)`, tried again with half the size for as long as the device runs out of memory."""
    while size > 1:
        try:
            return work(size)
        except torch.OutOfMemoryError:
            size //= 2
    return work(size)
