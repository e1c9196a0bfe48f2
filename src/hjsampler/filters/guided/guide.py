"""Finds the guide of each model: a Gaussian filter forward and Riccati's recursion backward, in turn.

Each forward pass follows the latest guide, so the model is made linear about its path given all the data. That finds
the nearest optimum. To reach a far one, such as a rare change of wells, the first passes may be *hot*: the noise has a
larger variance, which `COOLING` divides from pass to pass.
"""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.guided.gaussian import GaussianFilter, Leg, factor_of
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.guided.starts import Gaussian
from hjsampler.filters.guided.twist import Steering, Twist
from hjsampler.filters.loop import run_filter
from hjsampler.solvers.batch import Models

COOLING = 1.5  # slow enough for the path to follow its optimum
# Passes end once the sites shift the means by a tenth of an sd, as a root mean square over the rows.
SETTLED = 0.01


class Guide(NamedTuple):
    """For each stop: the legs that lead to it, the steering of each, and the twist just after its measurement."""

    scales: Scales
    legs: dict[int, list[Leg]]
    steerings: dict[int, list[Steering]]
    twists: dict[int, Twist]

    @property
    def start(self) -> Twist:
        return self.twists[0]


def find_guide(models: Models, stops: range, guidance: Guidance) -> Guide:
    """A model for which the search fails gets a guide that changes nothing."""
    (scales, most, coolings, _), rounds = guidance, (models.rows[:, : len(stops)] >= 0).sum(1).to(models.like)
    method = GaussianFilter(models, scales, COOLING**coolings)
    prior = method.start
    for passes in range(coolings + most):
        last = deque(run_filter(method, stops), 1)[0].updated
        method.steerings, twists = _backward(method, Twist.flat(last.mean), stops, COOLING ** max(coolings - passes, 0))
        if passes > coolings and not (method.change > SETTLED * rounds).any():
            break
        method.start = _twisted(prior, twists[0])
    is_found = torch.cat(twists[0], 1).isfinite().flatten(1).all(1)[:, None, None]
    if is_found.all():
        return Guide(scales, method.legs, method.steerings, twists)
    return Guide(
        scales,
        method.legs,
        {stop: [_idle_unless(is_found, each) for each in steerings] for stop, steerings in method.steerings.items()},
        {stop: Twist(*(part.where(is_found, 0.0) for part in twist)) for stop, twist in twists.items()},
    )


def _backward(
    method: GaussianFilter, twist: Twist, stops: range, heat: float
) -> tuple[dict[int, list[Steering]], dict[int, Twist]]:
    steerings: dict[int, list[Steering]] = {}
    twists = {}
    for stop in reversed(stops):
        twists[stop], steerings[stop] = twist, []
        if row := method.models.measured(stop):
            part = Twist(*(each[row.which] for each in twist))
            for site in method.sites[stop].values():
                part = site.added_to(part)
            if isinstance(row.which, Tensor):
                part = Twist(*(whole.index_put((row.which,), new) for whole, new in zip(twist, part, strict=True)))
            twist = part
        for number, move in reversed(list(enumerate(method.moves.get(stop, [])))):
            twist, steering = twist.before(move, heat)
            if method.steerings:  # A later pass may press against a wall, which hides the noise.
                steering = steering._replace(reach=method.steerings[stop][number].reach)
            steerings[stop].insert(0, steering)
    return steerings, twists


def _twisted(law: Gaussian, twist: Twist) -> Gaussian:
    factor = factor_of(law)
    steering = twist.recentred(law.mean).integrated(factor)[1]
    noise = steering.root @ factor
    return Gaussian(law.mean + steering.shift @ factor, noise.mT @ noise)


def _idle_unless(is_found: Tensor, steering: Steering) -> Steering:
    *linear, root = steering
    eye = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    centre, shift, feedback, reach = (part.where(is_found, 0.0) for part in linear)
    return Steering(centre, shift, feedback, reach, root.where(is_found, eye))
