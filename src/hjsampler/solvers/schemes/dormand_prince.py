"""Solves many ODEs at once, each with its own steps, by the embedded pair of Dormand and Prince (1980).

A step of order 5 is accepted if it differs from one of order 4 by less than the tolerance. The next is

    h' = 0.9 h (tolerance / difference)^(1/5).

So a stiff candidate takes short steps, and is not mistaken for one that explodes. A switch on the state, or the arrival
at a bound, is located by the same control.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.context import Coefficient
from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.segment import Segment

NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
SAFETY, LEAST_GROWTH, MOST_GROWTH = 0.9, 0.2, 5.0  # of the next step (Hairer, Norsett and Wanner, section II.4)
HUGE_ERROR = 1e9  # stands for one that is not a number


class Control(NamedTuple):
    """The error control. The kernel reads these in this order, and times are shares of the problem's span.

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
    """

    tolerance: float = 1e-6
    negligible: float = 1e-6
    shift: float = 1e-2
    rounding: float = 1e-13
    longest: float = 1 / 16
    lasting: float = 1 / 50_000
    spare: float = 1000
    shortest: float = 1e-8
    gross: float = 1e-3
    excused: float = 100

    def refined(self, precision: int, span: float) -> "Control":
        """At a level of `precision`, and with times in the problem's units."""
        times = {name: getattr(self, name) * span for name in ("shift", "longest", "lasting", "shortest")}
        times |= {"longest": times["longest"] / 4**precision, "lasting": times["lasting"] / 3**precision}
        return self._replace(
            tolerance=self.tolerance / 100**precision,
            negligible=self.negligible / 1e10**precision,
            spare=self.spare * 10**precision,
            **times,
        )


