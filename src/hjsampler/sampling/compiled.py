"""A backward step as one graph for all intervals and chunks."""

from typing import Any

import torch
from torch import Tensor

from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.compiled import Graph, by_coordinate


class Compiled(BackwardStep):
    """`method`, with its `step` compiled."""

    def __init__(self, method: BackwardStep, device: torch.device) -> None:
        self.method, self.graph = method, Graph(method.step, device)
        self.times, self.intervals, self.noise_dim = method.times, method.intervals, method.noise_dim

    def init(self, paths: Paths) -> Paths:
        return self.method.init(paths)

    def arrive(self, paths: Paths, t: float, generator: torch.Generator | None) -> Paths:
        return self.method.arrive(paths, t, generator)

    def step(self, paths: Paths, interval: Any, normal: Tensor, generator: torch.Generator | None) -> Paths:
        y, *memory = map(by_coordinate, (paths.y, *paths.memory))
        weights = None if paths.log_weights is None else paths.log_weights.clone(memory_format=torch.contiguous_format)
        return self.graph(Paths(y, tuple(memory), weights), interval, normal, None, size=len(y), label=id(interval))
