"""Carries the members of a field forward, in *legs* that are short enough for a local regression to undo.

A step is the classical one of Runge and Kutta, with the noise as a force that is constant within it. For additive
noise that has weak order 2, and with no noise order 4. Noise that depends on the state takes Heun's step.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError
from hjsampler.methods.ensemble.local.schedule import Schedule
from hjsampler.model.coefficients import Coefficients
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.solvers.steppers import add_noise, heun, reflected

PROBES = 8  # members on which steps and legs are judged
TOLERANCE = 0.01  # the error of a step's drift, in sds of the ensemble
# A step times the fastest rate. Steps are stable to 2.78. At 1 they miss the sd of the fastest noisy mode by 4%.
MAX_STIFFNESS = {"none": 2.0, "additive": 1.0, "other": 0.3}
ITERATIONS = 6  # of the power method that finds that rate
MIN_CORRELATION = 0.9  # a leg ends once the members' anomalies are correlated by less than this with its first ones
STEADY_GROWTH = 1.3  # of the largest value, up to which a step that was chosen earlier still serves
LARGE_ENSEMBLE = 1_000_000  # values, beside which it costs little to choose the step anew for each leg
MAX_GROWTH = 2.0  # of the largest value over one leg, past which an explosion is suspected
MAX_HALVINGS = 6  # of the step, on a leg whose members explode
MAX_STEPS = 1_000_000  # between two measurements
BLOCK_VALUES = 2**17  # that one step works on at once, so that they stay in a core's cache


@dataclass(frozen=True)
class Leg:
    """The members over one stretch of time. With these, their paths can be simulated again.

    Attributes:
        first, last: The members `(member, sites)` at its ends, before any measurement at the last.
        seed: Of its noise.
        push: What is added to the normals `(member, sites)` of each step, once a measurement has told about them.
    """

    start: float
    end: float
    steps: int
    seed: int
    first: Tensor
    last: Tensor
    push: Tensor | None = None


class Mover:
    """Simulates one ensemble. It finds its own steps, and looks at them again from time to time."""

    def __init__(self, problem: Problem) -> None:
        sde = problem.varied_process  # as it was written: the matrix of a linear field would be dense
        assert isinstance(sde, SDE)
        self.problem, self.sde = problem, sde
        self.noise = "none" if sde.is_deterministic else "other" if sde.state_dependent else "additive"
        self.longest = problem.end - problem.start
        self._looks, self._peak_at_look = Schedule(), 0.0
        self._steady: Coefficients | None = None

    def legs(self, y: Tensor, start: float, end: float) -> Iterator[Leg]:
        """From the members `y` at `start` until `end`. No leg holds a break."""
        for stop in [*(t for t in self.problem.breaks if start < t < end), end]:
            while start < stop:
                leg = self._finite_leg(y, start, stop)
                y, start = leg.last, leg.end
                yield leg

    def _finite_leg(self, y: Tensor, start: float, stop: float) -> Leg:
        first_peak, coarse_peak = peak(y), math.inf
        has_changed = first_peak > STEADY_GROWTH * self._peak_at_look or start in self.problem.breaks
        if self._looks.is_due() or has_changed or y.numel() > LARGE_ENSEMBLE:
            self.longest, self._peak_at_look = self._step_for(y, start, stop - start), first_peak
        for _ in range(MAX_HALVINGS):
            if (stop - start) / self.longest > MAX_STEPS:
                break
            leg = self._leg(y, start, stop, first_peak)
            # Members that grow fast may have exploded. They have not, if they grow as much on finer steps.
            last_peak = peak(leg.last)
            if last_peak <= MAX_GROWTH * first_peak:
                return leg
            if coarse_peak <= MAX_GROWTH * last_peak < math.inf:
                self.longest *= 2
                return leg
            self.longest, coarse_peak = min(self.longest, stop - start) / 2, last_peak
        raise DivergenceError(
            f"The ensemble's members explode after t = {start:g}, or need over {MAX_STEPS:,} steps. "
            "Check the drift, the prior and the units of the data."
        )

    def _leg(self, y: Tensor, start: float, stop: float, first_peak: float) -> Leg:
        """Until `stop`, or until the members have changed much."""
        count = math.ceil((stop - start) / self.longest - 1e-6)
        whole = Leg(start, stop, max(count, 1), int(torch.randint(2**62, ())), y, y)
        for taken, last in enumerate(self._walk(whole), 1):
            if taken == whole.steps:
                break
            has_grown = peak(last[:PROBES]) > STEADY_GROWTH * first_peak
            if has_grown or not _correlation(y[:PROBES], last[:PROBES]) > MIN_CORRELATION:
                return replace(whole, end=start + (stop - start) * taken / count, steps=taken, last=last)
        return replace(whole, last=last)

    def again(self, leg: Leg, first: Tensor, push: Tensor | None) -> Leg:
        """The same leg with the same noise, from other members and with another `push`."""
        leg = replace(leg, first=first, push=push)
        return replace(leg, last=deque(self._walk(leg), maxlen=1)[0])

    def mean_normals(self, leg: Leg) -> Tensor:
        """The mean `(member, sites)` of the normals of the steps."""
        total = torch.zeros_like(leg.first)
        for normal in self._normals(leg):
            total += normal
        return total / leg.steps

    def states_at(self, leg: Leg, times: Sequence[float]) -> Iterator[Tensor]:
        """The members at rising `times` inside the leg. Within a step they follow a cubic plus a Brownian bridge."""
        waiting, y, t = list(times)[::-1], leg.first, leg.start
        for number, later in enumerate(self._walk(leg), 1):
            end = leg.end if number == leg.steps else leg.start + (leg.end - leg.start) * number / leg.steps
            if waiting[-1] <= end:
                slopes = self.sde.drift(y, math.nextafter(t, end)), self.sde.drift(later, math.nextafter(end, t))
                yield from self._within(y, later, slopes, t, end, waiting)
            if not waiting:
                return
            y, t = later, end

    def _within(
        self, y: Tensor, later: Tensor, slopes: tuple[Tensor, Tensor], start: float, end: float, waiting: list[float]
    ) -> Iterator[Tensor]:
        """The states at those of `waiting` that lie in one step. It takes them off that list, from its end."""
        h, bridge, before = end - start, torch.zeros_like(y), start
        bend = h / 2 * (slopes[0] - slopes[1])
        twist = h / 2 * (slopes[0] + slopes[1]) - (later - y) if self.noise == "none" else 0.0
        while waiting and waiting[-1] <= end:
            t = waiting.pop()
            share, kept = (t - start) / h, (end - t) / (end - before)
            if self.noise != "none":
                frozen = self._at(t, y)
                normal = torch.randn(len(y), frozen.noise_dim, device=y.device).to(y.dtype)
                bridge = add_noise(kept * bridge, frozen.packed_noise(y), normal, math.sqrt(kept * (t - before)))
            yield y.lerp(later, share) + share * (1 - share) * (bend + (1 - 2 * share) * twist) + bridge
            before = t

    def _normals(self, leg: Leg) -> Iterator[Tensor]:
        like, generator = leg.first, torch.Generator(leg.first.device).manual_seed(leg.seed)
        shape = (len(like), self._at((leg.start + leg.end) / 2, like).noise_dim)
        for _ in range(leg.steps):
            normal = torch.randn(shape, generator=generator, dtype=torch.float32, device=like.device).to(like.dtype)
            yield normal if leg.push is None else normal + leg.push

    def _walk(self, leg: Leg) -> Iterator[Tensor]:
        """The members after each step."""
        y, h, is_noisy = leg.first, (leg.end - leg.start) / leg.steps, self.noise != "none"
        normals = self._normals(leg)
        generator = torch.Generator(y.device).manual_seed(leg.seed + 1) if is_noisy else None  # for all but the normals
        rows = max(BLOCK_VALUES // y.shape[1], 1) if y.is_cpu else len(y)
        for number in range(leg.steps):
            step = partial(self._step, t=leg.start + number * h, h=h, generator=generator)
            moved = list(map(step, y.split(rows), next(normals).split(rows) if is_noisy else repeat(None)))
            yield (y := torch.cat(moved) if len(moved) > 1 else moved[0])

    def _at(self, t: float, like: Tensor) -> Coefficients:
        """The coefficients, of which only the noise is used. One that is a constant is moved to the device once."""
        if len(self.sde.coefficients) > 1:
            return self.sde.at(t, like)
        self._steady = self._steady or self.sde.at(t, like)
        return self._steady

    def _step(self, y: Tensor, normal: Tensor | None, t: float, h: float, generator: torch.Generator | None) -> Tensor:
        bounds = self.problem.bounds
        if normal is None:
            moved = self._runge_kutta(y, t, h)
            return bounds.clamp(moved) if bounds else moved
        if self.noise == "other":
            start, end = self._at(math.nextafter(t, math.inf), y), self._at(math.nextafter(t + h, -math.inf), y)
            moved = heun(start, end, y, h, normal, generator)
        else:
            start = end = self._at(t + h / 2, y)
            moved = self._runge_kutta(y, t, h, add_noise(y, start.packed_noise(y), normal, math.sqrt(h)))
        return reflected(bounds, start, end, y, moved, h, generator)

    def _runge_kutta(self, y: Tensor, t: float, h: float, kicked: Tensor | None = None) -> Tensor:
        """`kicked` is `y` plus the noise of the whole step."""
        drift, slack = self.sde.drift, 1e-9 * h + 2 * math.ulp(t + h)  # which keeps both ends on this side of a break
        halfway, kicked = (y, y) if kicked is None else (y.lerp(kicked, 0.5), kicked)
        first = drift(y, t + slack)
        second = drift(halfway.add(first, alpha=h / 2), t + h / 2)
        third = drift(halfway.add(second, alpha=h / 2), t + h / 2)
        fourth = drift(kicked.add(third, alpha=h), t + h - slack)
        return kicked.add(first + fourth, alpha=h / 6).add_(second + third, alpha=h / 3)

    def _step_for(self, members: Tensor, t: float, room: float) -> float:
        """The longest step that is stable and accurate for these members, or `room` if that is shorter."""
        # The outermost members meet the stiffest drift.
        outermost = (members - members.mean(0)).abs().amax(1).topk(PROBES // 2).indices
        y = torch.cat([members[: PROBES // 2], members[outermost]])
        rate = self._fastest_rate(y, t + room / 2)
        h = MAX_STIFFNESS[self.noise] / rate if rate > 0 else self.problem.end - self.problem.start
        variance = float(members[: 4 * PROBES].var(0).mean())
        growth = 0.0 if self.noise == "none" else float(self.sde.noise_variances(y, t).mean())
        tried = min(h, room)
        for _ in range(4 * MAX_HALVINGS):
            halves = self._runge_kutta(self._runge_kutta(y, t, tried / 2), t + tried / 2, tried / 2)
            error = float((self._runge_kutta(y, t, tried) - halves).square().mean().sqrt())
            rounding = 8 * torch.finfo(y.dtype).eps * float(y.abs().mean())
            excess = error / (TOLERANCE * math.sqrt(variance + growth * tried) + rounding + 1e-300)
            if excess <= 1:
                return min(h, tried * min(max(excess, 1e-9) ** -0.2, 2.0))
            tried *= max(0.9 * excess**-0.2, 0.25) if math.isfinite(excess) else 0.25
        return tried

    def _fastest_rate(self, y: Tensor, t: float) -> float:
        """About the largest eigenvalue of the drift's Jacobian at any of `y`, by differences."""
        y = y.double()
        drift, size = self.sde.drift(y, t), 1e-3 * (y.std(0).mean() + 1e-2 * y.abs().mean() + 1e-12)
        direction, rates = torch.randn_like(y), []
        for _ in range(ITERATIONS):
            direction = direction / direction.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
            direction = (self.sde.drift(y + size * direction, t) - drift) / size
            rates.append(direction.square().mean(1).sqrt())
        return float((rates[-1] * rates[-2]).sqrt().nan_to_num(0.0, 0.0).max())


def peak(y: Tensor) -> float:
    """The largest size of any value; NaN if there is one."""
    low, high = y.aminmax()
    return float(high.maximum(-low))


def _correlation(first: Tensor, last: Tensor) -> float:
    """Of the anomalies of two sets of members, over all sites. It is 0 if the first have none."""
    first, last = first - first.mean(0), last - last.mean(0)
    return float(((first * last).sum() / (first.norm() * last.norm())).nan_to_num(0.0))
