"""Runs a backward step over many paths, a chunk at a time, and keeps their states at the times that were asked for."""

import bisect
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.devices import NETWORK_VALUES, STATE_COPIES, halving, paths_that_fit
from hjsampler.numerics import mix_seed
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.backward import BackwardStep, Paths, walk
from hjsampler.solvers.kernel.perceptron import evaluating
from hjsampler.solvers.step_control import divergence

# Past this many threads, they mostly wait for each other's Python.
MAX_THREADS = 8


def chunk_size(total: int, dim: int, device: torch.device, path_bytes: int = 4096) -> int:
    """Paths to advance together: what stays in a core's cache, or what fits in an accelerator's free memory.

    It does not depend on the number of cores, so neither do the draws.
    """
    if device.type != "cpu":
        return paths_that_fit(device, path_bytes)
    most = max(min(2048, 2**19 // dim), min(32_768, 2**17 // dim))
    pairs = math.ceil(total / most / 2)
    return total if total <= most // 8 else math.ceil(total / pairs / 2)


def _even_slices(length: int, most: int, equal: bool) -> list[slice]:
    """With `equal`, the last slice overlaps the one before so as to be as long."""
    size = math.ceil(length / math.ceil(length / max(most, 1)))
    firsts = [min(first, length - size) if equal else first for first in range(0, length, size)]
    return [slice(first, first + size) for first in firsts]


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


def _lost(states: Tensor) -> int:
    """How many of the states `(batch, ...)` are not finite."""
    return 0 if math.isfinite(states.sum()) else int((~states.isfinite()).flatten(1).any(1).sum())


def _placed(x: Tensor, like: Tensor) -> Tensor:
    """`(observation, draw, any)` as `(batch, any)` on the device. What all draws share is converted only once."""
    distinct = x[:, :1] if x.stride(1) == 0 else x
    return distinct.to(like.device, like.dtype if x.is_floating_point() else x.dtype).expand(x.shape).flatten(0, 1)


def _trace_back(out: Tensor, resamplings: list[tuple[int, Tensor]]) -> Tensor:
    """Give each path the kept states of its ancestors, in place, and return the first of those.

    Args:
        resamplings: In the order in which they happened: the first slot that was filled by then, and the parents.
    """
    lineage, stops = torch.arange(len(out), device=out.device), [out.shape[1], *(slot for slot, _ in resamplings)]
    for (start, parents), stop in reversed(list(zip(resamplings, stops, strict=False))):
        lineage = parents[lineage]
        out[:, start:stop] = out[lineage, start:stop]
    return lineage


def roll_out(method: BackwardStep, starts: Paths, query: Query, like: Tensor, noise_values: int = 0) -> Paths:
    """Run all paths, a chunk at a time, in the dtype and on the device of `like`.

    Args:
        starts: Each tensor has the axes `(observation, draw)` in place of `batch`.
        noise_values: The size of the noise matrix, if each path has its own.

    Returns:
        The states `(observation, draw, time, dim)` at `query.times`, on the CPU. Weighted paths come with their log
        weights, and with `parents` `(observation, draw)`: the draw of `starts` that each descends from.
    """
    count, draws, dim = starts.y.shape
    values = 2 * len(query.times) * dim + STATE_COPIES * (dim + method.noise_dim + noise_values) + NETWORK_VALUES
    size = min(chunk_size(count * draws, dim, like.device, values * like.element_size()), count * draws)
    return halving(lambda size: _in_chunks(method, starts, query, like, size), size)


def _in_chunks(method: BackwardStep, starts: Paths, query: Query, like: Tensor, size: int) -> Paths:
    (count, draws, dim), device = starts.y.shape, like.device
    # NumPy asks for huge pages, which make the scattered first writes to a large result much cheaper.
    samples = torch.from_numpy(np.empty((count, draws, len(query.times), dim), f"f{like.element_size()}"))
    result = Paths(samples)
    if starts.log_weights is not None:
        result = Paths(
            samples, (), torch.empty(count, draws, dtype=torch.float64), torch.arange(draws).repeat(count, 1)
        )
    reached = [bisect.bisect_left(query.times, t) for t in method.times]
    slots = list(map(slice, reached, [len(query.times), *reached]))
    chunks = list(product(_even_slices(count, size // draws, query.compile), _even_slices(draws, size, query.compile)))

    def states(chunk: tuple[slice, slice]) -> Iterator[Paths]:
        y, *memory = (_placed(x[chunk], like) for x in (starts.y, *starts.memory))
        weights = None if starts.log_weights is None else starts.log_weights[chunk].to(device)
        generator = torch.Generator(device).manual_seed(mix_seed(query.seed, chunk[0].start, chunk[1].start))
        return walk(method, Paths(y, tuple(memory), weights), generator)

    @torch.no_grad()
    @evaluating(count * draws * (len(method.times) - 1))
    def run(chunk: tuple[slice, slice]) -> int:
        target = samples[chunk].flatten(0, 1)
        out = target if device.type == "cpu" else torch.empty_like(target, device=device)
        resamplings = []
        for slot, paths in zip(slots, states(chunk), strict=True):
            if paths.parents is not None:
                resamplings.append((slot.stop, paths.parents))
            if slot.start < slot.stop:
                out[:, slot] = paths.y.unflatten(1, (-1, dim))[:, : slot.stop - slot.start]
        if result.log_weights is not None and result.parents is not None and paths.log_weights is not None:
            result.log_weights[chunk] = paths.log_weights.cpu()
            origins = _trace_back(out, resamplings).view_as(paths.log_weights) % paths.log_weights.shape[1]
            result.parents[chunk] = chunk[1].start + origins.cpu()
        target.copy_(out)
        return _lost(out)

    # A compiled step spreads its own work over the cores.
    lost, threads = (
        [],
        min(torch.get_num_threads(), MAX_THREADS, len(chunks)) if device.type == "cpu" and not query.compile else 1,
    )
    bar = progress_bar(count * draws, query.progress, desc="Sampling", unit=" paths", unit_scale=True)
    with _workers(threads) as mapped, bar:
        for chunk, missing in zip(chunks, mapped(run, chunks), strict=True):
            lost.append(missing)
            bar.update(samples[chunk].shape[:2].numel())
    if any(lost):
        again = zip(method.times, states(chunks[lost.index(max(lost))]), strict=True)
        when = next((t for t, paths in again if _lost(paths.y)), method.times[-1])
        raise divergence(sum(lost), count * draws, when, "posterior paths")
    return result
