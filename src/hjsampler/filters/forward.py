"""Carries particles through a time series: simulation between measurements, and an update at each."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.filters.loop import run_filter
from hjsampler.filters.updates import FILTERS, Update
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size
from hjsampler.solvers.simulate import Simulator, prior_starts

# The filter has degenerated when a measurement leaves fewer than this share of particles in effect.
MIN_EFFECTIVE_SHARE = 0.005
# A measurement that moves the mean further than this, in predicted standard deviations, is beyond all particles.
MAX_SHIFT = 6.0
OUTLIER_CURE = "Look for an outlier there, or allow for more noise in the measurements or in the process."


class ForwardPass(Simulator):
    """A simulator that also takes in the problem's data.

    Attributes:
        log_evidence: After `run`, the log density of the measurements so far, at each measurement time.
    """

    def __init__(self, problem: Problem, *arguments: Any, **options: Any) -> None:
        super().__init__(problem, *arguments, **options)
        self.log_evidence: dict[float, float] = {}
        self._warned = False

    def update(self, particles: Tensor, t: float) -> Update:
        """Condition on what was measured at `t`, if anything was, by the first of `FILTERS` that can."""
        problem = self.problem
        if t not in problem.measurements:
            return Update(particles, None, 0.0)
        attempts = (method(problem, particles, problem.measurements[t]) for method in FILTERS.values())
        if (update := next(filter(None, attempts), None)) is None:
            raise unexplained(t)
        self.log_evidence[t] = next(reversed(self.log_evidence.values()), 0.0) + update.log_evidence
        if not self._warned and (doubt := _doubt(particles[:, : problem.dim], update)):
            self._warned = True
            warn(f"The particle filter degenerated at t = {t:g}: {doubt}, so the result may be wrong. {OUTLIER_CURE}")
        return update

    def assimilate(self, y: Tensor, t: float) -> Tensor:
        """Equally weighted states after the measurement at `t`."""
        return self.update(y, t).resampled()

    def run(self, y: Tensor, knots: Sequence[Sequence[float]]) -> Iterator[Tensor]:
        """Filter from prior draws `y`. `knots[j]` runs from one edge of the problem to at most the next.

        Yields the states at every knot: after the measurement at a segment's first, before it at its last.
        """
        self.log_evidence = {}
        stops = ((segment, k) for segment in knots for k in range(len(segment)))
        return (found.updated for found in run_filter(_AtKnots(self, y), stops))


class _AtKnots:
    """A forward pass as a `Filter`. A stop is a segment's knots, and the index of one of them."""

    def __init__(self, forward: ForwardPass, starts: Tensor) -> None:
        self.forward, self.starts = forward, starts

    def init(self) -> Tensor:
        return self.starts

    def predict(self, y: Tensor, stop: tuple[Sequence[float], int]) -> Tensor:
        segment, k = stop
        if k == 1:  # one simulation serves a whole segment, since its steps are chosen for all of it
            self._later = islice(self.forward.advance(y, segment), 1, None)
        return next(self._later) if k else y

    def update(self, y: Tensor, stop: tuple[Sequence[float], int]) -> tuple[Tensor, None]:
        """The pass itself keeps the evidence."""
        segment, k = stop
        return y if k else self.forward.assimilate(y, segment[0]), None


def _doubt(before: Tensor, update: Update) -> str | None:
    if update.log_weights is not None:
        size = float(effective_size(update.log_weights))
        return f"{size:.0f} of {len(before):,} particles count" if size < MIN_EFFECTIVE_SHARE * len(before) else None
    after, (low, high) = update.particles[:, : before.shape[1]].mean(0), before.aminmax(dim=0)
    shifts = ((after - before.mean(0)) / before.std(0)).abs().nan_to_num(0.0, 0.0) * ((after < low) | (after > high))
    shift = float(shifts.where(high > low, 0.0).max())
    return (
        f"the measurement lies {shift:.0f} standard deviations from the simulated paths" if shift > MAX_SHIFT else None
    )


def unexplained(t: float, subject: str | None = None) -> InputError:
    """The error for a measurement that every particle rules out."""
    whose = "" if subject is None else f" of subject {subject!r}"
    return InputError(f"No simulated path can explain the measurement{whose} at t = {t:.10g}. {OUTLIER_CURE}")


def filtered(problem: Problem, n: int, t: float, like: Tensor | None = None) -> Tensor:
    """`n` draws of `Y_t` given the measurements up to and at `t`, as `(n, dim)`; float64 unless `like` says."""
    simulator, y = ForwardPass(problem), prior_starts(problem, n, "cpu" if like is None else like.device)
    y = y if like is None else y.to(like)
    for state in simulator.run(y, list(pairwise([*(edge for edge in problem.edges if edge < t), t]))):
        y = state
    return simulator.assimilate(y, t)
