"""Runs many backward paths, a cache-sized chunk at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjsampler.model.coefficients import Coefficients
from hjsampler.numerics import mix_seed
from hjsampler.progress import progress_bar
from hjsampler.solvers.step_control import divergence
from hjsampler.solvers.steppers import Stepper

# Past this many threads, they mostly wait for each other's Python.
MAX_THREADS = 8


@dataclass(frozen=True)
class Step:
    """One step, from `times[k]` back to `times[k + 1]`."""

    stepper: Stepper
    start: Coefficients
    end: Coefficients
    h: float


class Rollout:
    """Steps through falling `times`, keeping the states at `kept`. Nothing here waits on the device."""

    def __init__(self, times: Sequence[float], steps: Sequence[Step], kept: Sequence[float]) -> None:
        self.times, self.steps = times, steps
        self.slots = {t: slot for slot, t in enumerate(kept)}

    def width(self, dim: int) -> int:
        """How many values a path has at work, which sets the size of a chunk."""
        return dim

    def normal(self, y: Tensor, step: Step, generator: torch.Generator | None) -> Tensor:
        shape = (step.start.noise_dim, len(y))
        return torch.randn(shape, generator=generator, device=y.device, dtype=torch.float32).to(y.dtype).T

    def walk(self, y: Tensor, generator: torch.Generator | None, log_weights: Tensor) -> Iterator[Tensor]:
        """The states at each of `times`. A weighted rollout adds to `log_weights` as it goes."""
        yield y
        for step in self.steps:
            y = step.stepper(step.start, step.end, y, step.h, self.normal(y, step, generator), generator)
            yield y

    def run(self, y: Tensor, generator: torch.Generator | None, out: Tensor) -> Tensor:
        """Fill `out` `(batch, kept, dim)` from states `(batch, dim)`, and return the log weights."""
        log_weights = torch.zeros(len(y), dtype=torch.float64, device=y.device)
        # Each coordinate is stored contiguously: in few dimensions, row-major arithmetic is ten times slower.
        for t, state in zip(self.times, self.walk(y.T.contiguous().T, generator, log_weights), strict=True):
            if t in self.slots:
                out[:, self.slots[t]] = state
        return log_weights

    def first_loss(self, y: Tensor, generator: torch.Generator) -> float:
        """Repeat a run in which paths diverged, to find when."""
        states = self.walk(y.T.contiguous().T, generator, y.new_zeros(len(y), dtype=torch.float64))
        return next((t for t, state in zip(self.times, states, strict=True) if _lost(state)), self.times[-1])


def _lost(states: Tensor) -> int:
    return 0 if math.isfinite(states.sum()) else int((~states.isfinite()).flatten(1).any(1).sum())


def chunk_size(total: int, dim: int, device: torch.device) -> int:
    """Paths to advance together: what stays in a core's cache, or what keeps a GPU busy.

    It does not depend on the number of cores, so neither do the draws.
    """
    if device.type != "cpu":
        return max(1024, 2**23 // max(dim, 16))
    most = max(2048, min(32_768, 2**17 // dim))
    pairs = math.ceil(total / most / 2)
    return total if total <= most // 8 else math.ceil(total / pairs / 2)


@contextmanager
def _workers(count: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over single-threaded workers, which beats spreading each small operation over the cores."""
    if count < 2:
        yield map
        return
    before = torch.get_num_threads()
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(max(1, before // count),))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)


def roll_out(
    rollout: Rollout, starts: Tensor, like: Tensor, seed: int, progress: bool, weights: Tensor | None = None
) -> Tensor:
    """Paths `(observation, draw, kept, dim)` from `starts` `(observation, draw, dim)`.

    Args:
        like: Gives the dtype and the device to work in.
        weights: Shape `(observation, draw)`; the paths' log weights are added to it.
    """
    count, draws, dim = starts.shape
    total, device = count * draws, like.device
    size = chunk_size(total, rollout.width(dim), device)
    samples = torch.empty(total, len(rollout.slots), dim, dtype=like.dtype)
    if starts.stride(1) == 0:  # one start for all draws is converted once
        starts = starts[:, :1].to(like.dtype).expand_as(starts)

    def inputs(first: int) -> tuple[Tensor, torch.Generator]:
        rows = torch.arange(first, min(first + size, total))
        return starts[rows // draws, rows % draws].to(like), torch.Generator(device).manual_seed(mix_seed(seed, first))

    @torch.no_grad()
    def run(first: int) -> int:
        target = samples[first : first + size]
        out = target if device.type == "cpu" else torch.empty_like(target, device=device)
        log_weights = rollout.run(*inputs(first), out)
        target.copy_(out)
        if weights is not None:
            weights.view(-1)[first : first + size] += log_weights.cpu()
        return _lost(target)

    firsts, lost = range(0, total, size), []
    threads = min(torch.get_num_threads(), MAX_THREADS, len(firsts)) if device.type == "cpu" else 1
    bar = progress_bar(total, progress, desc="Sampling", unit=" paths", unit_scale=True)
    with _workers(threads) as mapped, bar:
        for first, missing in zip(firsts, mapped(run, firsts), strict=True):
            lost.append(missing)
            bar.update(min(size, total - first))
    if any(lost):
        when = rollout.first_loss(*inputs(firsts[lost.index(max(lost))]))
        raise divergence(sum(lost), total, when, "posterior paths")
    return samples.view(count, draws, -1, dim)
