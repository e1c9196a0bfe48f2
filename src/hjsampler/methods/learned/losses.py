"""Estimates of one quantity: the squared error of the whitened score, up to a constant.

With features `v`, their covariance `M` and the network's output `n`, that quantity is

    E[ n^T M n - 2 n.v + 2 trace(M grad n) ]

The losses differ only in how they estimate the trace.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.nn.base import Network


class Batch(NamedTuple):
    """Points `(times, batch, size)`, in groups that share a time.

    Attributes:
        metric: `M`, `(times, size, size)`, or None for the identity.
        baseline: What the whitening contributes: `points`, or zero with no whitening.
        probes: For the sliced loss, random signs `(times, k, batch, size)`.
        kernel_score: For the denoising and transition losses, `M` times the score of the Gaussian kernel that each
            point was drawn from. For the target loss, a less noisy quantity with the same mean at each point.
        weight: Of each point in the loss, `(times, batch)`.
    """

    points: Tensor
    context: Tensor
    metric: Tensor | None
    baseline: Tensor
    probes: Tensor
    kernel_score: Tensor
    weight: Tensor


def _times_metric(x: Tensor, batch: Batch) -> Tensor:
    """For `x` `(times, ..., size)`."""
    return x if batch.metric is None else (x.flatten(1, -2) @ batch.metric).view_as(x)


def _total(output: Tensor, trace: Tensor, batch: Batch) -> Tensor:
    with torch.autocast(output.device.type, enabled=False) if output.dtype != torch.float32 else nullcontext():
        fit = ((_times_metric(output.float(), batch) - 2 * batch.baseline) * output).sum(-1)
    return (batch.weight * (fit + 2 * trace)).mean()


def implicit(network: Network, batch: Batch) -> Tensor:
    """The exact trace, at the cost of one derivative for each feature (Hyvarinen, 2005)."""
    assert batch.metric is not None
    times, _, size = batch.points.shape
    axes = torch.eye(size, device=batch.points.device)[:, None, None].expand(-1, times, -1, -1)
    output, slopes = network(batch.points, batch.context, axes.unbind())
    return _total(output, (torch.stack(slopes, 1) * batch.metric[:, :, None]).sum((1, 3)), batch)


def sliced(network: Network, batch: Batch) -> Tensor:
    """Hutchinson's estimate, `trace(A) = E[p^T A p]`, averaged over the probes `p` (Song and others, 2019)."""
    output, slopes = network(batch.points, batch.context, batch.probes.unbind(1))
    return _total(output, (torch.stack(slopes, 1) * _times_metric(batch.probes, batch)).sum(-1).mean(1), batch)


def kernel(network: Network, batch: Batch) -> Tensor:
    """Integration by parts, `E[trace(M grad n)] = -E[n . kernel_score]`, which needs no derivative (Vincent, 2011)."""
    output, _ = network(batch.points, batch.context)
    return _total(output, -(output * batch.kernel_score).sum(-1), batch)


# The denoising loss uses the kernel from the start, and the transition loss that of one short step.
LOSSES: dict[str, Callable[[Network, Batch], Tensor]] = {
    "implicit": implicit,
    "sliced": sliced,
    "denoising": kernel,
    "transition": kernel,
    "target": kernel,
}
