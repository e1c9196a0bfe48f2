"""Posterior paths of a jump process.

The reversed process goes from `y` to `y - jump` at the rate `rate(y - jump, t) p_t(y - jump) / p_t(y)`, which is
unbounded near a narrow prior. It is sampled with no time step, through the uniformised chain `v_k = p P^k` of each
piece: draw how often the clock ticked, then walk those ticks backward. A state with `v_k = 0` is never entered,
so every path ends in the prior's support.
"""

import bisect
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError, notify, warn
from hjsampler.methods.lattice.master import Piece
from hjsampler.methods.lattice.solution import MAX_TRUNCATION_ERROR, LatticeSolution
from hjsampler.methods.lattice.states import is_multiple
from hjsampler.methods.lattice.uniformization import UniformizedChain
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.backward import BackwardStep, Paths, walk

CHUNK = 32_768  # paths that move together, so that their arrays stay in a core's cache
# An observation less likely than this is more probably a mistake than an event.
UNUSUAL = 1e-12


def draw_paths(solution: LatticeSolution, query: Query) -> tuple[Tensor, None]:
    """Paths `(observation, draw, time, dim)`. They need no weights."""
    reason = "its paths are drawn jump by jump, with no time step to choose or to correct for"
    query.refuse_steps("a jump process", reason)
    if query.reweight:
        raise InputError(f"reweight does not apply to a jump process: {reason}. Leave out reweight.")
    if query.device.type != "cpu":
        notify(f"The paths of a jump process are drawn on the CPU, not on {query.device}.")
    states = solution.lattice.states
    if (states.astype(np.float32) == states).all():
        states = states.astype(np.float32)
    query.check_memory(states.itemsize)
    rng = np.random.default_rng(query.seed)
    y = _starts(solution, query, rng)
    samples = np.empty((len(y), len(query.times), states.shape[1]), dtype=states.dtype)
    method, slots = JumpStep(solution, query, rng), {t: slot for slot, t in enumerate(query.times)}
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with progress_bar(len(method.times), query.progress, desc="Sampling", bar_format=layout) as bar:
        for t, paths in zip(method.times, walk(method, Paths(torch.from_numpy(y)[:, None])), strict=True):
            if t in slots:
                samples[:, slots[t]] = states.take(paths.y[:, 0].numpy(), axis=0)
            bar.update()
    return torch.from_numpy(samples).unflatten(0, (len(query.y_obs), -1)), None


class _Stretch(NamedTuple):
    """One step back within a `piece`, from the time `later` to the time `earlier`."""

    piece: Piece
    later: float
    earlier: float


class JumpStep(BackwardStep[_Stretch]):
    """Steps to each kept time and to the start of each piece.

    A state is its number in the lattice. Within a piece, a path remembers how many ticks of the clock lie before it.
    """

    noise_dim = 0

    def __init__(self, solution: LatticeSolution, query: Query, rng: np.random.Generator) -> None:
        self.equation, self.rng = solution.equation, rng
        pieces = [piece for piece in solution.pieces_until(query.t_obs) if piece.end > query.times[0]]
        self.times = sorted({query.t_obs, *query.times, *(piece.start for piece in pieces)}, reverse=True)
        starts = [piece.start for piece in pieces]
        self.intervals = [
            _Stretch(pieces[bisect.bisect_right(starts, earlier) - 1], later, earlier)
            for later, earlier in pairwise(self.times)
        ]

    def step(self, paths: Paths, move: _Stretch, normal: Tensor, generator: torch.Generator | None) -> Paths:
        y, share = paths.y[:, 0].numpy().copy(), (move.earlier - move.piece.start) / (move.later - move.piece.start)
        if not paths.memory:  # the paths enter a piece
            self._chain = _ReversedChain(self.equation.chain(move.piece), y, self.rng)
        left = np.empty_like(y)
        for part in (slice(first, first + CHUNK) for first in range(0, len(y), CHUNK)):
            ticks = paths.memory[0].numpy()[part] if paths.memory else self._chain.count_ticks(y[part])
            # Given their number, the ticks fall evenly and independently in time.
            left[part] = self.rng.binomial(ticks, share)
            self._chain.retreat(y[part], ticks, left[part])
        return Paths(torch.from_numpy(y)[:, None], (torch.from_numpy(left),) if share else ())


