"""Training points for the places where paths seldom go, such as the ridge between two wells.

The score on that ridge decides each well's share of a posterior, and among plain paths a few dozen are there. Their
noise, and not the network, would then set the error. So paths are split where their density `p` is low, and merged
where it is high, until they lie with about the density `sqrt(p)`. Weights keep every mean as it was (Huber and Kim,
1996):

    q_i ~ w_i / sqrt(p(y_i)),        new weight = w_i / q_i
"""

import torch
from torch import Tensor
from torch.nn import functional

from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.learned.sources import PoolSource
from hjsampler.methods.learned.stratification import ordering
from hjsampler.methods.learned.whitening import DenseWhitening
from hjsampler.model.priors import Prior

MAX_DIM = 2  # with three coordinates the weights cost more accuracy in usual places than rare ones gain
# How many times as dense as plain paths the split ones may lie. Without the upper limit they would follow a heavy tail
# for ever, and reach drifts that are too stiff for the steps.
MIN_BOOST, MAX_BOOST = 0.3, 32.0
# The density is that of a blurred histogram. By the dimension: its bins along an axis, and how many the blur spans.
HISTOGRAMS = {1: (512, 9), 2: (80, 3)}
RANGE = 5.0  # of the histogram on each side, in sds of the split paths. The outermost bins take all that lies beyond.
# Paths are split anew once the chances `q` have fallen to this effective share, by the dimension. In a plane
# that must be more than the histogram's noise does. Else, where the process has too little noise to part the
# copies of a path, all would become copies of a few. On a line a merged path is only replaced by its neighbour.
SPLIT_BELOW = {1: 0.99, 2: 0.85}
STEPS_PER_LOOK = 2  # at that share, which costs about as much as a step
CELLS = 256  # that a node's points are sorted into: as many as a batch takes of them
SORTED_POINTS = 2**22  # of all nodes together, which keeps sorting to a fraction of the training's time
THINNING = 2  # a node keeps one of this many points, so that few are picked twice


def _boosts(points: Tensor, weights: Tensor) -> Tensor:
    """`1 / sqrt(p)` over its mean and within its limits, at `points` `(n, size)` whose `weights` have the mean 1."""
    size = points.shape[1]
    bins, blur = HISTOGRAMS[size]
    index = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for values in points.unbind(1):
        standard = ((values - values.mean()) / values.std()).nan_to_num(0.0)
        index = bins * index + (bins / 2 * (1 + standard / RANGE)).clamp(0, bins - 1).long()
    masses = weights.new_zeros(bins**size).scatter_add_(0, index, weights).view((bins,) * size)
    for _ in range(size):  # each round blurs the last axis, and makes it the first
        masses = functional.pad(masses, (blur // 2, blur // 2)).unfold(-1, blur, 1).sum(-1).movedim(-1, 0)
    boosts = masses.flatten().rsqrt()[index]
    return (boosts / (boosts * weights).mean()).clamp(MIN_BOOST, MAX_BOOST)


def _evenly(n: int, like: Tensor, *rows: int) -> Tensor:
    """Shape `(*rows, n)`: evenly spaced numbers in `[0, 1)`, with one random offset for each row."""
    offsets = torch.rand(*rows, 1, dtype=like.dtype, device=like.device)
    return (torch.arange(n, device=like.device) + offsets) / n


def _split(weights: Tensor, boosts: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The rising indices of `n` points that are picked by `weights * boosts`, and their new weights."""
    running = (weights * boosts).cumsum(0)
    picked = torch.searchsorted(running, _evenly(n, running) * running[-1]).clamp(max=len(weights) - 1)
    return picked, running[-1] / len(weights) / boosts[picked]


class Splitter:
    """Arranges the states of a `Simulator` before each step, and now and then splits them.

    Attributes:
        weights: Of the states that it last returned, with a mean of about 1; None while they are equal.
    """

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.weights: Tensor | None = None
        self._steps = 0

    def __call__(self, y: Tensor) -> Tensor:
        order = ordering(y, len(y))
        weights = y.new_ones(len(y)) if self.weights is None else self.weights[order]
        if self._steps % STEPS_PER_LOOK == 0:
            boosts = _boosts(y[order], weights)
            chances = weights * boosts
            is_uneven = chances.mean().square() < SPLIT_BELOW[y.shape[1]] * chances.square().mean()
            picked, new_weights = _split(weights, boosts, len(y))
            order, weights = order[picked].where(is_uneven, order), new_weights.where(is_uneven, weights)
        self.weights, self._steps = weights, self._steps + 1
        return y[order]


class SplitSource(PoolSource):
    """A pool of split paths. Each node keeps its points in order, so that evenly spaced ones stand for all."""

    def __init__(self, whitening: DenseWhitening, loss: str, settings: TrainerSettings, like: Tensor) -> None:
        self.splitters = {eps: Splitter() for eps in whitening.levels}
        if whitening.problem.dim == 1:  # there they still have ten times less noise than all the plain ones
            self.most_paths //= 2
        super().__init__(whitening, loss, settings, like)

    def _arranger(self, eps: float) -> Splitter:
        return self.splitters[eps]

    def _simulate(self, prior: Prior, paths: int) -> None:
        count = min(paths, max(SORTED_POINTS // len(self.nodes) // CELLS, THINNING) * CELLS)
        shape = len(self.nodes), count // THINNING, self.whitening.size + 1  # the last column holds the weights
        self.pool = torch.empty(shape, dtype=torch.float32, device=self.like.device)
        for splitter in self.splitters.values():
            splitter.restart()
        for k, (node, _, y) in enumerate(self._states(prior, paths)):
            frame, weights = self.frames[node], self.splitters[node[2]].weights
            weights = y.new_ones(paths) if weights is None else weights
            if count < paths:
                some = (paths * _evenly(count, weights)).long().clamp(max=paths - 1)
                y, weights = y[some], weights[some]
            points = (frame.features @ (y - frame.mean).T).T
            order = ordering(points, CELLS)
            picked, self.pool[k, :, -1] = _split(weights[order], _boosts(points, weights)[order], shape[1])
            self.pool[k, :, :-1] = points[order[picked]]

    def stratified(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor]:
        kept = self.pool.shape[1]
        picked = self.pool[nodes[:, None], (kept * _evenly(n, self.pool, len(nodes))).long().clamp(max=kept - 1)]
        return picked[:, :, :-1], picked[:, :, -1]
