"""A particle filter that follows rare paths, with nothing but the model's own steps and likelihood.

A plain filter of `n` particles never sees a path whose chance is below `1 / n`. This one is a weighted ensemble
(Huber and Kim, 1996). After every few steps it sorts the particles into cells, and resamples so that each occupied
cell gets as many as any other, however little it weighs:

    q_i ~ w_i / W(cell of i),        new weight = w_i / (n q_i)

So a particle that strays is split, its children stray further, and chances of `exp(-40)` come within reach. The
weights keep every mean unbiased, and so the evidence too. The filter is too noisy to be an answer, and serves as a
check on those that fit a mixture or cut off the tails.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.filters.updates import MAX_ZOOMED_DIM, log_likelihoods
from hjsampler.model.measurements import Measurement
from hjsampler.numerics import systematic_parents
from hjsampler.solvers.simulate import Simulator

CELLS = 24  # along each direction. Far fewer let the leading particles be lost among those behind them.
# Resamplings in a whole run, and the fewest and most between two measurements. Each reaches about one unit of log
# probability further, if the drift has no time to undo that.
ROUNDS, MIN_GAP_ROUNDS, MAX_GAP_ROUNDS = 192, 8, 256
# The shares of the particles that follow the weights alone, and the likelihood of the next measurement. The rest
# spread along the coordinates, since the way to a measurement may lead through one that is not measured.
PLAIN_SHARE, LIKELIHOOD_SHARE = 0.2, 0.5


class Arrival(NamedTuple):
    """The particles at one measurement.

    Attributes:
        particles: Shape `(n, dim)`.
        log_weights: Shape `(n,)`, after the measurement. They sum to the evidence of the run's measurements so far.
        best_fit: The highest log likelihood of any particle.
        depth: Minus the log of the chance of getting as far as that particle did.
    """

    particles: Tensor
    log_weights: Tensor
    best_fit: float
    depth: float


def splitting_filter(
    simulator: Simulator, y: Tensor, start: float, times: Sequence[float], depth: float
) -> Iterator[Arrival]:
    """Carry the equally weighted states `y` `(n, dim)` from `start` through the measurements at the rising `times`.

    Args:
        depth: Paths with a chance below `exp(-depth)` are not sought.
    """
    problem, span = simulator.problem, times[-1] - start
    log_weights = y.new_full((len(y),), -math.log(len(y)))
    for first, last in pairwise([start, *times]):
        measurement = problem.measurements[last]
        if first < last:
            rounds = max(math.ceil(ROUNDS * (last - first) / span), MIN_GAP_ROUNDS)
            steps = simulator.grid(y, np.linspace(first, last, rounds + 1).tolist())
            stride = math.ceil((len(steps) - 1) / MAX_GAP_ROUNDS)
            for k in range(0, len(steps) - 1, stride):
                y, log_weights = _split(y, log_weights, _directions(simulator, y, measurement), depth)
                some = steps[k : k + stride + 1]
                (y,) = simulator.walk(y, some, some[-1:])
        fit = log_likelihoods(problem, y, measurement)
        best = fit.argmax()
        reached = float(log_weights.logsumexp(0) - log_weights[best]) - math.log(len(y))
        log_weights = log_weights + fit
        yield Arrival(y, log_weights, float(fit[best]), reached)
        if not log_weights.max() > -math.inf:
            return


def _directions(simulator: Simulator, y: Tensor, measurement: Measurement) -> Tensor:
    """The values `(direction, n)` by which particles are sorted into cells. The first is the distance to the data."""
    fit = log_likelihoods(simulator.problem, y, measurement)
    distance = (fit.max() - fit).sqrt()
    distance = distance.where(distance.isfinite(), distance.nan_to_num(0.0, 0.0).max())
    return torch.cat([distance[None], y.T[:MAX_ZOOMED_DIM]])


def cells_of(values: Tensor, low: Tensor, high: Tensor, count: int) -> Tensor:
    """The index of each of `values` among `count` equal cells from `low` to `high`; -1 or `count` beyond those."""
    place = (values - low) / (high - low).where(high > low, 1.0)
    index = (place * count).floor().clamp(-1, count).long()
    return index.where(values != high, count - 1)


def _split(y: Tensor, log_weights: Tensor, directions: Tensor, depth: float) -> tuple[Tensor, Tensor]:
    """One resampling: the new states and their log weights."""
    weights = log_weights.softmax(0)
    cells = cells_of(directions, *directions.aminmax(dim=1, keepdim=True), CELLS)
    totals = weights.new_zeros(len(cells), CELLS).scatter_add_(1, cells, weights.expand_as(cells))
    shares = weights / (totals.gather(1, cells) + math.exp(-depth))
    shares = shares / shares.sum(1, keepdim=True)
    chances = (
        PLAIN_SHARE * weights + LIKELIHOOD_SHARE * shares[0] + (1 - PLAIN_SHARE - LIKELIHOOD_SHARE) * shares[1:].mean(0)
    )
    parents = systematic_parents(chances, len(y))
    return y[parents], log_weights[parents] - (len(y) * chances[parents]).log()
