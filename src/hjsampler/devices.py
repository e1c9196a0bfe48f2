"""The device on which work is done."""

from typing import Any

import torch

from hjsampler.errors import InputError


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
