"""Calls users' functions in whatever precision and on whatever device they were written for."""

import copy
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from hjsampler.errors import HJError, InputError, notify, warn

_Signature = tuple[torch.device, torch.dtype, torch.dtype]


class StateFunction:
    """A user's `f(y, t)`, callable with any `y` and a float `t`, and returning a tensor like `y`.

    A function that holds float32 constants fails on float64 states, and the reverse. The first call with
    each kind of `y` finds a device and dtypes that work, and so does a later one that meets such a constant in
    another branch. An `nn.Module` is copied for each, in eval mode.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], name: str) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of (y, t), but is a {type(function).__name__}.")
        self.function = function
        self.name = name
        self._ready: dict[tuple[torch.device, torch.dtype], tuple[Callable[..., Any], _Signature]] = {}
        self._warned: set[torch.device] = set()

    def __call__(self, y: Tensor, t: float | Tensor) -> Tensor:
        ready = self._ready.get((y.device, y.dtype))
        if ready is not None:
            try:
                return self._call(*ready, y, t)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError):
                pass
        return self._first_call(y, t)

    def forget_copies(self) -> None:
        """The next call copies a module anew, and so sees any change of its weights."""
        self._ready.clear()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_ready": {}}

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

    def check_rows(self, y: Tensor, t: float) -> None:
        """Refuse NaN, and a value that depends on more than its own row, which no shape gives away."""
        value = self(y, t).flatten(1)
        if value.isnan().any():
            state = ", ".join(f"{entry:.4g}" for entry in y[value.isnan().any(1)][0, :8].tolist())
            raise InputError(
                f"{self.name} is NaN at t = {t:g} and y = [{state}], a draw of the prior. Keep the prior where it "
                "is defined, and give the problem bounds so that paths stay there."
            )
        if (y == y[0]).all():  # a known start
            y = y + 0.1 * (y.abs() + (y == 0)) * torch.linspace(0, 1, len(y), dtype=y.dtype)[:, None]
            value = self(y, t).flatten(1)
        rows = torch.arange(len(y) // 2, len(y)).repeat(3)
        size = value.abs().amax(0)
        if ((self(y[rows], t).flatten(1) - value[rows]).abs() > 1e-2 * size + 1e-5 * size.max()).any():
            raise InputError(
                f"{self.name}(y, t) gives another value for the same state in another batch. Each row of y is one "
                "state: write a coordinate as y[:, i], take sums and norms over dim=1, and draw no random numbers."
            )

    def is_elementwise(self, y: Tensor, t: float) -> bool:
        """Whether entry `i` of the value depends on `y[:, i]` alone, judged at the states `y`.

        Any two indices differ in some bit, so it is enough to move the coordinates that share a bit together.
        """
        value, index = self(y, t), torch.arange(y.shape[1])
        for bit, side in product(range((len(index) - 1).bit_length()), (0, 1)):
            kept = (index >> bit) % 2 == side
            changed = self(y.where(kept, y.roll(1, 0)), t)
            if not torch.allclose(changed[:, kept], value[:, kept], rtol=1e-5, atol=0, equal_nan=True):
                return False
        return True

    def check_slope(self, y: Tensor, t: float) -> None:
        """Refuse a function whose slope autograd does not see: the reversed drift would lose a term unnoticed."""
        with torch.inference_mode(False), torch.enable_grad():
            y = y.clone().requires_grad_()
            try:
                value = self(y, t).flatten(1)
                weights = torch.linspace(1, 2, value.shape[1], dtype=y.dtype)
                total = (value @ weights).sum()
                slope = torch.autograd.grad(total, y, materialize_grads=True)[0] if total.requires_grad else 0 * y
            except (RuntimeError, InputError) as error:
                raise self._hidden_slope() from error
        y, value = y.detach(), value.detach()
        step = 1e-3 * torch.where(y.std(0) > 0, y.std(0), y.abs() + (y == 0)) * (1 + torch.rand_like(y))
        ahead, behind = (sign * (self(y + sign * step, t).flatten(1) - value) @ weights for sign in (1, -1))
        # Only where both sides agree, and exceed float32 rounding, is a difference a slope.
        smooth = ((ahead - behind).abs() < 0.05 * ahead.abs()) & (ahead.abs() > 1e-5 * value.abs() @ weights)
        missed = smooth & (((slope * step).sum(1) - ahead).abs() > 0.2 * ahead.abs())
        if missed.sum() > len(y) // 4:
            raise self._hidden_slope()
        if not slope.any() and not torch.allclose(value, value[:1], rtol=1e-4, atol=0):
            warn(
                f"{self.name} jumps with y, and the reversed process needs its slope, so the posterior may be wrong. "
                "Smooth the jump, as with tanh(y / width)."
            )

    def _hidden_slope(self) -> InputError:
        return InputError(
            f"torch cannot differentiate {self.name}(y, t) in y, and the reversed process needs that slope. "
            "Write it with torch operations alone: no NumPy, .detach(), .item() or torch.no_grad()."
        )

    def _call(self, function: Callable[..., Any], signature: _Signature, y: Tensor, t: float | Tensor) -> Tensor:
        device, dtype, time_dtype = signature
        # The copy protects the state from functions that write into their argument.
        argument = y.to(device, dtype, copy=True, memory_format=torch.contiguous_format)
        # A compiled step would take float(t) for a constant. Filling, unlike copying, does not wait for the device.
        fill = t.detach().reshape(()).cpu() if isinstance(t, Tensor) else t
        value = function(argument, torch.empty((), dtype=time_dtype, device=device).fill_(fill))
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
                    with torch.inference_mode(False):  # Later calls may need gradients.
                        function = copy.deepcopy(function).to(*signature[:2]).eval().requires_grad_(False)
                value = self._call(function, signature, y, t)
            except (HJError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                failure = error if failure is None or signature[1] == torch.float32 else failure
                continue
            self._ready[y.device, y.dtype] = function, signature
            if signature[0].type == "cpu" and not y.is_cpu and y.device not in self._warned:
                self._warned.add(y.device)
                notify(
                    f"{self.name}(y, t) fails on {y.device}, so every step copies the states to the CPU and back, "
                    "which is slow. Write each constant tensor c as c.to(y), or make it a buffer of an nn.Module, "
                    "and use no NumPy."
                )
            return value
        raise InputError(
            f"{self.name}(y, t) failed for y of shape {tuple(y.shape)} and a 0-d t: {type(failure).__name__}: {failure}"
        ) from failure
