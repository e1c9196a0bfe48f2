"""Calls the kernel that evaluates a perceptron."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjsampler.solvers.kernel.build import library_of

UNITS = 4  # outputs of a layer that are summed together
# Weights times evaluations. torch takes about a fifth of a second for this many, as does compiling the kernel, once.
MIN_WORK = 5_000_000_000
MAX_WIDTH = 512  # past this a layer's weights leave the cache, which suits torch's matrix products better

_EVALUATIONS = ContextVar("evaluations", default=0)


@contextmanager
def evaluating(count: int) -> Iterator[None]:
    """Announces that this thread takes part in evaluating networks on `count` states, and wants no derivatives.

    Anywhere else torch evaluates them, so that autograd and `torch.func` see through a score.
    """
    token = _EVALUATIONS.set(count)
    try:
        yield
    finally:
        _EVALUATIONS.reset(token)


class FusedPerceptron:
    """A perceptron whose hidden layers are equally wide, and whose output is as long as its input.

    Args:
        layers: Each layer's matrix `(out, in)` and bias.
        activation: A C expression in `z`.
    """

    def __init__(self, layers: Sequence[tuple[Tensor, Tensor]], activation: str) -> None:
        self.layers, self.activation, (self.width, self.size) = layers, activation, layers[0][0].shape
        self.count = sum(matrix.numel() for matrix, _ in layers)

    @cached_property
    def weights(self) -> Tensor:
        joined = (torch.cat([bias[:, None], matrix], 1) for matrix, bias in self.layers)
        groups = (pad(x, (0, 0, 0, -len(x) % UNITS)).unflatten(0, (-1, UNITS)).mT.flatten() for x in joined)
        return torch.cat(list(groups)).to("cpu", torch.float32)

    def __call__(self, v: Tensor) -> Tensor | None:
        """The outputs for float32 `v` `(batch, size)`; None where torch must compute them, or is as quick."""
        if torch.compiler.is_compiling() or not v.is_cpu or v.requires_grad or v.dtype != torch.float32:
            return None
        if _EVALUATIONS.get() * self.count < MIN_WORK or max(self.width, self.size) > MAX_WIDTH:
            return None
        if not (library := library_of({"UNITS": UNITS, "ACTIVATION": self.activation}, "perceptron.c")):
            return None
        columns, result = v.T.contiguous(), v.new_empty(self.size, len(v))
        arrays = (ctypes.c_void_p(x.data_ptr()) for x in (result, columns, self.weights))
        sizes = len(v), self.size, self.width, len(self.layers) - 1, torch.get_num_threads()
        if library.evaluate(*arrays, *map(ctypes.c_int64, sizes)):
            raise MemoryError("There is no memory left for a block of paths.")
        return result.T
