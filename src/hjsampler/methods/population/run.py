"""Runs the chains for as long as they are asked to, and keeps their draws."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjsampler.fitting.mixing import Mixing
from hjsampler.methods.population import warmup
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.marginal import MIXTURE_SIZE

EFFECT_SHARE = 0.5  # of a wanted size, for the worst of all effects, which looks worse than it is as there are so many
FIRST_SWEEPS, MAX_SWEEPS = 12, 800
# The chains are judged again when they should have enough and some to spare, within these factors of their length.
SPARE, LEAST_GROWTH, MOST_GROWTH = 1.05, 1.12, 1.7
BURNT = 0.12  # the share of the sweeps that is left out, as the earliest. After a drift, half of the rest goes too.
HELD_DRAWS = 12_000  # beyond these, every other sweep is dropped


class Run:
    """The sweeps of `chains` after their warm-up. The proposals change only between ever longer stretches.

    Attributes:
        of_parameters, of_effects: How `u` and `x` have mixed.
        work: The subjects that it has solved.
    """

    of_parameters: Mixing
    of_effects: Mixing

    def __init__(self, chains: Chains, effort: float) -> None:
        self.chains, self.effort, self.work = chains, effort, 0
        self._held: list[tuple[int, Tensor, Tensor]] = []
        self._done, self._stride, self._most = 0, 1, math.ceil(MAX_SWEEPS * max(effort, 1))
        chains.lost = chains.tried = 0
        self._sweep_until(FIRST_SWEEPS)

    @property
    def size(self) -> float:
        """The effective draws of the worst parameter, or what the worst effect counts for."""
        return float(torch.cat([self.of_parameters.sizes, self.of_effects.sizes.flatten() / EFFECT_SHARE]).min())

    @property
    def is_spent(self) -> bool:
        return self._done >= self._most

    def draws(self) -> tuple[Tensor, Tensor]:
        """`u` and `x`, chain after chain."""
        _, u, x = zip(*self._held, strict=True)
        return torch.stack(u, 1).flatten(0, 1), torch.stack(x, 1).flatten(0, 1)

    def extend(self, wanted: float, advanced: Callable[[float], object], may_drift: bool = False) -> None:
        """Until the `size` is as `wanted`, or the sweeps are spent. `advanced` hears of the share that is done."""
        while not self.is_spent:
            if self.of_parameters.drift.any() and not (may_drift and self.size >= wanted):
                self.start_again()
            elif self.size < wanted:
                self._go_on(min(max(SPARE * wanted / self.size, LEAST_GROWTH), MOST_GROWTH))
            else:
                return
            advanced(min(self.size / wanted, 1))

    def start_again(self) -> None:
        """Drop the earlier half of the draws, in which the chains may still have been on their way, and go on."""
        self._held = self._held[len(self._held) // 2 :]
        self._go_on(MOST_GROWTH)

    def learn(self) -> None:
        """Fit the proposals and the guide to the draws."""
        u, x = self.draws()
        self.chains.adapt(u, with_mixture=bool((self.of_parameters.sizes > MIXTURE_SIZE).all()))
        self.chains.refit(u, x, 2 * warmup.regression_points(self.chains.hierarchy), True)

    def _go_on(self, growth: float) -> None:
        warmup.tune_solver(self.chains, self.effort)
        self.learn()
        self._sweep_until(min(math.ceil(growth * self._done), self._most))

    def _sweep_until(self, until: int) -> None:
        chains, before = self.chains, self.chains.hierarchy.solved
        for sweep in range(self._done, until):
            chains.sweep()
            if sweep % self._stride == 0:
                self._held.append((sweep, chains.point.u, chains.point.x))
        self.work += chains.hierarchy.solved - before
        self._done, self._held = until, [each for each in self._held if each[0] >= BURNT * until]
        while len(self._held) * len(chains) > HELD_DRAWS * max(self.effort, 1):
            self._held, self._stride = self._held[::2], 2 * self._stride
        _, u, x = zip(*self._held, strict=True)
        self.of_parameters, self.of_effects = Mixing.of(torch.stack(u)), Mixing.of(torch.stack(x))
