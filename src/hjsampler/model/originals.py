"""Keeps hold of a user's tensors that need gradients, beside the plain copies that a problem works with."""

from typing import Any

from torch import Tensor


class Originals(dict[str, Tensor]):
    """Those of the arguments that need gradients. A pickle or a deep copy holds none, since it could reach none."""

    @classmethod
    def among(cls, **arguments: Any) -> "Originals":
        return cls({name: x for name, x in arguments.items() if isinstance(x, Tensor) and x.requires_grad})

    def __reduce__(self) -> tuple[Any, ...]:
        return Originals, ()
