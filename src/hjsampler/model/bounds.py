"""Limits that the state never leaves."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError


class Bounds:
    """A box whose walls reflect the paths.

    Args:
        limits: Maps the name of a coordinate to `[low, high]`, with None where there is no limit.

    Attributes:
        low, high: Shape `(dim,)`, infinite where there is no limit.
    """

    def __init__(self, limits: Any, names: Sequence[str]) -> None:
        if not isinstance(limits, Mapping):
            raise InputError(f"bounds must map coordinates to [low, high], as in {{{names[0]}: [0, null]}}.")
        names = list(names)
        self.limits: dict[str, list[float | None]] = {}
        self.low, self.high = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64).repeat(1, len(names))
        for key, pair in limits.items():
            name = names[0] if key == "y" and len(names) == 1 else str(key).replace("y[", "y").removesuffix("]")
            name = checks.choice(key if key in names else name, "coordinate in bounds", names)
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise InputError(f"bounds.{name} must be [low, high], with null for no limit, but is {pair!r}.")
            i, ends = names.index(name), zip(pair, (-torch.inf, torch.inf), strict=True)
            low, high = (None if end in (None, far) else checks.number(end, f"bounds.{name}") for end, far in ends)
            self.low[i], self.high[i] = -torch.inf if low is None else low, torch.inf if high is None else high
            if self.low[i] >= self.high[i]:
                raise InputError(f"bounds.{name} must have low < high, but is {list(pair)}.")
            self.limits[name] = [low, high]
        self._placed: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """`low` and `high` with the dtype and device of `like`, rounded inward."""
        key = like.device, like.dtype
        if key not in self._placed:
            with torch.inference_mode(False):
                low, high = self.low.to(like.dtype), self.high.to(like.dtype)
                low = torch.where(low < self.low, low.nextafter(high), low)
                high = torch.where(high > self.high, high.nextafter(low), high)
                self._placed[key] = low.to(like.device), high.to(like.device)
        return self._placed[key]

    def contains(self, y: Tensor) -> Tensor:
        """A mask `(...)` of the states `(..., dim)` that are inside."""
        low, high = self.ends(y)
        return ((y >= low) & (y <= high)).all(-1)

    def clamp(self, y: Tensor) -> Tensor:
        return y.clamp(*self.ends(y))

    def reflect(self, y: Tensor) -> Tensor:
        """States `(..., dim)`, mirrored back inside. One that would pass the opposite wall stops there."""
        return self.clamp(2 * self.clamp(y) - y)
