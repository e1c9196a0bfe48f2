"""Steps the master equation through time, and grows the lattice wherever probability would leave it."""

import math
from dataclasses import dataclass

import numpy as np

from hjsampler import checks
from hjsampler.methods.lattice.states import Lattice, too_large
from hjsampler.methods.lattice.uniformization import UniformizedChain
from hjsampler.model.priors.lattice import Points
from hjsampler.model.problem import Problem

# Limits on the clock's ticks over the span, and on those times the entries of the transition matrix.
MAX_TICKS = 2e6
MAX_WORK = 3e10  # updates of a state's chance, which take minutes
MAX_PIECES = 50_000  # each keeps a law, so this bounds the memory
# Rates that change in time are averaged over pieces. A piece is at most this share of the span, and so short
# that averaging moves the law inside it by at most this much in total variation.
VARYING_SHARE = 1 / 128
AVERAGING_ERROR = 3e-4  # allowed in one piece from holding rates that vary at their mean
TIME_PROBES = 512  # over the span, so that a rate's change between a piece's nodes is seen
# Lobatto's rule on [0, 1]: it holds both ends, so a switch in the rates cannot hide beside one.
NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
NODE_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def affordable_loss(states: np.ndarray | int) -> np.ndarray:
    """The mass that truncation may lose. Far tails are cheap on a small lattice, and dear on a large one."""
    return 10 ** np.interp(np.log(states), np.log([5e3, 5e4, 3e5]), [-40, -16, -8])


@dataclass(frozen=True)
class Piece:
    """A stretch of time. `p` is the law at its start, on the states that the lattice held by its end."""

    start: float
    end: float
    p: np.ndarray


class MasterEquation:
    """dp(y)/dt = sum_j rate_j(y - jump_j, t) p(y - jump_j) - rate_j(y, t) p(y)"""

    def __init__(self, problem: Problem, lattice: Lattice, max_work: float = MAX_WORK) -> None:
        self.max_work = max_work
        self.problem, self.lattice, self.span = problem, lattice, problem.end - problem.start
        self._h, self._ticks, self._work, self._pieces = self.span, 0.0, 0.0, 0

    def initial(self, prior: Points) -> tuple[np.ndarray, float]:
        """Put the prior on the empty lattice. Returns its probabilities there, and the mass left out."""
        keys, which = np.unique(self.lattice.keys_of(prior.points.numpy()), return_inverse=True)
        p = np.bincount(which, prior.weights.numpy())
        order = np.argsort(-p, kind="stable")
        rest = np.append(p[order][:0:-1].cumsum()[::-1], 0.0)
        count = int((rest <= affordable_loss(np.arange(len(p)) + 1)).argmax()) + 1
        self.lattice.add(keys[order[:count]])
        return p[order[:count]], prior.lost_mass + float(rest[count - 1])

    def chain(self, piece: Piece) -> UniformizedChain:
        """The same numbers each time, so only the start of a piece has to be kept."""
        return self._chain(piece, self._rates(piece)[0])

    def _chain(self, piece: Piece, rates: np.ndarray) -> UniformizedChain:
        return UniformizedChain(
            piece.p, rates, self.lattice.targets, piece.end - piece.start, self._allowance(piece) / 10
        )

    def _allowance(self, piece: Piece) -> float:
        return float(affordable_loss(len(piece.p))) * (piece.end - piece.start) / self.span

    def _rates(self, piece: Piece) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mean rates `(n, r)` over `piece`, and those at the nodes; none if they are constant."""
        y, h = self.lattice.states[: len(piece.p)], piece.end - piece.start
        # One float inside, because the rates may have either value at a break.
        start, end = math.nextafter(piece.start, piece.end), math.nextafter(piece.end, piece.start)
        if not self.lattice.process.may_vary_in_time:
            return self.lattice.rates(y, start), []
        nodes = [self.lattice.rates(y, min(start + h * node, end)) for node in NODES]
        if all(np.array_equal(nodes[0], other) for other in nodes[1:]):
            some = y[:: len(y) // 1000 + 1]
            times = np.linspace(start, end, math.ceil(TIME_PROBES * h / self.span) + 1)
            first = self.lattice.rates(some, start)
            if all(np.array_equal(first, self.lattice.rates(some, t)) for t in times[1:-1]):
                return nodes[0], []
        return np.tensordot(NODE_WEIGHTS, nodes, 1), nodes

    def step(self, p: np.ndarray, t: float, stop: float) -> tuple[Piece, UniformizedChain]:
        """The next piece from the law `p` at `t`, ending at `stop` or before."""
        shortest = max(1e-12 * self.span, 8 * math.ulp(t))
        while True:
            end = stop if t + 1.01 * self._h >= stop else t + max(self._h, shortest)
            piece, h = Piece(t, min(end, stop), np.pad(p, (0, len(self.lattice) - len(p)))), min(end, stop) - t
            rates, nodes = self._rates(piece)
            clock = max(float(rates.sum(1).max()), 1 / self.span)
            self._check_cost(piece, clock)
            # The terms of one chain are held in memory together.
            longest = min(np.clip(5e6 / len(piece.p), 16, 256) / clock, self.span * (VARYING_SHARE if nodes else 1))
            if h > 1.02 * max(longest, shortest) and self._h > shortest:
                self._h = float(longest)
                continue
            chain = self._chain(piece, rates)
            if chain.leaks.sum() > self._allowance(piece):
                self.lattice.grow(chain.leaks >= self._allowance(piece) / np.count_nonzero(chain.leaks), t + h / 2)
                continue
            error = h / 8 * max((chain.effect(node - rates) for node in nodes), default=0.0)
            factor = float(np.clip(0.9 * math.sqrt(AVERAGING_ERROR / max(error, 1e-300)), 0.2, 2))
            if error > AVERAGING_ERROR and self._h > shortest:
                self._h = h * factor
                continue
            self._h = max(h * factor, self._h if factor == 2 else 0)
            self._ticks += clock * h
            self._work += clock * h * (rates.size + len(rates))
            self._pieces += 1
            return piece, chain

    def _check_cost(self, piece: Piece, clock: float) -> None:
        """Refuse as soon as the rest of the span is sure to cost too much; the lattice never shrinks."""
        lattice, left = self.lattice, self.problem.end - piece.start
        if lattice.process.may_vary_in_time:
            clock = min(
                clock, *(lattice.rates(lattice.states, piece.start + left * x).sum(1).max() for x in (0.3, 0.8))
            )
        n, r = lattice.targets.shape
        if self._ticks + clock * left > MAX_TICKS or self._work + clock * left * n * (r + 1) > self.max_work:
            raise too_large(f"by t = {piece.start:g} total rates reach {clock:.3g} (states so far: {n:,})")
        if self._pieces > MAX_PIECES + len(self.problem.edges) + len(self.problem.breaks):
            raise too_large(f"the rates change so fast that t = {piece.start:g} took over {MAX_PIECES:,} steps")
        checks.fits_in_memory(
            8 * n * (200 + 20 * r), f"A lattice of {n:,} states", "Shorten t_span or narrow the prior."
        )
