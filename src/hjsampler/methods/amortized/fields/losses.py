"""The loss of a field's network. It has four proper scores, each a mean over the sites:

- the log-likelihood of the true state under the filter's mean and sd, and under the smoother's;
- that of the true state's sites, given a random set of the others, which teaches the last state;
- that of single backward steps of the true path.

Truths are `(knot, series, site)`. Random numbers come from torch's global generator.
"""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from hjsampler.methods.amortized.fields.filtering import Filtered
from hjsampler.methods.amortized.fields.last_state import site_mixtures
from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.methods.amortized.fields.smoothing import Smoothed, smoothed
from hjsampler.methods.amortized.fields.steps import Carried, carried_back, step_law
from hjsampler.nn.field import FieldNetwork

STATE_EVERY, STEP_EVERY = 4, 2  # knots between those that teach the last state, and a single step
FAR = 5.0  # sds, beyond which a miss of the filter costs only in proportion, so that a rare one does not rule a step
STEP_WEIGHT = 0.5  # of the likelihoods of the last state and of single steps, against the other scores

Moments = TypeVar("Moments", Filtered, Smoothed)


def _joined(rows: Iterable[Iterable[Tensor]]) -> list[Tensor]:
    """Tuples of tensors, joined part by part into one batch."""
    return [torch.cat(parts) for parts in zip(*rows, strict=True)]


def _with_fixed_moments(state: Moments) -> Moments:
    """Chaos makes the gradients of later stages noisy, so they reach an earlier one through its channels alone."""
    return state._replace(mean=state.mean.detach(), sd=state.sd.detach())


def _moment_loss(model: FieldModel, states: Sequence[Filtered | Smoothed], truths: Tensor) -> Tensor:
    mean, sd = _joined((state.mean, state.sd) for state in states)
    z = (truths.flatten(0, 1) - mean) / sd
    return functional.huber_loss(z, torch.zeros_like(z), delta=FAR) + (sd / model.design.unit).log().mean()


def _state_loss(network: FieldNetwork, model: FieldModel, states: list[Filtered], truths: Tensor) -> Tensor:
    first = int(torch.randint(min(STATE_EVERY, len(states)), ()))
    knots = slice(first, None, STATE_EVERY)
    z = torch.cat([(y - state.mean) / state.sd for y, state in zip(truths[knots], states[knots], strict=True)])
    memory = torch.cat([state.memory for state in states[knots] if state.memory is not None])
    known = torch.rand_like(z) < torch.rand_like(z[:, :1])
    losses = site_mixtures(network, model.lattice, memory, z, known).loss(z)
    # Each round of a draw counts alike, however few sites are left in it.
    return ((losses * ~known).sum(1) / (~known).sum(1).clamp(min=1)).mean()


def _step_loss(
    network: FieldNetwork, model: FieldModel, anchors: dict[int, Smoothed], times: list[float], truths: Tensor
) -> Tensor:
    knots = list(anchors)[int(torch.randint(min(STEP_EVERY, len(anchors)), ())) :: STEP_EVERY]
    back = Carried(*_joined(carried_back(model, truths[k + 1], times[k], times[k + 1]) for k in knots))
    law = step_law(network, model, Smoothed(*_joined(anchors[k] for k in knots)), back)
    return (law.loss(torch.cat([truths[k] for k in knots])) - back.added.log() / 2).mean()


def series_loss(
    network: FieldNetwork, model: FieldModel, states: list[Filtered], times: list[float], truths: Tensor
) -> Tensor:
    """The loss of the filter's `states` at the knots `times`, and of the paths that follow from them."""
    of_filter, states = _moment_loss(model, states, truths), list(map(_with_fixed_moments, states))
    smooth = list(smoothed(network, model, states, times))[::-1]
    of_smoother = _moment_loss(model, smooth, truths[:-1])
    anchors = {k: _with_fixed_moments(anchor) for k, anchor in enumerate(smooth) if times[k] < times[k + 1]}
    of_state, of_steps = _state_loss(network, model, states, truths), _step_loss(network, model, anchors, times, truths)
    return (of_filter + of_smoother + STEP_WEIGHT * (of_state + of_steps)).float()
