"""Chooses the time steps of a simulation from a small pilot run, in either direction of time.

The pilot uses step doubling (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section II.4):
the error of a step is its difference from two half steps under the same noise, and the next step is

    h' = h (tolerance / error)^(1 / order).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import DivergenceError
from hjsampler.model.coefficients import Coefficients, Dynamics, Field
from hjsampler.solvers.steppers import add_noise, euler

# Errors are in units of the spread of the pilot paths. This one for a step keeps the bias of a whole rollout near
# 0.1% of the posterior's spread on the paper's problems, the Monte Carlo error of a million draws.
STEP_TOLERANCE = 4.6e-4
STEP_ORDER = 2.5  # the error of a step goes like h^3 from the drift alone, and like h^2 with the noise
# The pilot takes steps about twice as long as those it prescribes, which halves its cost.
PILOT_TOLERANCE = STEP_TOLERANCE * 2**STEP_ORDER
PATH_TOLERANCE = 4e-3  # for errors that are small in each step and add up, as the phase of an oscillation does
MIN_STEPS = 12  # with fewer, a pilot can step over a feature that its first trial does not touch
MAX_STEPS = 1_000_000  # more would take hours, so asking for them is a mistake
MAX_REFINEMENT = 12  # in a chaotic system two paths part whatever the step, which would ask for ever finer ones
MAX_PILOT_TRIALS = 50_000  # between two stops: about a minute, after which the problem counts as too stiff
# A spread that collapses, as it does toward a known start, is followed down to this share of its peak.
SPREAD_FLOOR = 1e-3
PINNED_FLOOR = 0.1  # where it collapses to a point, which forgets earlier errors
# A singular end is reached in one jump once the noise still to come is this share of the spread.
NEGLIGIBLE_NOISE = 0.02


@dataclass(frozen=True)
class Pilot:
    """What a pilot run found.

    Attributes:
        times: Its steps, in the order of travel.
        refinement: How many of Heun's steps each should become, for its own error and for those that add up.
        needs_double: Whether float32 is too coarse for these states or times.
        jumps_to_end: Whether the last step lands on a time at which the drift is singular.
        stiffness: For each step, its length times the fastest rate at which any path was pulled back.
        constant_noise: Whether the noise was the same all along.
        reflects: Whether more than a stray path met a bound.
    """

    times: list[float]
    refinement: np.ndarray
    needs_double: bool
    jumps_to_end: bool
    stiffness: np.ndarray
    constant_noise: bool
    reflects: bool = False

    def grid(self, stops: Sequence[float], steps: int | None = None, factor: float | np.ndarray = 1.0) -> list[float]:
        """Times graded like the pilot's that pass through all of `stops`.

        Args:
            steps: How many in all, though never fewer than one between two stops.
                By default, `factor` times as many as Heun's scheme needs.
            factor: One number, or one for each of the pilot's steps.
        """
        sign = math.copysign(1.0, self.times[-1] - self.times[0])
        final = self.times[-1:] if self.jumps_to_end and len(self.times) > 2 and steps != 1 else []
        known = sign * np.array(self.times[: len(self.times) - len(final)])
        ends = np.unique(np.concatenate([known[[0, -1]], (sign * np.array(stops)).clip(known[0], known[-1])]))
        taken = np.concatenate([[0.0], (factor * self.refinement).cumsum()])[: len(known)]
        marks = np.interp(ends, known, taken)
        if steps is None:
            counts = np.ceil(np.diff(marks) - 0.01).clip(min=1).astype(int)
        else:
            spare = max(steps - len(final) - (len(ends) - 1), 0)
            counts = 1 + np.diff(np.round(marks / marks[-1] * spare)).astype(int)
        inner = [np.linspace(a, b, n + 1)[1:-1] for (a, b), n in zip(pairwise(marks), counts, strict=True)]
        between = np.interp(np.concatenate(inner), taken, known)
        return sorted({*(sign * between).tolist(), *(sign * ends).tolist(), *stops, *final}, reverse=sign < 0)


def even_grid(first: float, last: float, dt: float, stops: Sequence[float]) -> list[float]:
    """Steps of `dt` from `first` to `last`, split where one of `stops` falls inside."""
    count = math.ceil(abs(last - first) / dt * (1 - 1e-7))
    even = first + math.copysign(dt, last - first) * np.arange(count)
    fixed = np.unique([first, last, *stops])
    above = np.searchsorted(fixed, even).clip(1, len(fixed) - 1)
    apart = np.minimum(abs(even - fixed[above - 1]), abs(even - fixed[above])) > 1e-5 * dt
    return sorted([*even[apart].tolist(), *fixed.tolist()], reverse=last < first)


def run_pilot(
    dynamics: Dynamics,
    cloud: Tensor,
    stops: Sequence[float],
    *,
    singular_end: bool = False,
    end_spread: Tensor | float = math.inf,
    confine: Field | None = None,
    repeats: float = 1.0,
) -> Pilot:
    """Carry `cloud` through `stops`, comparing each Heun step with two half steps under the same noise.

    Args:
        dynamics: Coefficients for float64 states, with the drift pointing in the direction of travel.
        cloud: Shape `(groups, paths, dim)`. Errors are judged against the spread within each group.
        stops: The first time, the times at which the drift may jump, and the last time.
        singular_end: Whether the drift must not be evaluated at the last time.
        end_spread: A bound on each coordinate's spread at the last time.
        confine: Reflects states at the bounds.
        repeats: How many such stretches follow one another. Their errors add up until the noise has renewed the spread.
    """
    run = _Run(dynamics, cloud, stops[0], stops[-1], end_spread, confine)
    repeats = min(repeats, run.memory)
    for stop in stops[1:]:
        run.advance(stop, singular_end and stop == stops[-1])
    errors, stiffness = np.transpose(run.found)
    # Heun's scheme is stable up to a stiffness of 2.
    least = np.maximum(stiffness, math.sqrt(repeats * run.path_error / PATH_TOLERANCE))
    refinement = np.maximum(_splits(errors, abs(np.diff(run.times))), least).clip(1, MAX_REFINEMENT)
    awkward_time = not 1e-6 < run.duration < 1e9 or max(abs(stops[0]), abs(stops[-1])) > 300 * run.duration
    needs_double = run.needs_double or awkward_time
    return Pilot(
        run.times, refinement, needs_double, singular_end, stiffness, run.constant_noise, run.reflections > 0.01
    )


def float32_too_coarse(size: Tensor, spread: Tensor) -> bool:
    """Whether states of this size and spread need float64."""
    return bool(((size > 1e3 * spread) | (size > 1e9) | ((spread < 1e-9) & (size > 0))).any())


def _splits(errors: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Into how many parts to split each step, for its error to be within the tolerance."""
    roughness = np.pad(errors / (lengths / lengths.max()) ** STEP_ORDER, 1, mode="reflect")
    # A step far rougher than both its neighbours holds a jump or a kink in time, whose error falls slowly.
    sudden = roughness[1:-1] > 4 * np.maximum(roughness[:-2], roughness[2:])
    return (errors / STEP_TOLERANCE) ** np.where(sudden, 1, 1 / STEP_ORDER)


