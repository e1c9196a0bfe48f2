"""Control of the error of an ODE's steps, for many paths at once, each with steps of its own.

A step is accepted if it differs from an embedded one of lower order `q` by less than the tolerance. The next is

    h' = 0.9 h (tolerance / difference)^(1 / (q + 1))          (Hairer, Norsett and Wanner, 1993, section II.4).

A switch on the state, or the arrival at a bound, is located by the same control.
"""

import math
import os
from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.context import Coefficient
from hjsampler.model.problem import Problem
from hjsampler.solvers.kernel import Kernel
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.segment import Segment

SAFETY, LEAST_GROWTH, MOST_GROWTH = 0.9, 0.2, 5.0  # of the next step
HUGE_ERROR = 1e9  # stands for one that is not a number
LEAST_SHARE = 1e-14  # of the time since an interval began: a shorter step would be lost in rounding
# A path's notes are the peaks of its coordinates, and then these two.
NEXT_STEP, IS_STIFF = -2, -1
# Paths that are stepped together in C: two of the widest vectors, so that one need not wait for the other. Beyond so
# many coordinates their stages would leave the cache, so an explicit scheme takes one path at a time.
LANES, MAX_SHARED_DIM = 16, 128

_KERNELS: WeakKeyDictionary[Problem, dict[Any, Any]] = WeakKeyDictionary()


class Control(NamedTuple):
    """The error control. The kernels read these in this order, and times are shares of the problem's span.

    Attributes:
        tolerance: Relative to each coordinate's own size, so that neither units nor other coordinates matter.
        negligible: A coordinate that has fallen below this share of its own peak is judged by that size.
        shift: One that is still that small against the largest may also err by what it gains in `tolerance` times
            this time. Else a chain that fills from 0, like a high power of time, would ask for very short steps.
        rounding: One whose peak is below this share of the largest may hold only rounding errors. It is left out
            before its path is given up.
        longest: A longer step could pass over a feature in time.
        lasting: Shorter steps than this, over the whole span, would take minutes for each batch.
        spare, shortest: A fast transient may take this many more steps in each interval, as short as this.
        gross: A shortest step that errs by this share of a peak loses its path, unless spare steps are left.
        excused: How many such steps a path may take even then, as at a kink or when a coordinate leaves 0.
        costly, patience: An explicit scheme hands a path over after `patience` steps that are shorter than `costly`
            and yet longer than its fastest time scale. They are short for the sake of stability, not of accuracy.
    """

    tolerance: float = 1e-6
    negligible: float = 1e-6
    shift: float = 1e-2
    rounding: float = 1e-13
    longest: float = 1 / 16
    lasting: float = 1 / 50_000
    spare: float = 1000
    shortest: float = 1e-14
    gross: float = 1e-3
    excused: float = 100
    costly: float = 1 / 400
    patience: float = 8

    def refined(self, precision: int, span: float) -> "Control":
        """At a level of `precision`, and with times in the problem's units."""
        times = {name: getattr(self, name) * span for name in ("shift", "longest", "lasting", "shortest", "costly")}
        times |= {"longest": times["longest"] / 4**precision, "lasting": times["lasting"] / 3**precision}
        return self._replace(
            tolerance=self.tolerance / 100**precision,
            negligible=self.negligible / 1e10**precision,
            spare=self.spare * 10**precision,
            **times,
        )


class Trial(NamedTuple):
    """One step that is not yet accepted.

    Attributes:
        y, slopes: At its end.
        errors: The size of the estimated error in each coordinate.
        stiffness: Shape `(path, 1)`: about the step times the fastest rate.
    """

    y: Tensor
    slopes: Tensor
    errors: Tensor
    stiffness: Tensor


