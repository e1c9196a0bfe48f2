"""Runs a backward step through `torch.compile`, as one graph for all intervals and chunks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.sampling.rollout import BackwardStep, Paths

MAX_GRAPHS = 1000  # torch counts those of all scores that one process has compiled against this limit
ODD_INTERVALS = 2  # may differ from the rest and run uncompiled, as a step onto a known start does


class Compiled(BackwardStep):
    """`method`, with CUDA graphs on CUDA. If it cannot be compiled, it runs as it is after one warning."""

    def __init__(self, method: BackwardStep, device: torch.device) -> None:
        self.method, self.replayed = method, device.type == "cuda"
        self.times, self.intervals, self.noise_dim = method.times, method.intervals, method.noise_dim
        mode = "reduce-overhead" if self.replayed else None
        self.graph: Callable[..., Paths] | None = torch.compile(method.step, fullgraph=True, dynamic=False, mode=mode)
        self.built, self.odd = False, set[int]()

    def init(self, paths: Paths) -> Paths:
        return self.method.init(paths)

    def arrive(self, paths: Paths, t: float, generator: torch.Generator | None) -> Paths:
        return self.method.arrive(paths, t, generator)

    def step(self, paths: Paths, interval: Any, normal: Tensor, generator: torch.Generator | None) -> Paths:
        if self.graph is None or id(interval) in self.odd:
            return self.method.step(paths, interval, normal, generator)
        # A graph is made for one layout of its inputs. The copies also outlive a replay, which overwrites its results.
        y, *memory = (x.T.clone(memory_format=torch.contiguous_format).T for x in (paths.y, *paths.memory))
        paths = Paths(
            y,
            tuple(memory),
            None if paths.log_weights is None else paths.log_weights.clone(memory_format=torch.contiguous_format),
        )
        if self.replayed:
            torch.compiler.cudagraph_mark_step_begin()
        try:
            with torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS, error_on_recompile=self.built):
                self.built = True
                return self.graph(paths, interval, normal, None)
        except torch._dynamo.exc.RecompileError:
            self.odd.add(id(interval))
            reason = "its score or drift differs from step to step in more than tensors" * (
                len(self.odd) > ODD_INTERVALS
            )
        except torch._dynamo.exc.TorchDynamoException as error:
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
        if reason:
            warn(f"torch cannot compile this step, so it runs uncompiled: {reason}.")
            self.graph = None
        return self.method.step(paths, interval, normal, generator)