def _stiffness(apart: Tensor, difference: Tensor) -> float:
    """The largest rate among pairs of states `apart`, with this `difference` in drift, that do not separate."""
    distance, strength = apart.norm(dim=-1), difference.norm(dim=-1)
    rates = strength / (distance + 1e-4)  # closer than that, rounding would decide
    return float((rates * ((apart * difference).sum(-1) < 0.5 * distance * strength)).max())


class _Run:
    def __init__(
        self,
        dynamics: Dynamics,
        cloud: Tensor,
        first: float,
        last: float,
        end_spread: Tensor | float,
        confine: Field | None,
    ) -> None:
        self.confine, self.reflections = confine, 0.0  # reflections for each path
        self.dynamics, self.shape, self.last, self.end_spread = dynamics, cloud.shape, last, end_spread
        self.origin = self.fine = self.coarse = cloud.flatten(0, 1)
        self.times, self.duration = [first], abs(last - first)
        self.generator = torch.Generator().manual_seed(0)
        self.peak = self.scale = self._spread(self.origin)
        self.path_error, self.needs_double, self.constant_noise = 0.0, False, True
        self.found: list[tuple[float, float]] = []  # the error and the stiffness of each step
        start = dynamics(math.nextafter(first, last))
        # A coordinate with no spread and no noise of its own grows like a power of time, with the same
        # relative error at any step size. It is judged once a thousandth of the time has passed.
        noise = self._noise_size(start)
        self.noiseless = noise == 0
        renewals = (self.peak / noise).square().nan_to_num(0.0, 0.0).amax(-1).median() / self.duration
        self.memory = max(float(renewals), 1.0) if renewals else math.inf  # in units of the duration
        self.spreadless = self.noiseless & (self.peak == 0)
        self.h = self.duration * (1e-3 if self.spreadless.any() else 1 / MIN_STEPS)

    def _grouped(self, y: Tensor) -> Tensor:
        return y.reshape(self.shape)

    def _spread(self, y: Tensor) -> Tensor:
        grouped = self._grouped(y)
        return (grouped - grouped[:, :1]).std(1, keepdim=True)

    def _noise_size(self, coefficients: Coefficients) -> Tensor:
        noise = coefficients.packed_noise(self.fine)
        variance = noise.square() if noise.ndim == 1 else noise.square().sum(-1)
        return self._grouped(variance.expand_as(self.fine)).mean(1, keepdim=True).sqrt()

    def advance(self, stop: float, singular: bool) -> None:
        start = self.dynamics(math.nextafter(self.times[-1], stop))
        for _ in range(MAX_PILOT_TRIALS):
            t = self.times[-1]
            left = abs(stop - t)
            smallest = max(1e-14 * self.duration, 4 * math.ulp(t))
            if singular:
                to_come = self._noise_size(start) * math.sqrt(left)
                close = left < 1e-3 * self.duration and (to_come <= NEGLIGIBLE_NOISE * self.scale).all()
                if close or left < 100 * smallest:
                    self.times.append(stop)
                    self.found.append((0.0, 0.0))
                    return
                h = min(self.h, 0.5 * left)
            else:
                h = left / math.ceil(left / self.h - 0.05) if left > self.h else left
            if h < smallest and h < left:
                break
            after = stop if h == left else t + math.copysign(h, stop - t)
            # A coefficient may jump at a stop, so there it is taken from inside the step.
            end = self.dynamics(math.nextafter(after, t) if after == stop != self.last else after)
            error = self._attempt(start, self.dynamics((t + after) / 2), end, h)
            growth = min(max((PILOT_TOLERANCE / max(error, 1e-30)) ** (1 / STEP_ORDER), 0.2), 2.0)
            self.h = min(max(h * growth, self.h if growth == 2.0 else 0), self.duration / MIN_STEPS)
            if error <= 2 * PILOT_TOLERANCE:
                self.times.append(after)
                start = end
                if after == stop:
                    return
        self._fail()

    def _attempt(self, start: Coefficients, middle: Coefficients, end: Coefficients, h: float) -> float:
        """The error of a step of size `h`, which is taken if that is small enough."""
        y, count, zero = self.fine, len(self.fine), torch.zeros_like(self.fine)
        normal = torch.randn(count, start.noise_dim, generator=self.generator, dtype=torch.float32).double()
        increment = add_noise(zero, start.packed_noise(y), normal, math.sqrt(h))
        coarse_increment = add_noise(zero, start.packed_noise(self.coarse), normal, math.sqrt(h))
        # The noise is a given displacement, so that halving a step is well defined.
        both = torch.cat([y, self.coarse])
        drifts = start.drift(both)
        half = y + (increment + h * drifts[:count]) / 2
        half = half + h / 4 * (middle.drift(half) - drifts[:count])
        later = middle.drift(half)
        guesses = torch.cat(
            [both + torch.cat([increment, coarse_increment]) + h * drifts, half + (increment + h * later) / 2]
        )
        ends = end.drift(guesses)
        whole, coarse, fine = (
            guesses + h / 2 * torch.cat([ends[:-count] - drifts, (ends[-count:] - later) / 2])
        ).chunk(3)
        later_increment = add_noise(zero, end.packed_noise(fine), normal, math.sqrt(h))

        spread = self._spread(fine)
        travelled = self._grouped(fine - self.origin).abs().mean(1, keepdim=True)
        floor = torch.where(self.end_spread < 1e-9 * self.peak, PINNED_FLOOR, SPREAD_FLOOR) * torch.maximum(
            self.peak, travelled * self.noiseless
        )
        size = self._grouped(fine).abs().amax(1, keepdim=True)
        scale = torch.maximum(spread, floor).maximum(1e-11 * size).clamp(min=1e-150)
        young = abs(self.times[-1] - self.times[0]) < 0.999e-3 * self.duration
        judged = torch.where(self.spreadless, torch.inf, scale) if young else scale

        def relative(gap: Tensor) -> Tensor:
            return (self._grouped(gap) / judged).square().mean((0, 1)).sqrt()

        # The noise is frozen over a step, so a change in it is an error of its own.
        change = relative(later_increment - increment)
        share = change / torch.maximum(relative(increment), relative(later_increment)).clamp(min=1e-150)
        error = float((relative(whole - fine) + change * share**2 / 4).max())
        if not error <= 2 * PILOT_TOLERANCE or not spread.isfinite().all():
            return error if error > 2 * PILOT_TOLERANCE else math.inf

        self.fine, self.coarse, self.scale = fine, coarse, scale
        if self.confine:
            self.fine, self.coarse = self.confine(fine), self.confine(coarse)
            self.reflections += float((self.fine != fine).any(1).double().mean())
        apart, difference = (self._grouped(x[:count] - x[-count:]) / judged for x in (guesses, ends))
        self.found.append((error, h * _stiffness(apart, difference)))
        self.constant_noise &= not change.any()
        self.peak = torch.maximum(self.peak, spread)
        wide = torch.maximum(judged, 0.3 * self.peak)
        drifted = (self._grouped(coarse - fine).abs() / wide).flatten(0, 1).nanmedian(0).values
        self.path_error = max(self.path_error, float(drifted.nan_to_num(0.0).max()))
        self.needs_double |= float32_too_coarse(size, wide)
        return error

    def _fail(self) -> NoReturn:
        """Steps shrank to nothing. Run on with even ones, to tell the user how many paths are lost."""
        y, t = self.fine, self.times[-1]
        for first, second in pairwise(np.linspace(t, self.last, 501).tolist()):
            start = self.dynamics(first)
            normal = torch.randn(len(y), start.noise_dim, generator=self.generator, dtype=torch.float64)
            y = euler(start, start, y, abs(second - first), normal)
        lost = int((~(y.abs() < 1e100)).any(1).sum())
        if lost:
            raise divergence(lost, len(y), t, "trial paths")
        raise DivergenceError(
            f"Paths change too fast to follow near t = {t:.6g}: the problem is too stiff there, or its drift is "
            "singular. Shorten t_span or soften the drift."
        )


def finite_paths(paths: Tensor, times: Sequence[float], what: str) -> Tensor:
    """`paths` `(path, time, dim)` at `times`, unless one has exploded."""
    if (is_lost := ~paths.isfinite().all(2).cpu()).any():
        raise divergence(int(is_lost.any(1).sum()), len(paths), times[int(is_lost.any(0).nonzero()[0])], what)
    return paths


def divergence(lost: int, total: int, t: float, what: str) -> DivergenceError:
    return DivergenceError(
        f"{lost:,} of {total:,} {what} diverged, the first near t = {t:.6g}. If the drift explodes, shorten t_span, "
        "narrow the prior or bound the drift. If a root or a logarithm meets a negative state, give that "
        "state bounds. Otherwise take more steps."
    )
