"""Posterior paths from learned backward transitions, for many series in one batch.

A path is drawn first at the knots, from the last to the first. Bridges then fill in the times that are kept, each
between its nearest drawn neighbours. So the law at a knot does not depend on which times are kept.
"""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hjsampler.devices import NETWORK_VALUES, STATE_COPIES, halving, paths_that_fit
from hjsampler.errors import notify
from hjsampler.methods.learned.twins import check_at_observations
from hjsampler.methods.transitions.score import TransitionScore
from hjsampler.nn.backward import BackwardNetwork, Moment
from hjsampler.nn.mixture import NetworkMixture
from hjsampler.sampling import diffusion
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.starts import draw_starts
from hjsampler.sampling.weights import PathWeights
from hjsampler.solvers.backward import BackwardStep, Paths, walk

CPU_PATHS = 8192  # in one batch, so that a layer's values stay in the cache


def _bisection(low: int, high: int) -> Iterator[tuple[int, int, int]]:
    """Each index between `low` and `high`, with the nearest below and above it among those that came before."""
    if high - low > 1:
        middle = (low + high) // 2
        yield low, middle, high
        yield from _bisection(low, middle)
        yield from _bisection(middle, high)


class NetworkStep(BackwardStep[int]):
    """Draws the paths of some series in the network's units, on the network's device.

    Each series has its own knots, so `times` and `intervals` hold their numbers.

    Args:
        series: The index of the series of each group of paths, `(group,)`.
        given: What the network reads of each path's parameters, `(group or 1, n or 1, any)`.
    """

    def __init__(
        self,
        score: TransitionScore,
        network: BackwardNetwork,
        series: Tensor,
        t_obs: float,
        generator: torch.Generator,
        given: Tensor | None,
    ) -> None:
        self.score, self.network, self.generator = score, network, generator
        self.device = network.roughness.device
        self.given = None if given is None else given.to(self.device)
        self.walls, self.groups = score.walls(self.device), torch.arange(len(series), device=self.device)
        knots = score.knots.times[series]
        self.knots = knots[:, : int((knots < t_obs).sum(1).max()) + 1].clamp(max=t_obs)
        self.summaries = score.summaries[series].to(self.device)
        self.times = range(self.knots.shape[1])[::-1]
        self.intervals, self.noise_dim = self.times[1:], 0

    def _moment(self, knot: Tensor, t: Tensor) -> Moment:
        elapsed = t - self.knots.gather(1, knot[:, None])[:, 0]
        return Moment(*(part.to(self.device) for part in self.score.moment(knot, elapsed)))

    def _draw(self, mixture: NetworkMixture) -> Tensor:
        x = mixture.sample(mixture.shift.shape[:-1], self.generator)
        return x if self.walls is None else (2 * x.clamp(*self.walls) - x).clamp(*self.walls)

    def step(self, paths: Paths, k: int, normal: Tensor, generator: torch.Generator | None) -> Paths:
        """The step's mixture, conditioned on the box that holds the process at the knot `k`.

        For a later state unlike any of its training, the network may put all its mass outside. The marginal then
        takes over, which returns the path to the attractor.
        """
        later, knot = paths.y.unflatten(0, (len(self.groups), -1)), torch.full((len(self.groups),), k, device="cpu")
        start, end = (self._moment(knot, self.knots[:, j]) for j in (k, k + 1))
        summary, support = self.summaries[:, k, None], self.score.support(k)
        step = self.network.step(summary, start, end, later, self.given)
        x = self._draw(step)
        if support is not None:
            low, high = support.to(self.device)
            marginal = self.network.marginal(summary, start)._replace(shift=start.mean.expand_as(later))
            for mixture in (step, step, marginal, marginal):
                x = torch.where(((x < low) | (x > high)).any(-1, keepdim=True), self._draw(mixture), x)
        return Paths(x.flatten(0, 1))

    def at_knots(self, last: Tensor) -> Tensor:
        """States `(group, knot, n, dim)`, from those at `t_obs`, `(group, n, dim)`."""
        states = [paths.y.reshape(last.shape) for paths in walk(self, Paths(last.flatten(0, 1)), self.generator)]
        return torch.stack(states[::-1], 1)

    def paths(self, last: Tensor, times: Sequence[float]) -> Tensor:
        """States `(group, n, time, dim)`."""
        at_knots, kept = self.at_knots(last), dict[int, Tensor]()
        for below, k, above in _bisection(-1, len(times)):
            now = torch.full_like(self.knots[:, 0], times[k])
            knot = ((self.knots <= times[k]).sum(1) - 1).clamp(max=self.knots.shape[1] - 2)
            ends, states = [], []
            for side, neighbour, nearer in ((0, below, torch.maximum), (1, above, torch.minimum)):
                t, y = (
                    self.knots.gather(1, knot[:, None] + side)[:, 0],
                    at_knots[self.groups, knot.to(self.device) + side],
                )
                if neighbour in kept:
                    t = nearer(t, torch.full_like(t, times[neighbour]))
                    y = torch.where((t == times[neighbour]).to(self.device)[:, None, None], kept[neighbour], y)
                ends.append(self._moment(knot, t))
                states.append(y)
            summary = self.summaries[self.groups, knot.to(self.device), None]
            kept[k] = self._draw(
                self.network.bridge(
                    summary, ends[0], self._moment(knot, now), ends[1], states[0], states[1], self.given
                )
            )
        return torch.stack([kept[k] for k in range(len(times))], 2)


