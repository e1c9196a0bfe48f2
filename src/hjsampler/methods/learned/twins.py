"""Tests a network against the model at each `y_obs`, with nothing but the model's forward steps.

Of many simulated paths, those are kept that end nearest to the observation. The network then draws a *twin* of each,
back from the same end. If it is right, paths and twins have one law, however wide the neighbourhood is.

Twins cost a second run of the sampler. So the posterior's own draws are first compared with the kept paths, which a
linear regression has moved onto the observation (Beaumont, Zhang and Balding, 2002). That is biased where the
neighbourhood is wide, so it only ever clears a network.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, warn
from hjsampler.model.linear import LinearSDE
from hjsampler.numerics import mix_seed, seeded
from hjsampler.sampling.query import Query
from hjsampler.solution import Score
from hjsampler.solvers.simulate import Simulator, prior_starts, states_like

# Paths `(observation, draw, time, dim)` from the states `(observation, draw, dim)` at `t_obs`.
Walk = Callable[[Tensor, Query], Tensor]

MAX_DIM = 8  # with more coordinates no simulated path ends near an observation
MIN_DRAWS = 200  # fewer have a Monte Carlo error as large as any fault that the test could show
MAX_TESTED = 3  # of many observations: those with the fewest simulated paths around them
# Paths times steps times coordinates in one batch, which is a twentieth of a second in C, and the limits on its paths.
WORK, MIN_PATHS, MAX_PATHS = 15_000_000, 10_000, 100_000
# The batches that are simulated and the paths that are kept: at first, and if that leaves the matter open.
ROUNDS = ((1, 1000), (12, 4000))
NESTED_SHARES = (1, 1 / 4, 1 / 16)  # of those, which are each compared: the nearest show a fault in a small place
ISOLATION_PATHS, ISOLATION_RANK = 4096, 8  # an observation's isolation is its distance to that nearest of so many
TOLERANCE = 0.05  # in posterior sds, beyond Monte Carlo error
# That error, in units of `Gap.noise`, whose mean is 0.8 at most. Chance exceeds the second about once in 5,000.
CLEARING_UNITS, CONVICTING_UNITS = 1.2, 2.5
LEAST_NOISE = 1.5  # A Gaussian's integral is 1.6. That of separate modes is less, but their W1 scatters as widely.
LEAST_SPREAD = 1e-5  # as a share of a coordinate's size: a smaller spread is that of rounding


class Gap(NamedTuple):
    """For each column: W1 between two sets of draws and the scale of its Monte Carlo error, both in sds."""

    distance: Tensor
    noise: Tensor

    def excess(self, units: float) -> Tensor:
        return self.distance - TOLERANCE - units * self.noise


def gap_between(truth: Tensor, draws: Tensor) -> Gap:
    """From `(n, column)` and `(m, column)`, whose distribution functions are `F` and `G`, and `H` when pooled.

    distance = int |F - G| dx / sd,        noise = sqrt(1 / n + 1 / m) int sqrt(H (1 - H)) dx / sd
    """
    n, m = len(truth), len(draws)
    values, order = torch.cat([truth, draws]).sort(0)
    difference = torch.where(order < n, 1 / n, -1 / m).double().cumsum(0)[:-1]
    pooled = torch.arange(1, n + m, dtype=torch.float64)[:, None] / (n + m)
    sd = truth.std(0)
    widths = values.diff(dim=0) / sd.where(sd > LEAST_SPREAD * truth.abs().mean(0), torch.inf)
    noise = math.sqrt(1 / n + 1 / m) * ((pooled * (1 - pooled)).sqrt() * widths).sum(0).clamp(min=LEAST_NOISE)
    return Gap((difference.abs() * widths).sum(0), noise)


class Neighbours(NamedTuple):
    """Simulated paths that end near an observation.

    Attributes:
        states: Shape `(n, time * dim)`, at the judged times.
        ends: Shape `(n, dim)`.
        misses: Shape `(n, observed)`: what would be observed of each, less the observation, in sds of all paths.
    """

    states: Tensor
    ends: Tensor
    misses: Tensor

    def nearest(self, count: int) -> "Neighbours":
        """The nearest first, in float64 on the host."""
        rows = self.misses.norm(dim=1).topk(count, largest=False).indices
        return Neighbours(*(part[rows].to("cpu", torch.float64) for part in self))

    def drift_with_misses(self) -> Tensor:
        """The part of `states` that a linear regression puts down to the misses."""
        centred = self.misses - self.misses.mean(0)
        return self.misses @ torch.linalg.lstsq(centred, self.states - self.states.mean(0), driver="gelsd").solution


class _Trial:
    """The model's paths over the last gap between measurements before `t_obs`, which is all the span with no data."""

    def __init__(self, score: Score, query: Query) -> None:
        problem = score.problem
        self.score, self.query, self.simulator = score, query, Simulator(problem)
        self.like = states_like(problem, query.device)
        self.start = max(edge for edge in problem.edges if edge < query.t_obs)
        kept = [t for t in query.times if self.start <= t < query.t_obs]
        self.times = sorted({kept[0], kept[len(kept) // 2]}) if kept else [self.start]
        self.knots, self.paths = sorted({self.start, *self.times, query.t_obs}), MAX_PATHS
        if not isinstance(problem.process, LinearSDE) or problem.bounds:
            gaps = 1 + problem.edges.index(self.start)
            steps = gaps * len(self.simulator.grid(self._starts(ISOLATION_PATHS), self.knots))
            self.paths = min(max(WORK // (steps * problem.dim), MIN_PATHS), MAX_PATHS)
        self.first_batch = self._batch()

    def _starts(self, n: int) -> Tensor:
        if self.start in self.score.problem.measurements:
            return self.score.draw_marginal_on(n, self.start, self.like)[torch.randperm(n, device=self.like.device)]
        return prior_starts(self.score.problem, n, self.like.device).to(self.like)

    def _batch(self) -> tuple[Tensor, Tensor, Tensor]:
        """The states at the judged times, side by side; those at `t_obs`; and those with the observation's noise."""
        states = dict(zip(self.knots, self.simulator.advance(self._starts(self.paths), self.knots), strict=True))
        ends = measured = states[self.query.t_obs]
        if self.query.obs_noise.any():
            measured = ends + self.query.obs_noise.to(ends) * torch.randn_like(ends)
        return torch.cat([states[t] for t in self.times], 1), ends, measured

    def _unit(self) -> Tensor:
        return self.first_batch[2][:ISOLATION_PATHS].std(0).reciprocal().nan_to_num(posinf=0.0)

    def loneliest_rows(self) -> list[int]:
        """The observations that are farthest from the simulated paths, each in the coordinates that it has."""
        some, unit, isolations = self.first_batch[2][:ISOLATION_PATHS], self._unit(), []
        centre = some.mean(0)
        x = (some - centre) * unit
        for rows in ((self.query.y_obs.to(some) - centre) * unit).split(256):
            seen, y = (~rows.isnan()).to(x), rows.nan_to_num(0.0)
            squares = seen @ x.square().T - 2 * y @ x.T + y.square().sum(1, keepdim=True)
            isolations.append(squares.topk(ISOLATION_RANK, largest=False).values[:, -1])
        return torch.cat(isolations).argsort(descending=True)[:MAX_TESTED].tolist()

    def neighbours(self, row: int, batches: int, count: int) -> Neighbours:
        y, unit, found = self.query.y_obs[row], self._unit(), []
        seen = (~y.isnan()).nonzero()[:, 0].to(unit.device)
        for number in range(batches):
            states, ends, measured = self._batch() if number or batches > 1 else self.first_batch
            found.append(Neighbours(states, ends, ((measured - y.to(unit)) * unit)[:, seen]).nearest(count))
        return Neighbours(*map(torch.cat, zip(*found, strict=True))).nearest(count)

    def _twins(self, near: Neighbours, row: int, walk: Walk) -> Tensor:
        """The network's states `(n, time * dim)`, back from the ends of `near`, on the steps that the user chose."""
        query, count = self.query, len(near.ends)
        request = replace(query, y_obs=query.y_obs[row, None], times=self.times, num_samples=count)
        request = replace(request, seed=mix_seed(query.seed, row, count), progress=False, compile=False)
        return walk(near.ends[None], request)[0].flatten(1)

    def fault(self, row: int, samples: Tensor, walk: Walk) -> tuple[float, float] | None:
        """The worst error in sds and its time, if the network is surely wrong near the observation of this `row`."""
        slots = [k for k, t in enumerate(self.query.times) if t in self.times]
        # Each batch would run a filter through all earlier measurements.
        for batches, count in ROUNDS[: 1 if self.start in self.score.problem.measurements else None]:
            near = self.neighbours(row, batches, count)
            if slots:
                truth = near.states - near.drift_with_misses()
                draws = samples[row, : 4 * count, slots].flatten(1).to(truth)
                if gap_between(truth, draws).excess(CLEARING_UNITS).max() < 0:
                    return None
        twins = self._twins(near, row, walk).to(near.states)
        for share in NESTED_SHARES:
            inner = Neighbours(*(part[: int(share * count)] for part in near))
            drift = inner.drift_with_misses()
            gap = gap_between(inner.states - drift, twins[: len(drift)] - drift)
            excess, worst = gap.excess(CONVICTING_UNITS).max(0)
            if excess > 0:
                return float(gap.distance[worst]), self.times[int(worst) // self.score.problem.dim]
        return None


def check_at_observations(score: Score, query: Query, samples: Tensor, walk: Walk) -> None:
    """Warn if `walk`, which drew `samples` `(observation, draw, time, dim)`, is wrong near an observation."""
    has_nothing_to_test = query.y_obs.isnan().all() or query.times[0] == query.t_obs or query.reweight
    problem = score.problem
    is_out_of_reach = problem.dim > MAX_DIM or problem.parameters or problem.needs_timetable
    if has_nothing_to_test or is_out_of_reach or query.num_samples < MIN_DRAWS:
        return
    with seeded(mix_seed(query.seed)):
        trial = _Trial(score, query)
        for row in trial.loneliest_rows():
            where = f"observation {row}" if len(query.y_obs) > 1 else "the observation"
            try:
                fault = trial.fault(row, samples, walk)
            except DivergenceError as error:
                warn(f"The network could not be tested against the model near {where}. {error}")
                return
            if fault:
                steps = "take finer steps, " if query.steps or query.dt else ""
                warn(
                    f"Near {where}, the network's draws at t = {fault[1]:g} differ from the model's own paths by "
                    f"{fault[0]:.2f} sd, so the result is wrong. To cure it, {steps}train longer, sample with "
                    "reweight=true, or use score=auto."
                )
                return
