"""The loss of a field's network. It has four proper scores, each a mean over the sites:

- the log-likelihood of the true state under the filter's mean and sd, and under the smoother's;
- that of single backward steps of the true path;
- the CRPS of two paths that go back through the whole window (Gneiting and Raftery, 2007). Single steps see only true
  states, and would not learn to bring a stray site back.

Truths are `(knot, series, site)`. Random numbers come from torch's global generator.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from hjsampler.methods.amortized.fields.filtering import Filtered, with_bounded_gradient
from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.methods.amortized.fields.smoothing import Smoothed, smoothed
from hjsampler.methods.amortized.fields.steps import Carried, carried_back, step_controls, step_law
from hjsampler.nn.field import FieldNetwork
from hjsampler.nn.lattice import diamond

STEP_EVERY = 2  # knots between those that teach a single step
FAR = 5.0  # sds, beyond which a miss of the filter costs only in proportion, so that a rare one does not rule a step
STEP_WEIGHT = 0.5  # of the likelihood of single steps, against the other scores
PATH_WEIGHT = 2.0  # A CRPS in these units changes far less with a wrong spread than a log-likelihood does.

Moments = TypeVar("Moments", Filtered, Smoothed)


class Step(NamedTuple):
    """The smoother at the knot at which a backward step arrives, and what the network sets for that step."""

    anchor: Smoothed
    controls: Tensor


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


def _step_loss(
    network: FieldNetwork, model: FieldModel, steps: dict[int, Step], times: list[float], truths: Tensor
) -> Tensor:
    knots = list(steps)[int(torch.randint(min(STEP_EVERY, len(steps)), ())) :: STEP_EVERY]
    back = Carried(*_joined(carried_back(model, truths[k + 1], times[k], times[k + 1]) for k in knots))
    anchor, controls = Smoothed(*_joined(steps[k].anchor for k in knots)), torch.cat([steps[k].controls for k in knots])
    law = step_law(network, model, anchor, controls, back)
    return (law.loss(torch.cat([truths[k] for k in knots])) - back.added.log() / 2).mean()


def _crps(draws: Tensor, truths: Tensor) -> Tensor:
    """From two `draws` `(knot, 2, series, site)`, in units of their usual miss at each knot of each series."""
    misses = (draws - truths[:, None]).abs().mean((1, 3))
    return ((misses - (draws[:, 0] - draws[:, 1]).abs().mean(2) / 2) / misses.detach()).mean()


def _path_loss(
    network: FieldNetwork, model: FieldModel, steps: dict[int, Step], times: list[float], truths: Tensor
) -> Tensor:
    """Of the sites, and of the differences between neighbours."""
    knots, y, draws = sorted(steps, reverse=True), truths[-1].repeat(2, 1), []
    for k in knots:
        anchor, controls = Smoothed(*_joined([steps[k].anchor] * 2)), steps[k].controls.repeat(2, 1, 1)
        back = carried_back(model, with_bounded_gradient(y, anchor.sd), times[k], times[k + 1])
        y = step_law(network, model, anchor, controls, back).draw(torch.randn_like(y))
        draws.append(y.unflatten(0, (2, -1)))

    def roughness(x: Tensor) -> Tensor:
        neighbours = diamond(len(model.lattice.shape), 1, centre=False)
        return x - model.lattice.near(x.flatten(0, -2), neighbours).mean(1).view_as(x)

    paths, truths = torch.stack(draws), torch.stack([truths[k] for k in knots])
    return _crps(paths, truths) + _crps(roughness(paths), roughness(truths))


def series_loss(
    network: FieldNetwork, model: FieldModel, states: list[Filtered], times: list[float], truths: Tensor
) -> Tensor:
    """The loss of the filter's `states` at the knots `times`, and of the paths that follow from them."""
    of_filter, states = _moment_loss(model, states, truths), list(map(_with_fixed_moments, states))
    smooth = list(smoothed(network, model, states, times))[::-1]
    of_smoother = _moment_loss(model, smooth, truths[:-1])
    anchors = {k: _with_fixed_moments(anchor) for k, anchor in enumerate(smooth) if times[k] < times[k + 1]}
    controls = step_controls(network, model, Smoothed(*_joined(anchors.values()))).chunk(len(anchors))
    steps = dict(zip(anchors, map(Step, anchors.values(), controls), strict=True))
    of_steps = _step_loss(network, model, steps, times, truths)
    of_paths = _path_loss(network, model, steps, times, truths)
    return (of_filter + of_smoother + STEP_WEIGHT * of_steps + PATH_WEIGHT * of_paths).float()