class DormandPrince(Transition):
    """For an ODE. A state rests at a bound for as long as its drift points outward."""

    order = 5
    steps_each_path = True
    c_files = ("dormand_prince.c",)

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self.control = Control().refined(self.precision, problem.end - problem.start)
        self._peaks: Tensor | None = None  # of each coordinate, `(model, 1, dim)`
        self._next_steps: Tensor | None = None

    @property
    def coefficients(self) -> list[Coefficient]:
        return self.process.coefficients[:1]

    def advance(self, y: Tensor, segment: Segment) -> Tensor:
        sizes = y.abs().nan_to_num(0.0, 0.0).amax(1, keepdim=True)
        self._peaks = sizes if self._peaks is None else sizes.maximum(self._peaks)
        if self.kernel(y, segment):
            return super().advance(y, segment)
        for interval in segment.intervals():
            y = self.step(y, interval)
        return y

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        stages = [weight for row in STAGES for weight in (*row, *[0.0] * (len(STAGES) - len(row)))]
        translator.slots([*NODES, *stages, *ERROR, *self.control])
        drift = self.coefficients[0].formulas
        return {"DRIFT": translator.statements(drift)} if drift and self.like.dtype == torch.float64 else None

    def c_settings(self, y: Tensor, segment: Segment) -> Tensor:
        assert self._peaks is not None
        return self._peaks[:, 0]

    def slopes(self, y: Tensor, t: Tensor, step: Segment) -> Tensor:
        slopes = self.coefficients[0].varied(y, t, step.values_at(t, y))
        slopes = slopes if step.inflow is None else slopes + step.inflow.to(y.dtype)
        if not self.problem.bounds:
            return slopes
        low, high = self.problem.bounds.ends(y)
        return slopes.masked_fill(((y <= low) & (slopes < 0)) | ((y >= high) & (slopes > 0)), 0.0)

    def trial(self, y: Tensor, first: Tensor, t: Tensor, h: Tensor, step: Segment) -> tuple[Tensor, Tensor, Tensor]:
        """One step `h` `(model, 1)` from the slopes `first`: the new states, their slopes and the size of the error."""
        length, stages, end = h.to(y.dtype)[..., None], [first], step.last
        for node, weights in zip(NODES, STAGES, strict=True):
            new = torch.addcmul(y, _combined(weights, stages), length)
            stages.append(self.slopes(new, torch.add(t, h, alpha=node).minimum(end), step))
        new = self.problem.bounds.clamp(new) if self.problem.bounds else new
        return new, stages[-1], (_combined(ERROR, stages) * length).abs()

    def step(self, y: Tensor, step: Segment) -> Tensor:
        """Over a whole interval, in as many steps of its own as each model needs."""
        control, count, result = self.control, len(y), y.clone()
        step = replace(step, starts=step.starts.expand(count, 1), ends=step.ends.expand(count, 1))
        t = step.first
        if self._peaks is None:
            self._peaks = torch.zeros_like(y[:, :1])
        if self._next_steps is None:
            self._next_steps = torch.full_like(t, control.longest)
        active, peaks, wanted = torch.arange(count, device=y.device), self._peaks, self._next_steps.clone()
        allowance, excuses = control.spare + (step.ends - t) / control.lasting, torch.full_like(t, control.excused)
        first = self.slopes(y, t, step)
        while True:
            allowance, left = allowance - 1, (step.last - t).clamp(min=0)
            has_spare = allowance > 0
            shortest = torch.full_like(t, control.shortest).where(has_spare, control.lasting)
            wanted = wanted.maximum(shortest).clamp(max=control.longest)
            h = self._shared(wanted, torch.amin).minimum(left)
            new, last, errors = self.trial(y, first, t, h, step)
            relative, is_gross = self._judged(y, new, first, errors, peaks, has_spare)

            is_forced = h <= shortest
            excuses = excuses - (is_forced & is_gross.any(1, keepdim=True)).to(t.dtype)
            is_lost = ~y.isfinite().all(2) | (is_forced & is_gross & ~(has_spare & (excuses > 0)))
            error = self._shared(relative.masked_fill(is_lost, 0).amax(1, keepdim=True).double(), torch.amax)
            is_taken = (error <= 1) | is_forced
            y = new.masked_fill(is_lost[..., None], torch.nan).where(is_taken[..., None], y)
            first = last.where(is_taken[..., None], first)
            peaks = peaks.maximum(y.abs().nan_to_num(0.0, 0.0).amax(1, keepdim=True))
            has_arrived = is_taken & (h >= left)
            proposed = h * (SAFETY * error**-0.2).clamp(LEAST_GROWTH, MOST_GROWTH)
            t, wanted = t + h * is_taken, proposed.maximum(wanted * has_arrived)
            if has_arrived.any():
                result[active], self._next_steps[active] = y, wanted
                if not len(rest := (~has_arrived[:, 0]).nonzero()[:, 0].cpu()):
                    return result
                running = (active, y, first, t, wanted, peaks, allowance, excuses)
                active, y, first, t, wanted, peaks, allowance, excuses = (each[rest] for each in running)
                step = step.part(rest)

    def _shared(self, each: Tensor, extreme: Any) -> Tensor:
        """A Python function takes one time, so all its models take the steps of the one that needs the shortest."""
        return each if self.process.takes_many_times else extreme(each).expand_as(each)

    def _judged(
        self, y: Tensor, new: Tensor, slopes: Tensor, errors: Tensor, peaks: Tensor, has_spare: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each path's error as a multiple of what is allowed, and whether it is gross. Both are `(model, particle)`."""
        control, size = self.control, torch.maximum(y.abs(), new.abs())
        largest = peaks.amax(2, keepdim=True)
        filling = (control.negligible * largest).minimum(control.shift * slopes.abs())
        allowed = control.tolerance * (size + control.negligible * peaks + filling) + torch.finfo(y.dtype).tiny
        errors = errors.masked_fill(~has_spare[..., None] & (peaks.maximum(size) < control.rounding * largest), 0.0)
        relative = (errors / allowed).nan_to_num(HUGE_ERROR, HUGE_ERROR).amax(2)
        return relative, ~(errors <= control.gross * peaks.maximum(size)).all(2)


def _combined(weights: tuple[float, ...], stages: list[Tensor]) -> Tensor:
    total = weights[0] * stages[0]
    for weight, stage in zip(weights[1:], stages[1:], strict=True):
        total = total.add_(stage, alpha=weight) if weight else total
    return total
