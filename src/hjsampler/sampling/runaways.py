"""Notices posterior paths that ran far from all that a network was trained on, and yet stayed finite.

A drift that pulls inward faster than linearly explodes when it is reversed, unless the score cancels it.
In the far tails a network does not.
"""

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.sampling.query import Query
from hjsampler.solvers.step_control import divergence

# Distances from the middle of the training paths, in units of the farthest of those or of the observations.
FAR, DIVERGED = 2, 1000


def check_strays(extent: tuple[Tensor, Tensor], samples: Tensor, query: Query) -> None:
    """`extent` holds two corners of a box around the training paths; `samples` is `(observation, draw, time, dim)`."""
    low, high = extent
    middle = (low + high) / 2
    radius = torch.maximum(high - middle, (query.y_obs - middle).abs().nan_to_num(0.0).amax(0))
    paths = samples.flatten(0, 1)
    parts = paths.split(max(1, 2**17 // paths[0].numel()))
    distances = ((part - middle).div_(radius).abs_().amax(2) for part in parts)
    far = torch.cat([each[each.amax(1) > FAR] for each in distances])
    if (lost := far > DIVERGED).any():
        when = query.times[int(lost.any(0).nonzero().max())]
        raise divergence(int(lost.any(1).sum()), len(paths), when, "posterior paths")
    if len(far):
        warn(
            f"{len(far):,} of {len(paths):,} posterior paths strayed up to {float(far.max()):.3g} times as far as any "
            "training path, where the network is only guessing. None were dropped, so they may spoil means and "
            "standard deviations. Train longer."
        )