def walk_back(
    score: TransitionScore, last: Tensor, series: Tensor, query: Query, given: Tensor | None = None
) -> Tensor:
    """Paths `(observation, draw, time, dim)` from the states `last` `(observation, draw, dim)` at `t_obs`.

    Where parameters were drawn, `given` `(observation, draw, any)` holds their features.
    """
    units, (count, draws, dim) = score.units, last.shape
    # Float32 keeps four digits of the spread while the mean is within a thousand sds of 0.
    dtype = torch.float64 if (units.origin.abs() > 1000 * units.unit).any() else torch.float32
    query.check_memory(dtype.itemsize)
    samples = torch.empty(count, draws, len(query.times), dim, dtype=dtype, device="cpu")
    network, generator = copy.deepcopy(score.network).to(query.device), torch.Generator(query.device)
    generator.manual_seed(query.seed)

    def fill(batch: int) -> None:
        width = min(draws, batch)
        for first in range(0, count, batch // width):
            rows = slice(first, first + batch // width)
            for start in range(0, draws, width):
                part = rows, slice(start, start + width)
                own = score.fixed_features() if given is None else given[part]
                method = NetworkStep(score, network, series[rows], query.t_obs, generator, own)
                paths = method.paths(units.standard(last[part]).to(query.device), query.times)
                samples[part] = score.problem.confined(units.natural(paths, dtype)).cpu()

    values = 2 * dim * (score.knots.times.shape[1] + 2 * len(query.times)) + STATE_COPIES * dim**2 + NETWORK_VALUES
    halving(fill, CPU_PATHS if query.device.type == "cpu" else paths_that_fit(query.device, 4 * values))
    if query.times[-1] == query.t_obs:
        samples[:, :, -1] = score.problem.confined(last).cpu()
    return samples


def warn_of_steps(query: Query) -> None:
    """Tell the user of options that only the reversed SDE has."""
    if query.steps or query.dt or query.solver != "heun" or query.compile:
        notify("solver, steps, dt and compile have no effect: this network learned its backward transitions whole.")


def draw_paths(score: TransitionScore, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths of one series. Learned steps have no density under the process, so weights need the reversed SDE."""
    if query.reweight:
        return diffusion.draw_paths(score, query)
    warn_of_steps(query)
    if not query.y_obs.isnan().all():
        warn_if_unusual(score.draw_marginal(REFERENCE_DRAWS, query.t_obs), query, "learned")

    def walk_from(last: Tensor, query: Query) -> Tensor:
        return walk_back(score, last, torch.zeros(len(last), dtype=torch.long), query)

    samples = walk_from(draw_starts(score, query), query)
    check_at_observations(score, query, samples, walk_from)
    return samples, None
