"""Carries particles through a time series: simulation between measurements, and an update at each."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor

from hjsampler.errors import warn
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, resample
from hjsampler.solvers.simulate import Simulator, prior_starts

# The filter has degenerated when a measurement leaves fewer than this share of particles in effect.
MIN_EFFECTIVE_SHARE = 0.005


class ForwardPass(Simulator):
    """A simulator that also takes in the problem's data.

    Attributes:
        log_evidence: After `run`, the log density of the measurements so far, at each measurement time.
    """

    def __init__(self, problem: Problem, *arguments: Any, **options: Any) -> None:
        super().__init__(problem, *arguments, **options)
        self.log_evidence: dict[float, float] = {}
        self._warned = False

    def assimilate(self, y: Tensor, t: float) -> Tensor:
        """Resample `y` by the likelihood of what was measured at `t`, if anything was."""
        if t not in self.problem.measurements:
            return y
        log_weights = self.problem.measurements[t].log_likelihood(y)
        so_far = next(reversed(self.log_evidence.values()), 0.0)
        self.log_evidence[t] = so_far + float(log_weights.logsumexp(0)) - math.log(len(y))
        size = float(effective_size(log_weights))
        if size < MIN_EFFECTIVE_SHARE * len(y) and not self._warned:
            self._warned = True
            warn(
                f"The particle filter degenerated at t = {t:g}: {size:.0f} of {len(y):,} particles count, so the "
                "result may be wrong. Look for an outlier there, raise noise_std or eps, or use score=riccati or grid."
            )
        return y[resample(log_weights, len(y))]

    def run(self, y: Tensor, knots: Sequence[Sequence[float]]) -> Iterator[Tensor]:
        """Filter from prior draws `y`. `knots[j]` runs from one edge of the problem to at most the next.

        Yields the states at every knot: after the measurement at a segment's first, before it at its last.
        """
        self.log_evidence = {}
        for segment in knots:
            for state in self.advance(self.assimilate(y, segment[0]), segment):
                yield state
            y = state


def filtered(problem: Problem, n: int, t: float) -> Tensor:
    """`n` draws of `Y_t` given the measurements up to and at `t`, as `(n, dim)`."""
    simulator, y = ForwardPass(problem), prior_starts(problem, n)
    for state in simulator.run(y, list(pairwise([*(edge for edge in problem.edges if edge < t), t]))):
        y = state
    return simulator.assimilate(y, t)