class AdaptiveScheme(Transition):
    """For an ODE. A state rests at a bound for as long as its drift points outward.

    Attributes:
        is_implicit: If so, it notes whether it was needed. If not, it takes no step beyond its tolerance: it gives up
            on a stiff or a failing path early, and notes that.
        notes: Shape `(path, dim + 2)`: what it remembers of the paths in hand, which it updates in place.
    """

    control = Control()
    step_cost = 20  # a step of a segment is a whole interval
    is_implicit = False
    mixes_models = True
    notes: Tensor | None = None

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.control = self.control.refined(self.precision, problem.end - problem.start)

    @property
    def coefficients(self) -> list[Coefficient]:
        return self.process.coefficients[:1]

    def first_notes(self, y: Tensor) -> Tensor:
        notes = y.new_zeros(len(y), y.shape[2] + 2, dtype=torch.float64)
        notes[:, NEXT_STEP] = self.control.longest
        return notes

    def advance(self, y: Tensor, segment: Segment) -> Tensor:
        """Each model must have one particle."""
        self.notes = self.first_notes(y) if self.notes is None else self.notes
        self.notes[:, IS_STIFF] = 0
        if self.kernel(y, segment):
            return super().advance(y, segment)
        for interval in segment.intervals():
            y = self.step(y, interval)
        return y

    def kernel(self, y: Tensor, segment: Segment) -> Kernel | None:
        """A fit makes thousands of batches, and writing a large Jacobian for each would take as long as solving it."""
        if self.expected_steps == math.inf:
            key = type(self), self.precision, self.like.dtype, self.like.device, os.environ.get("CC")
            self._kernels = _KERNELS.setdefault(self.problem, {}).setdefault(key, self._kernels)
        return super().kernel(y, segment)

    def lanes(self, paths: int) -> int:
        return LANES if self.is_implicit or self.problem.dim <= MAX_SHARED_DIM else 1

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        """A subclass puts its `Control` and its tableau among the constants first."""
        drift = self.coefficients[0].formulas
        if not drift or self.like.dtype != torch.float64:
            return None
        return {
            "DRIFT": translator.statements(drift),
            "ORDER": self.order,
            "IMPLICIT": int(self.is_implicit),
            "SAFETY": SAFETY,
            "LEAST_GROWTH": LEAST_GROWTH,
            "MOST_GROWTH": MOST_GROWTH,
            "HUGE_ERROR": HUGE_ERROR,
            "LEAST_SHARE": LEAST_SHARE,
        }

    def c_settings(self, y: Tensor, segment: Segment) -> Tensor:
        assert self.notes is not None
        return self.notes

    def slopes(self, y: Tensor, t: Tensor, step: Segment) -> Tensor:
        slopes = self.coefficients[0].varied(y, t, step.values_at(t, y))
        slopes = slopes if step.inflow is None else slopes + step.inflow.to(y.dtype)
        if not self.problem.bounds:
            return slopes
        low, high = self.problem.bounds.ends(y)
        return slopes.masked_fill(((y <= low) & (slopes < 0)) | ((y >= high) & (slopes > 0)), 0.0)

    @abstractmethod
    def trial(self, y: Tensor, slopes: Tensor, t: Tensor, h: Tensor, step: Segment) -> Trial:
        """One step `h` `(path, 1)` from the states `y` and their `slopes` at `t`, inside the interval `step`."""

    def step(self, y: Tensor, step: Segment) -> Tensor:
        """Over a whole interval, in as many steps of its own as each path needs."""
        assert self.notes is not None
        control, count, result = self.control, len(y), y.clone()
        step = replace(step, starts=step.starts.expand(count, 1), ends=step.ends.expand(count, 1))
        active, elapsed = torch.arange(count, device=y.device), torch.zeros_like(step.starts)
        peaks, wanted, stiff_steps = self.notes[:, None, :NEXT_STEP], self.notes[:, NEXT_STEP, None], elapsed
        allowance, excuses = control.spare + (step.ends - step.starts) / control.lasting, elapsed + control.excused
        slopes = self.slopes(y, step.first, step)
        while True:
            peaks = peaks.maximum(y.abs().nan_to_num(0.0, 0.0))
            allowance, left = allowance - 1, step.ends - step.starts - elapsed
            has_spare = allowance > 0
            shortest = (LEAST_SHARE * elapsed).clamp(min=control.shortest).where(has_spare, control.lasting)
            wanted = wanted.maximum(shortest).clamp(max=control.longest)
            h = self._shared(wanted, torch.amin).minimum(left)
            new = self.trial(y, slopes, (step.starts + elapsed).maximum(step.first), h, step)
            error, is_gross = self._judged(y, new, h, peaks, has_spare)

            is_forced = h <= shortest
            excuses = excuses - (is_forced & is_gross).double()
            is_lost = ~y.isfinite().all(2) | (is_forced & is_gross & ~(has_spare & (excuses > 0)))
            is_stiff = (error <= 1) & (new.stiffness > 1)
            stiff_steps = stiff_steps + (is_stiff if self.is_implicit else is_stiff & (h < control.costly))
            if not self.is_implicit:
                is_lost |= (stiff_steps >= control.patience) | ~has_spare | (is_forced & (error > 1))
            error = self._shared(error.masked_fill(is_lost, 0), torch.amax)
            is_taken = (error <= 1) | is_forced
            y, slopes = new.y.where(is_taken[..., None], y), new.slopes.where(is_taken[..., None], slopes)
            has_arrived = is_lost | (is_taken & (h >= left))
            proposed = h * (SAFETY * error ** (-1 / self.order)).clamp(LEAST_GROWTH, MOST_GROWTH)
            elapsed, wanted = elapsed + h * is_taken, proposed.maximum(wanted * has_arrived)
            if has_arrived.any():
                result[active] = y.masked_fill(is_lost[..., None], torch.nan)
                is_noted = self.notes[active, IS_STIFF, None].bool() | (
                    stiff_steps > 0 if self.is_implicit else is_lost
                )
                self.notes[active] = torch.cat([peaks[:, 0], wanted, is_noted], 1)
                if not len(rest := (~has_arrived[:, 0]).nonzero()[:, 0].cpu()):
                    return result
                running = (active, y, slopes, elapsed, wanted, peaks, allowance, excuses, stiff_steps)
                active, y, slopes, elapsed, wanted, peaks, allowance, excuses, stiff_steps = (x[rest] for x in running)
                step = step.part(rest)

    def _shared(self, each: Tensor, extreme: Any) -> Tensor:
        """A Python function takes one time, so all its paths take the steps of the one that needs the shortest."""
        return each if self.process.takes_many_times else extreme(each).expand_as(each)

    def _judged(self, y: Tensor, new: Trial, h: Tensor, peaks: Tensor, has_spare: Tensor) -> tuple[Tensor, Tensor]:
        """Each path's error as a multiple of what is allowed, and whether it is gross. Both are `(path, 1)`."""
        control, size = self.control, torch.maximum(y.abs(), new.y.abs())
        largest, gain = peaks.amax(2, keepdim=True), (new.y - y).abs() * (control.shift / h[..., None])
        floor = control.negligible * peaks + gain.nan_to_num(0.0).minimum(control.negligible * largest)
        allowed = control.tolerance * (size + floor) + torch.finfo(y.dtype).tiny
        errors = new.errors.masked_fill(~has_spare[..., None] & (peaks.maximum(size) < control.rounding * largest), 0.0)
        relative = (errors / allowed).nan_to_num(HUGE_ERROR, HUGE_ERROR).amax(2)
        return relative, ~(errors <= control.gross * peaks.maximum(size)).all(2)


def combined(weights: tuple[float, ...], stages: list[Tensor]) -> Tensor:
    total = weights[0] * stages[0]
    for weight, stage in zip(weights[1:], stages[1:], strict=True):
        total = total.add_(stage, alpha=weight) if weight else total
    return total


def as_square(rows: tuple[tuple[float, ...], ...]) -> list[float]:
    """A triangular tableau, padded with zeros and row by row, as the kernels read it."""
    return [weight for row in rows for weight in (*row, *[0.0] * (len(rows) - len(row)))]
