"""Training for any series: paths are simulated together with their measurements, so no filter is needed."""

import math

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.numerics import seeded
from hjsampler.scores.learned.amortized import AmortizedScore, lasting
from hjsampler.scores.learned.backward import Units
from hjsampler.scores.learned.design import Coverage, Design
from hjsampler.scores.learned.series import Example
from hjsampler.solvers.simulate import Simulator
from hjsampler.training.batches import seeded_on
from hjsampler.training.settings import TrainerSettings
from hjsampler.training.transitions import (
    POOL_VALUES,
    TIME_SCALES,
    PathBatch,
    PathBatches,
    Points,
    bridge_places,
    drift_rates,
    roughness,
)

MAX_KNOTS = 2000  # in one series, all of which the recurrent unit reads at every step of training
POOL_PATHS = 8192
TIMES_PER_GAP = 10  # at which the pool records its paths
# The recurrent unit costs about as much for few series as for many, so a batch holds this many times `batch_size`.
BATCH_FACTOR = 2


def _depends_on_time(problem: Problem, y: Tensor, example: Example) -> bool:
    def values(t: float) -> Tensor:
        with seeded(0):
            measured = example.measure(y[:, None], torch.tensor([t], dtype=torch.float64))[0][:, 0]
        return torch.cat([problem.process.probe(y, t), measured], 1).nan_to_num()

    first, *others = (
        values(problem.start + share * (problem.end - problem.start)) for share in np.arange(32) * 0.618 % 1
    )
    return bool(problem.breaks) or not all(torch.equal(first, other) for other in others)


def untrained_amortized(
    problem: Problem, coverage: Coverage, network: NetworkSettings, trainer: TrainerSettings, seed: int
) -> AmortizedScore:
    """Fix the units of states, values and times, from a small simulation."""
    example = Example(problem)
    horizon = problem.start + coverage.length * (problem.end - problem.start)
    model = lasting(problem, horizon, None)
    try:
        # No step need be longer than a long gap of the example.
        longest = float(np.clip(TIME_SCALES / max(drift_rates(model)[0], 1e-300), example.gap / 8, 3 * example.gap))
        times = torch.linspace(
            problem.start, horizon, 2 * math.ceil((horizon - problem.start) / longest) + 1, dtype=torch.float64
        )
        if (count := (horizon - problem.start) / min(longest, coverage.gaps[0] * example.gap)) > MAX_KNOTS:
            raise InputError(
                f"amortize=true takes series of up to {MAX_KNOTS:,} steps, and these would have {count:,.0f}. "
                "Shorten t_span and the example, or sample with score=auto."
            )
        with seeded(1):
            first = model.confined(model.prior.sample(2048))
            paths = torch.stack(list(Simulator(model, trainer.solver, trainer.dt).advance(first, times.tolist())), 1)
            values = example.measure(paths, times)[0].flatten(0, 1)
    except DivergenceError as error:
        raise DivergenceError(f"{error} Training series last to t = {horizon:g}; amortize.length sets that.") from None
    units = Units.of(paths.flatten(0, 1), longest)
    x, sd = units.standard(paths), values.std(0)
    first_sd = (x[:, 0] - x[0, 0]).std(0)
    moments = values.mean(0), torch.where(sd > 0, sd, 1.0), x[0, 0] + (x[:, 0] - x[0, 0]).mean(0), first_sd
    timed = _depends_on_time(model, paths[:16, -1], example)
    design = Design(coverage, problem.start, horizon, example.gap, model.breaks, timed, *moments)
    score = AmortizedScore(problem, network, seed, units, design)
    score.network.roughness = roughness(x[:, :-2], x[:, 1:-1], x[:, 2:], (times[2] - times[0]) / longest)
    return score


class SeriesBatches(PathBatches):
    """Measures paths of a pool afresh for every batch. The series of one batch share their times."""

    def __init__(self, score: AmortizedScore, settings: TrainerSettings, seed: int, like: Tensor) -> None:
        super().__init__(score, settings, seed, like)
        self.score, self.design, self.example = score, score.design, Example(score.example, score.design.timed)
        self.simulator = Simulator(lasting(score.example, score.design.horizon, None), settings.solver, settings.dt)
        with seeded_on(
            self.device, 2
        ):  # this fixes the simulator's steps, so that they do not depend on which pool comes first
            self.refresh(self.prior)

    def refresh(self, prior: Prior) -> None:
        design, model = self.design, self.simulator.problem
        count = math.ceil(TIMES_PER_GAP * (design.horizon - design.start) / min(design.gap, self.score.units.longest))
        self.times = np.unique([design.start, *design.breaks, *np.random.uniform(*model.t_span, count), design.horizon])
        first = model.confined(prior.sample(min(POOL_PATHS, POOL_VALUES // (count * model.dim)))).to(self.like)
        self.pool = torch.stack(
            [self.score.units.standard(y) for y in self.simulator.advance(first, self.times.tolist())]
        )

    def draw(self, prior: Prior) -> PathBatch:
        score, design, longest = self.score, self.design, self.score.units.longest
        end = design.start + np.random.uniform(0.25, 1) * (design.horizon - design.start)
        knots, measured = design.knots(self.example.times(design.coverage, end), end, longest)
        places = torch.from_numpy(np.searchsorted(self.times, [*knots, end]).clip(max=len(self.times) - 1))
        device, count = self.device, len(knots)
        places, times = places.to(device), torch.from_numpy(self.times).to(device)
        paths = torch.randint(
            self.pool.shape[1], (max(2, BATCH_FACTOR * self.settings.batch_size // count),), device=device
        )

        at_knots = times[places[:-1]]
        values, noise = self.example.measure(
            score.units.natural(self.pool[places[None, :-1], paths[:, None]]), at_knots
        )
        seen = torch.zeros(count, 1, dtype=torch.bool).index_fill_(0, torch.from_numpy(measured), True)
        values = torch.where(seen.to(device) & self.example.kept(values), values, torch.nan)

        def points(summary: Tensor, *offsets: Tensor) -> Points:
            knot, path = summary % count, paths[summary // count]
            where = [places[knot] + offset for offset in offsets]
            moments = [score.moment(knot, times[place] - at_knots[knot]) for place in where]
            return Points(summary, moments, [self.pool[place, path, None] for place in where])

        every = torch.arange(len(paths) * count, device=device)
        last = places.diff()[every % count]
        # A series mostly ends at a measurement, so half of the marginals are for the knot itself.
        anywhere = ((2 * torch.rand(len(every), device=device) - 1).clamp(min=0) * (last + 1)).long().minimum(last)
        some = torch.randint(len(every), (len(every) // 3,), device=device)
        rows = design.rows(at_knots[None], values, noise, longest)
        return PathBatch(
            rows, points(every, anywhere), points(every, 0 * last, last), points(some, *bridge_places(last[some]))
        )
