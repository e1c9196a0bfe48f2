"""Metropolis moves of a few directions at a time, for many unknowns.

With 30 unknowns no mixture fits well enough for a move of all of them to be accepted. But Cholesky's factor of the
candidates' covariance, in a random order, gives directions that suit a network of rates: each moves one unknown, holds
those before it, and lets those after it follow. A candidate renews some of its coordinates `e` along these,

    e' = sqrt(1 - length^2) e + length noise         (Cotter and others, 2013),

and how many, and by what length, follows how far each choice has carried the slowest unknowns.

Some moves are *leaps* of one unknown across its prior, with those that are tied to it following by whole multiples.
They reach a plateau that the candidates have lost, as where both rates of a reversible step are so fast that only their
ratio matters.
"""

import math

import torch
from torch import Tensor

# The short lengths serve where the posterior is thinner than the candidates' whole cloud. The one above 1 is a plain
# random step, by which a cloud that is too narrow spreads.
LENGTHS = (2.5, 1.0, 0.35, 0.1, 0.02)
EVEN_SHARE = 0.4  # of the moves, which is spread evenly, since the hardest unknowns add least to the distance
MEMORY = 0.9  # of the tallies, after each move
MOST_FOCUS = 30.0  # how many times as often as the quickest unknown a slow one is moved
WIDENING = 1.1  # of the covariance's root, so that the candidates reach into tails
LEAP_SHARE, SHORTEST_LEAP = 0.3, 0.08  # of the moves; of a prior's sd. Lengths are even on a log scale, up to that sd.
LEAST_TIE = 0.3  # the correlation from which an unknown may follow a leap. Each leap draws its own threshold above it.
JITTER = 1e-12  # added to a correlation matrix, so that copies of a few candidates have a factor


class SubspaceMoves:
    """Proposes moves for candidates `(run, candidate, size)`, and learns from their fate."""

    def __init__(self, prior_sds: Tensor) -> None:
        self.prior_sds, size = prior_sds, len(prior_sds)
        counts = sorted({min(3**power, size) for power in range(math.ceil(math.log(size, 3)) + 1)})
        self.counts, self.lengths = torch.cartesian_prod(
            torch.tensor(counts).double(), torch.tensor(LENGTHS).double()
        ).T
        self.tries, self.distances = torch.ones(2, len(self.counts), dtype=torch.float64)
        self._kinds, self._reaches = torch.zeros(0, dtype=torch.long), self.tries[:0]
        self._focus = torch.ones(size, dtype=torch.float64)

    def focus_on_slowest(self, speeds: Tensor) -> None:
        """`speeds` `(size,)` say how well each unknown has mixed, in any unit."""
        self._focus = (speeds.max() / speeds.clamp(min=JITTER)).clamp(1, MOST_FOCUS)

    def proposed(self, v: Tensor, examples: Tensor) -> tuple[Tensor, Tensor]:
        """New candidates, and the log ratio of the backward move's density to the forward one's.

        Args:
            examples: Shape `(run, any, size)`: those whose moments shape each run's moves.
        """
        is_leap = torch.rand(v.shape[:2]) < LEAP_SHARE
        new, balance = self._renewed(v, examples)
        self._reaches *= ~is_leap.flatten()
        return (v + self._leaps(examples, v.shape[1])).where(is_leap[..., None], new), balance * ~is_leap

    def _leaps(self, examples: Tensor, count: int) -> Tensor:
        """Shape `(run, count, size)`. Their law is symmetric."""
        runs, root = len(examples), _moments(examples)[1]
        sds, leaders = (
            root.norm(dim=2),
            torch.multinomial(self._focus, runs * count, replacement=True).view(runs, count),
        )
        own = torch.arange(runs)[:, None], leaders
        correlations = (root @ root.mT / sds[:, None] / sds[..., None])[own]
        is_tied = correlations.abs() > LEAST_TIE + (1 - LEAST_TIE) * torch.rand(runs, count, 1)
        multiples = (correlations * sds[:, None] / sds[own][..., None]).round() * is_tied
        lengths = self.prior_sds[leaders] * SHORTEST_LEAP ** torch.rand(runs, count) * torch.randn(runs, count)
        return lengths[..., None] * multiples

    def _renewed(self, v: Tensor, examples: Tensor) -> tuple[Tensor, Tensor]:
        order, merits = torch.randperm(v.shape[2]), (self.distances / self.tries).square() + JITTER
        shares = EVEN_SHARE / len(merits) + (1 - EVEN_SHARE) * merits / merits.sum()
        kinds = torch.multinomial(shares, v.shape[:2].numel(), replacement=True).view(v.shape[:2])
        mean, root = _moments(examples[..., order])
        e = torch.linalg.solve_triangular(root.mT, v[..., order] - mean, upper=True, left=False)
        turns = (torch.empty_like(e).exponential_() / self._focus[order]).argsort(2).argsort(2)
        is_renewed = turns < self.counts[kinds, None]
        length = self.lengths[kinds, None] * is_renewed
        renewed = (1 - length.square()).sqrt().nan_to_num(1.0) * e + length * torch.randn_like(e)
        shift = (renewed - e) @ root.mT
        reaches = (shift.square() / root.square().sum(2)[:, None]) @ self._focus[order].square()
        self._kinds, self._reaches, new = kinds.flatten(), reaches.flatten(), v + shift[..., order.argsort()]
        return new, (renewed.square() - e.square()).sum(2) / 2 * (self.lengths[kinds] <= 1)

    def learn(self, is_taken: Tensor) -> None:
        """From which of the last proposals were accepted."""
        self.tries = MEMORY * self.tries + self._kinds.bincount(minlength=len(self.tries))
        self.distances = (MEMORY * self.distances).index_add(0, self._kinds, self._reaches * is_taken.flatten())


def _moments(v: Tensor) -> tuple[Tensor, Tensor]:
    sds, means = torch.std_mean(v, 1, keepdim=True)
    z = (v - means) / sds.where(sds > 0, 1.0)
    factor = torch.linalg.cholesky_ex(z.mT @ z / z.shape[1] + JITTER * torch.eye(z.shape[2])).L
    return means, WIDENING * sds.where(sds > 0, 1.0).mT * factor
