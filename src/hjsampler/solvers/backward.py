"""The one backward loop, and what it asks of a backward step.

Every posterior here factors backward in time, whatever stage 1 was:

    p(y_0, ..., y_K | data) = p(y_K | data) prod_k p(y_k | y_k+1, ..., data up to k)

A `BackwardStep` draws one factor, and `walk` runs through them.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

Prepared = TypeVar("Prepared")  # what one kind of step needs to know of one interval of time


class Paths(NamedTuple):
    """A batch of paths on their way back.

    Attributes:
        y: Their states `(batch, dim)`. A step that passes several kept times gives those side by side, earliest first.
        memory: Whatever else a step hands to the next, such as the particle that each path follows.
        log_weights: Shape `(observation, draw)`, if the paths are weighted. `batch` runs over both.
        parents: Shape `(batch,)`, just after resampling: which of the paths before it each one continues.
    """

    y: Tensor
    memory: tuple[Tensor, ...] = ()
    log_weights: Tensor | None = None
    parents: Tensor | None = None


class BackwardStep(Protocol[Prepared]):
    """A way to go back in time. What depends on time alone is prepared ahead, so that `step` need not wait or copy.

    Attributes:
        times: Falling: where the paths start, and where each step ends. If the paths of a batch have different times,
            these are the numbers of their nodes.
        intervals: What `step` needs for each step, on the device. Where that is too much to hold at once, a generator
            may make each when its turn comes.
        noise_dim: How many standard normals a path takes in a step. It is 0 for a step that makes its own draws.
    """

    times: Sequence[float]
    intervals: Iterable[Prepared]
    noise_dim: int

    def init(self, paths: Paths) -> Paths:
        """The paths at `times[0]`, with the memory that `step` expects."""
        return paths

    def step(self, paths: Paths, interval: Prepared, normal: Tensor, generator: torch.Generator | None) -> Paths:
        """The paths at the earlier end of `interval`, given normals `(batch, noise_dim)`."""

    def arrive(self, paths: Paths, t: float, generator: torch.Generator | None) -> Paths:
        """What happens at a few of `times` only, such as weighting by a measurement. This may wait and copy."""
        return paths


def walk(method: BackwardStep[Prepared], paths: Paths, generator: torch.Generator | None = None) -> Iterator[Paths]:
    """The paths at each of `method.times`, from `paths` at the first. With no `generator`, the global one is used."""
    y = paths.y
    if y.stride(0) != 0:  # the paths do not all share one start
        # Each coordinate is stored contiguously: in few dimensions, row-major arithmetic is ten times slower.
        y = y.T.contiguous().T
    paths = method.init(paths._replace(y=y))
    paths = method.arrive(paths, method.times[0], generator)
    yield paths
    for t, interval in zip(method.times[1:], method.intervals, strict=True):
        normal = torch.randn((method.noise_dim, len(y)), generator=generator, device=y.device, dtype=torch.float32)
        paths = method.step(paths, interval, normal.to(y.dtype).T, generator)
        paths = method.arrive(paths, t, generator)
        yield paths
