"""Runs a step of training, of a simulation or of a rollout through `torch.compile`, as one graph."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from hjsampler.errors import notify

MAX_GRAPHS = 1000  # torch counts those of all scores that one process has compiled against this limit
ODD_STEPS = 2  # may differ from the rest and run uncompiled, as a step onto a known start does

Result = TypeVar("Result")


def by_coordinate(y: Tensor) -> Tensor:
    """A copy of states `(batch, dim)` in the one layout that a graph is made for. It also outlives a replay."""
    return y.T.clone(memory_format=torch.contiguous_format).T


class Graph(Generic[Result]):
    """`step`, with CUDA graphs on CUDA. If it cannot be compiled, it runs as it is after one warning."""

    def __init__(self, step: Callable[..., Result], device: torch.device) -> None:
        self.step, self.replayed = step, device.type == "cuda"
        mode = "reduce-overhead" if self.replayed else None
        self.graph: Callable[..., Result] | None = torch.compile(step, fullgraph=True, dynamic=False, mode=mode)
        self.built, self.odd = set[Hashable](), set[Hashable]()

    def __call__(self, *arguments: Any, size: Hashable = None, label: Hashable = None) -> Result:
        """Each `size` has one graph. A call that does not fit it runs uncompiled, as do later ones of its `label`."""
        if self.graph is None or label in self.odd:
            return self.step(*arguments)
        if self.replayed:
            torch.compiler.cudagraph_mark_step_begin()
        try:
            with torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS, error_on_recompile=size in self.built):
                self.built.add(size)
                return self.graph(*arguments)
        except torch._dynamo.exc.RecompileError:
            self.odd.add(label)
            often = label is None or len(self.odd) > ODD_STEPS
            reason = "its score or drift differs from step to step in more than tensors" * often
        except torch._dynamo.exc.TorchDynamoException as error:
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
        if reason:
            notify(f"torch cannot compile this step, so it runs uncompiled: {reason}.")
            self.graph = None
        return self.step(*arguments)
