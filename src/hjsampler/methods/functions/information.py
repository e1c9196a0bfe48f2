"""The gradient and the Fisher information of the evidence, in the parameters and in all weights of the networks.

The information is a sum of outer products of the gradients of the filter's `scores`. Pieces are independent, so one
backward pass gives such a gradient for each piece at once. It is taken in the value of each call of a network, and a
product with the network's features then gives that in its weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.fitting.unknowns import Unknowns
from hjsampler.formulas.networks import Call, Network
from hjsampler.methods.functions.pieces import Pass, Pieces

# Where there are more scores, some are added with random signs, which keeps the mean of the outer products. With this
# many, and up to 100 directions that the data decide, a posterior sd errs by under 5%.
PRODUCTS, MIN_PER_PIECE = 1600, 8
CALLS_AT_ONCE = 32  # whose features are held together


class Quadratic(NamedTuple):
    """`gradient` `(size,)` and `information` `(size, size)`, for the parameters and then each network's weights."""

    gradient: Tensor
    information: Tensor
    passes: list[Pass]


def quadratic(pieces: Pieces, networks: Sequence[Network], unknowns: Unknowns, u: Tensor, counted: Tensor) -> Quadratic:
    """At the unconstrained parameters `u` and the networks' own weights, for the rows in the mask `counted`."""
    size = len(u) + sum(len(network.weights) for network in networks)
    gradient, information, passes = u.new_zeros(size), u.new_zeros(size, size), []
    for some in pieces.evidence.batches:
        own, tapes = u.repeat(len(some), 1).requires_grad_(), [list[Call]() for _ in networks]
        try:
            for network, tape in zip(networks, tapes, strict=True):
                network.tape = tape
            with torch.enable_grad():
                found = pieces.filtered(some, unknowns.parameters(own))
                outputs = _outputs(found, counted[some], max(PRODUCTS // len(counted), MIN_PER_PIECE))
        finally:
            for network in networks:
                network.tape = None
        slopes = iter(_gradients(outputs, [own, *(call.handle for tape in tapes for call in tape)]))
        parts = [next(slopes).transpose(0, 1)]
        for network, tape in zip(networks, tapes, strict=True):
            parts.append(_in_weights(network, tape, [next(slopes) for _ in tape], parts[0]))
        rows = torch.cat(parts, 2)
        gradient += rows[:, 0].sum(0)
        information += rows[:, 1:].flatten(0, 1).T @ rows[:, 1:].flatten(0, 1)
        laws = [law._replace(mean=law.mean.detach(), covariance=law.covariance.detach()) for law in found.laws]
        found.method.scores.clear()
        passes.append(found._replace(evidence=found.evidence.detach(), laws=laws))
    return Quadratic(gradient, information, passes)


def _outputs(found: Pass, counted: Tensor, most: int) -> Tensor:
    """The evidence, and then at most `most` signed sums of scores. Each is summed over the pieces."""
    each = [x.cpu().where(counted[:, stop - 1, None], 0.0) for stop, x in found.method.scores.items()]
    scores = torch.cat([found.evidence[:, :0], *each], 1)
    signs = 2 * torch.randint(2, scores.shape, generator=torch.Generator().manual_seed(0)) - 1
    folded = (signs * scores).sum(0)
    if len(folded) > most:
        folded = torch.nn.functional.pad(folded, (0, -len(folded) % most)).view(-1, most).sum(0)
    return torch.cat([found.evidence[counted].sum()[None], folded])


def _gradients(outputs: Tensor, leaves: list[Tensor]) -> Sequence[Tensor]:
    """Of each output in each leaf, `(output, *leaf.shape)`."""

    def backward(weights: Tensor) -> Sequence[Tensor]:
        return torch.autograd.grad(outputs, leaves, weights, materialize_grads=True)

    if not outputs.requires_grad:
        return [leaf.new_zeros(len(outputs), *leaf.shape) for leaf in leaves]
    return torch.vmap(backward)(torch.eye(len(outputs), dtype=outputs.dtype))


def _in_weights(network: Network, tape: list[Call], slopes: list[Tensor], like: Tensor) -> Tensor:
    """Shape `(piece, output, weight)`, from the `slopes` `(output, piece, point)` in the value of each call."""
    total = like.new_zeros(*like.shape[:2], len(network.weights))
    for first in range(0, len(tape), CALLS_AT_ONCE):
        some = slice(first, first + CALLS_AT_ONCE)
        features = network.features(torch.cat([call.arguments for call in tape[some]], 1))
        total += (torch.cat(slopes[some], 2).transpose(0, 1) @ features).cpu()
    return total
