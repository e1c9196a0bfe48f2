"""The master equation over a stretch of constant rates, by uniformisation (Jensen's method).

With a clock faster than any state's total rate, `P = I + Q / clock` is a transition matrix, and

    p(t + h) = sum_k Poisson(k; clock h) p(t) P^k.

No term is negative, so the smallest probabilities keep their relative accuracy.
"""

import math

import numpy as np
import torch

# Strictly faster, so that every state has a chance to stay, and that chance a logarithm.
CLOCK_MARGIN = 1.02


class UniformizedChain:
    """Carries `p` `(n,)` over a time `h`. What jumps to a state beyond the first `n` is lost.

    Attributes:
        terms: `p P^k`, shape `(ticks, n)`.
        weights: The Poisson probabilities `(ticks,)`, up to where the rest, `tail`, is below `tolerance`.
        stay: The diagonal of `P`.
        sources: Shape `(n, r)`: the state from which each jump arrives.
        arrivals: Shape `(n, r)`: the entry of `P` for that jump; 0 where there is no such state.
        end: `p` after the time `h`.
        leaks: Shape `(n, r)`: the mass that each jump out of each state loses.
    """

    def __init__(self, p: np.ndarray, rates: np.ndarray, targets: np.ndarray, h: float, tolerance: float) -> None:
        from scipy.sparse import csr_array

        n, r = rates.shape
        self._targets, self._inside = targets[:n], (targets[:n] >= 0) & (targets[:n] < n)
        ticks = max(CLOCK_MARGIN * float(rates.sum(1).max()) * h, 1e-300)
        chances = rates * h / ticks
        self.stay = 1 - chances.sum(1)
        self.sources = self._on_arrival(np.arange(n)[:, None].repeat(r, 1))
        self.arrivals = self._on_arrival(chances)
        entries, columns = np.c_[self.stay, self.arrivals], np.c_[np.arange(n), self.sources].astype(np.int32)
        step = csr_array((entries.ravel(), columns.ravel(), np.arange(n + 1, dtype=np.int32) * (r + 1)), (n, n))

        k = torch.arange(int(ticks + 20 * math.sqrt(ticks)) + 80, dtype=torch.float64)
        weights = (k * math.log(ticks) - ticks - (k + 1).lgamma()).exp().numpy()
        more = np.append(weights[:0:-1].cumsum()[::-1], 0.0)  # the chance of more than k ticks
        count = int((more > tolerance).sum()) + 1
        self.weights, self.tail = weights[:count], float(more[count - 1])
        self.terms = np.empty((count, n))
        self.terms[0] = p
        for tick in range(1, count):
            self.terms[tick] = step @ self.terms[tick - 1]
        self.end = self.weights @ self.terms
        self.leaks = ((more[:count] - self.tail) @ self.terms)[:, None] * chances * ~self._inside

    def _on_arrival(self, values: np.ndarray) -> np.ndarray:
        """Move each of `values` `(n, r)` to the state where its jump ends."""
        moved = np.zeros_like(values)
        moved[self._targets[self._inside], self._inside.nonzero()[1]] = values[self._inside]
        return moved

    def effect(self, change: np.ndarray) -> float:
        """How fast a `change` `(n, r)` of the rates would move `p`, in the 1-norm."""
        flux = change * (self.terms[0] + self.end)[:, None] / 2
        return float(abs((self._on_arrival(flux) - flux).sum(1)).sum())
