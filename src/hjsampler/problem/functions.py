"""Calls users' functions in whatever precision and on whatever device they were written for."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hjsampler.errors import HJError, InputError

_Signature = tuple[torch.device, torch.dtype, torch.dtype]


class StateFunction:
    """A user's `f(y, t)`, callable with any `y` and a float `t`, and returning a tensor like `y`.

    A function that holds float32 constants fails on float64 states, and the reverse. The first call with
    each kind of `y` finds a device and dtypes that work. An `nn.Module` is copied for each, in eval mode.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], name: str) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of (y, t), but is a {type(function).__name__}.")
        self.function = function
        self.name = name
        self._ready: dict[tuple[torch.device, torch.dtype], tuple[Callable[..., Any], _Signature]] = {}

    def __call__(self, y: Tensor, t: float | Tensor) -> Tensor:
        ready = self._ready.get((y.device, y.dtype))
        return self._first_call(y, t) if ready is None else self._call(*ready, y, t)

    def checked(self, y: Tensor, t: float, shape: tuple[int | None, ...]) -> Tensor:
        """The value at `y`, once its shape is known to be `(batch, *shape)`."""
        value = self(y, t)
        wanted = (len(y), *shape)
        if value.ndim != len(wanted) or any(n not in (m, None) for n, m in zip(wanted, value.shape, strict=True)):
            text = ", ".join("m" if n is None else str(n) for n in shape)
            raise InputError(
                f"{self.name}(y, t) must return shape (batch, {text}), "
                f"but gave {tuple(value.shape)} for y of shape {tuple(y.shape)}."
            )
        return value

    def _call(self, function: Callable[..., Any], signature: _Signature, y: Tensor, t: float | Tensor) -> Tensor:
        device, dtype, time_dtype = signature
        # The copy protects the state from functions that write into their argument.
        argument = y.to(device, dtype, copy=True, memory_format=torch.contiguous_format)
        value = function(argument, torch.full((), float(t), dtype=time_dtype, device=device))
        if not isinstance(value, Tensor):
            raise InputError(f"{self.name}(y, t) must return a torch tensor, but gave a {type(value).__name__}.")
        return value.to(y) if y.requires_grad else value.detach().to(y)

    def _first_call(self, y: Tensor, t: float | Tensor) -> Tensor:
        devices = [
            y.device,
            torch.device("cpu"),
            *([torch.device("cuda")] if torch.cuda.is_available() else []),
        ]
        dtypes = [(y.dtype, torch.float64), (y.dtype, y.dtype), (torch.float32,) * 2, (torch.float64,) * 2]
        failure: Exception | None = None
        for signature in dict.fromkeys((device, pair[0], pair[1]) for device in devices for pair in dtypes):
            function = self.function
            try:
                if isinstance(function, nn.Module):
                    function = copy.deepcopy(function).to(*signature[:2]).eval().requires_grad_(False)
                value = self._call(function, signature, y, t)
            except HJError:
                raise
            except Exception as error:
                failure = error if failure is None or signature[1] == torch.float32 else failure
                continue
            self._ready[y.device, y.dtype] = function, signature
            return value
        raise InputError(
            f"{self.name}(y, t) failed for y of shape {tuple(y.shape)} and a 0-d t: {type(failure).__name__}: {failure}"
        ) from failure
