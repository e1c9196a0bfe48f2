"""The birth-death chain that has an SDE's drift and noise at each node, its filter, and its backward step.

With the distances `u` and `d` to the next nodes up and down, and `D = eps sigma^2`, its rates are

    up = (D + b d) / (u (u + d)),        down = (D - b u) / (d (u + d))         (Kushner and Dupuis, 2001).

Its law is that of the SDE to second order in the spacing. Transitions are products of matrices with no negative entry,
so they keep their digits far out in the tails, as a rare passage or an outlier needs.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.filters.loop import Filtered, run_filter
from hjsampler.model.problem import Problem
from hjsampler.solvers.backward import BackwardStep, Paths

TICK = 1 / 16  # times are rounded to this share of the shortest mean wait between two jumps
LEAST_CHANCE = 1e-150  # smaller ones become 0, since their products would be subnormal, and so very slow
KEPT_TRANSITIONS = 64  # matrices, which serve all steps of the same length


class MarkovChain:
    """A `Filter` whose stops are times, and whose laws are the chances `(node,)` of the rising `nodes`.

    Attributes:
        edges: Shape `(node + 1,)`: the ends of the cell around each node.
    """

    def __init__(self, problem: Problem, nodes: Tensor) -> None:
        self.problem, self.nodes, gaps = problem, nodes, nodes.diff()
        self.edges = torch.cat([nodes[:1], nodes[:-1] + gaps / 2, nodes[-1:]])
        above, below = torch.cat([gaps, gaps[-1:]]), torch.cat([gaps[:1], gaps])
        drift = problem.sde.drift(nodes[:, None], problem.start)[:, 0]
        self.noise = problem.sde.noise_variances(nodes[:, None], problem.start)[:, 0]
        # Where the drift outruns the noise a rate would be negative. Only more noise keeps the drift right there.
        noise = self.noise.maximum(drift * above).maximum(-drift * below)
        up, down = (noise + drift * below) / above / (above + below), (noise - drift * above) / below / (above + below)
        generator = up[:-1].diag(1) + down[1:].diag(-1)
        self._generator = generator - generator.sum(1).diag()
        self._tick = TICK / float((up + down).max())
        self._powers: list[Tensor] = []
        self._transitions: dict[int, Tensor] = {}
        self._time = problem.start

    @property
    def is_defined(self) -> bool:
        return 0 < self._tick < math.inf

    def factors(self, length: float) -> list[Tensor]:
        """The transitions over 1, 2, 4, ... ticks whose product is that over `length`."""
        ticks = round(length / self._tick)
        while len(self._powers) < ticks.bit_length():
            if self._powers:
                power = self._powers[-1] @ self._powers[-1]
            else:
                power = torch.matrix_exp(self._tick * self._generator)
            # Each squaring would double the rounding error of a row's sum.
            self._powers.append(_flushed(power / power.sum(1, keepdim=True)))
        return [power for bit, power in enumerate(self._powers) if ticks >> bit & 1]

    def transition(self, length: float) -> Tensor:
        """The chances `(from, to)` over a time of this length."""
        ticks = round(length / self._tick)
        if ticks not in self._transitions:
            if len(self._transitions) == KEPT_TRANSITIONS:
                self._transitions.clear()
            factors = self.factors(length) or [torch.eye(len(self.nodes), dtype=torch.float64)]
            self._transitions[ticks] = reduce(lambda a, b: _flushed(a @ b), factors)
        return self._transitions[ticks]

    def init(self) -> Tensor:
        prior, self._time = self.problem.prior, self.problem.start
        if prior.has_density:
            return _flushed((prior.log_prob(self.nodes[:, None]) + self.edges.diff().log()).softmax(0))
        return ((self.nodes - prior.moments[0]).abs().argmin() == torch.arange(len(self.nodes))).double()

    def predict(self, law: Tensor, stop: float) -> Tensor:
        for factor in self.factors(stop - self._time):
            law = _flushed(law @ factor)
        self._time = stop
        return law

    def update(self, law: Tensor, stop: float) -> tuple[Tensor, float | None]:
        if stop not in self.problem.measurements:
            return law, None
        joint = law.log() + self.problem.measurements[stop].log_likelihood(self.nodes[:, None])
        return _flushed(joint.softmax(0)), float(joint.logsumexp(0))

    def smoothed(self, results: Sequence[Filtered[Tensor, float]]) -> Tensor:
        """The chances `(stop, node)` given all measurements, from what the filter found."""
        laws = [results[-1].updated]
        for later, earlier in pairwise(reversed(results)):
            ratio = (laws[-1] / later.predicted).nan_to_num(0.0, 0.0)
            for factor in self.factors(later.stop - earlier.stop):
                ratio = _flushed(factor @ ratio)
            laws.append(_flushed(earlier.updated * ratio))
        return torch.stack(laws[::-1])


def _flushed(chances: Tensor) -> Tensor:
    return chances.masked_fill_(chances < LEAST_CHANCE, 0.0)


class ChainStep(BackwardStep[int]):
    """Draws the node at each of `times` given the next, with the chance `filter(node) transition(node, next)`.

    A path remembers its node, and its place within that node's cell.
    """

    noise_dim = 0

    def __init__(self, chain: MarkovChain, times: Sequence[float]) -> None:
        self.chain, self.results = chain, list(run_filter(chain, times))
        self.times, self.intervals = times[::-1], reversed(range(len(times) - 1))

    def _at(self, nodes: Tensor, places: Tensor) -> Paths:
        edges = self.chain.edges
        return Paths(edges[nodes].lerp(edges[nodes + 1], places)[:, None], (nodes, places))

    def init(self, paths: Paths) -> Paths:
        nodes = _drawn(self.results[-1].updated[None], torch.zeros(len(paths.y), dtype=torch.long))
        return self._at(nodes, torch.rand(len(nodes), dtype=torch.float64))

    def step(self, paths: Paths, interval: int, normal: Tensor, generator: torch.Generator | None) -> Paths:
        (nodes, places), (earlier, later) = paths.memory, self.results[interval : interval + 2]
        chain, length = self.chain, later.stop - earlier.stop
        nodes = _drawn(chain.transition(length).T * earlier.updated, nodes)
        # A path takes a new place only once the noise has had the time to carry it across its cell.
        is_kept = torch.rand_like(places) < torch.exp(-length * chain.noise / chain.edges.diff().square())[nodes]
        return self._at(nodes, places.where(is_kept, torch.rand_like(places)))


def _drawn(weights: Tensor, rows: Tensor) -> Tensor:
    """A column of `weights` `(row, column)` for each of `rows`, by one search through all rows laid end to end."""
    cumulative = weights.cumsum(1)
    cumulative = (cumulative / cumulative[:, -1:]).nan_to_num(1.0) + torch.arange(len(weights))[:, None]
    found = torch.searchsorted(cumulative.flatten(), rows + torch.rand(len(rows), dtype=torch.float64), right=True)
    return (found - rows * weights.shape[1]).clamp(max=weights.shape[1] - 1)