def _starts(solution: LatticeSolution, query: Query, rng: np.random.Generator) -> np.ndarray:
    """The numbers `(observation * draw,)` of states at `t_obs`, drawn from their posterior."""
    lattice, names, lost = solution.lattice, solution.problem.names, solution.lost_mass
    y_obs, exact = query.y_obs.numpy(), query.exact.numpy()
    for row, i in np.argwhere(exact & ~is_multiple(y_obs, lattice.origin, lattice.spacing)):
        origin, spacing = lattice.origin[i], lattice.spacing[i]
        below = origin + spacing * np.floor((y_obs[row, i] - origin) / spacing)
        raise InputError(
            f"Observation {row} is off the lattice: {names[i]} is {y_obs[row, i]:.10g}, between the states "
            f"{below:.10g} and {below + spacing:.10g}. Give one of those, or set obs_noise."
        )
    states, p = (x.numpy() for x in solution.marginal(query.t_obs))
    starts, chances = np.empty((len(y_obs), query.num_samples), dtype=np.int64), np.empty(len(y_obs))
    for row, (y, sure) in enumerate(zip(y_obs, exact, strict=True)):
        fitting = np.flatnonzero((p > 0) & (abs(states[:, sure] - y[sure]) < lattice.spacing[sure] / 2).all(1))
        if not len(fitting):
            raise InputError(
                f"Observation {row}, {y.tolist()}, has zero probability at t = {query.t_obs:g}: the process cannot "
                f"get there from the prior, or only within the mass of {lost:.0e} that truncation loses. Check "
                "y_obs and t_obs, widen the prior, or set obs_noise."
            )
        noisy = query.measurement(row).noisy_part()
        logs = torch.from_numpy(p[fitting]).log() + noisy.log_likelihood(torch.from_numpy(states[fitting]))
        chances[row] = (logs.logsumexp(0) - noisy.log_likelihood(query.y_obs[row].nan_to_num())).exp()
        starts[row] = rng.choice(fitting, query.num_samples, p=logs.softmax(0).numpy())

    row = int(chances.argmin())
    subject = f"Observation {row} has a probability of only {chances[row]:.1e} at t = {query.t_obs:g}"
    if lost > MAX_TRUNCATION_ERROR * chances[row]:
        warn(f"{subject}, and truncation loses {lost:.1e}, so the result may be wrong. Check y_obs or widen the prior.")
    elif chances[row] < UNUSUAL:
        warn(f"{subject}. The draws are right for this model, but check the units, t_obs and the prior.")
    return starts.ravel()


def _last_true(holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By bisection, the last whole number in `[low, high)` at which `holds`; it is taken to hold at `low`."""
    for _ in range(int((high - low).max() - 1).bit_length()):
        middle = (low + high) >> 1
        true = holds(middle)
        low, high = np.where(true, middle, low), np.where(true, high, middle)
    return low


class _ReversedChain:
    """The uniformised chain of one piece, backward, for paths that end in the states `ends`."""

    def __init__(self, forward: UniformizedChain, ends: np.ndarray, rng: np.random.Generator) -> None:
        self.forward, self.rng, self.count = forward, rng, len(forward.weights)
        used = np.bincount(ends, minlength=len(forward.end)) > 0
        self.rows = used.cumsum() - 1
        # P(k ticks | end in y) is proportional to Poisson(k) v_k(y).
        cumulative = (forward.terms.T[used] * forward.weights).cumsum(1)
        self.ticks = (cumulative / cumulative[:, -1:]).ravel()
        # The chance of having stayed in y from tick j to tick k is v_j(y) stay(y)^(k - j) / v_k(y), which is
        # exp(level[y, j] - level[y, k]).
        with np.errstate(divide="ignore"):
            level = np.log(forward.terms.T, order="C")
        level -= np.outer(np.log(forward.stay), np.arange(self.count))
        self.level = level.ravel()

    def count_ticks(self, y: np.ndarray) -> np.ndarray:
        """Draws how often the clock ticked during the piece, for paths that end in `y`."""
        uniform, first = self.rng.random(len(y)), self.rows[y] * self.count
        return _last_true(lambda k: self.ticks[k - 1] <= uniform, first, first + self.count) - first

    def retreat(self, y: np.ndarray, tick: np.ndarray, stop: np.ndarray) -> None:
        """Move `y` in place from tick number `tick` back to `stop`, one jump of every path at a time."""
        active = np.flatnonzero(tick > stop)
        tick = tick[active]
        while len(active):
            first = y[active] * self.count
            target = self.level[first + tick] - self.rng.standard_exponential(len(active))
            moves = np.flatnonzero(self.level[first + stop[active]] < target)
            if not len(moves):
                return
            active = active[moves]
            y[active], tick = self._jump(y[active], stop[active], tick[moves], target[moves])

    def _jump(
        self, y: np.ndarray, stop: np.ndarray, tick: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state before the latest jump, and the last tick at which the path was there."""
        first, forward = y * self.count, self.forward
        tick = _last_true(lambda k: self.level[k] < target, first + stop, first + tick) - first
        sources = forward.sources.take(y, axis=0).T
        weights = forward.arrivals.take(y, axis=0).T * forward.terms.take(tick * len(forward.end) + sources)
        cumulative = np.ascontiguousarray(weights).cumsum(0)
        picked = (cumulative[:-1] <= self.rng.random(len(y)) * cumulative[-1]).sum(0)
        # Rounding alone can ask for a jump that has no source.
        return np.where(cumulative[-1] > 0, sources[picked, np.arange(len(y))], y), tick
