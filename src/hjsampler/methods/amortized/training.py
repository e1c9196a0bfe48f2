"""Training for any series: paths are simulated together with their measurements, so no filter is needed."""

import math

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.methods.amortized.inputs import Inputs
from hjsampler.methods.amortized.parameters import EPS, ParameterScales
from hjsampler.methods.amortized.population import Cohort, Population, typical
from hjsampler.methods.amortized.score import AmortizedScore, KnotRows
from hjsampler.methods.amortized.series import Example
from hjsampler.methods.learned.batches import HOST
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.transitions.design import Coverage, Design
from hjsampler.methods.transitions.score import Units
from hjsampler.methods.transitions.training import (
    TIME_SCALES,
    PathBatch,
    PathBatches,
    StateGroups,
    bridge_places,
    drift_rates,
    roughness,
)
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.numerics import seeded
from hjsampler.solvers.simulate import batch_step
from hjsampler.solvers.step_control import float32_too_coarse

MAX_KNOTS = 2000  # in one series, all of which the recurrent unit reads at every step of training
POOL_PATHS, POOL_STATES = 6144, 2_000_000  # a pool has the first for each unit of rows, and at least the second
TIMES_PER_GAP, MIN_TIMES = 10, 100  # at which the pool records its paths
GROUPS = 32  # of a pool whose paths have inputs, each with its own times at which those change
# In units of `batch_size`: the rows that the recurrent unit reads, and those at which the paths' mixtures are fitted.
# A series tells of its parameters only once, however long it is, so learning those takes more series.
ROWS, ROWS_WITH_PARAMETERS = (2, 2.0), (4, 0.75)
HALVINGS = 2  # of the step, if paths explode under parameters that are stiffer than the typical ones
# Given its parameters, an ODE's state has no density. Its marginal only serves to spot unlike series, so it is learned
# with this much noise, in the network's units.
ODE_BLUR = 0.03
FIXED_SHARE = 0.3  # of the summaries, at which the network is told some parameters and learns the law of the others


def _check(problem: Problem, trainer: TrainerSettings) -> None:
    if not (problem.data or problem.parameters or problem.process.eps_range):
        raise InputError("amortize=true needs data: an example that shows what is measured, and about how often.")
    unknowns = Unknowns(problem)
    follows = problem.data and unknowns.holds_start and 0 < unknowns.size == len(problem.parameters)
    if problem.process.is_deterministic and not follows:
        raise InputError(
            "amortize=true takes eps: 0 only with data, and with unknown parameters that fix the whole path. "
            "Make an uncertain start a parameter, as in prior: {mean: [x0], std: 0}, or sample with score=auto."
        )
    if trainer.solver != "heun":
        raise InputError(f"amortize=true does not take trainer.solver={trainer.solver}. Leave it out.")


def _depends_on_time(model: Problem, y: Tensor, example: Example) -> bool:
    def values(t: float) -> Tensor:
        with seeded(0):
            measured = example.measure(y[:, None], torch.tensor([t], dtype=torch.float64), model.context.at(t))[0]
        return torch.cat([model.process.probe(y, t), measured[:, 0]], 1).nan_to_num()

    first, *others = (values(model.start + share * (model.end - model.start)) for share in np.arange(32) * 0.618 % 1)
    return bool(model.breaks) or not all(torch.equal(first, other) for other in others)


def _trial_run(population: Population, scales: ParameterScales, times: np.ndarray, halvings: int) -> Cohort:
    """Some paths. The population's step is halved while they explode."""
    try:
        return population.drawn(
            population.model.prior, times, draw_parameters(scales.priors, 4096), [times], HOST, 4096
        )
    except DivergenceError:
        if not halvings:
            raise
    population.step /= 2
    return _trial_run(population, scales, times, halvings - 1)


def untrained_amortized(
    problem: Problem, coverage: Coverage, network: NetworkSettings, trainer: TrainerSettings, seed: int
) -> AmortizedScore:
    """Fix the units of states, values and times, from a small simulation."""
    _check(problem, trainer)
    example, scales, inputs = Example(problem), ParameterScales(problem), Inputs(problem, coverage.inputs)
    horizon = problem.start + coverage.length * (problem.end - problem.start) if problem.data else problem.end
    model, span = typical(problem, inputs, horizon), horizon - problem.start
    try:
        # No step need be longer than a long gap of the example.
        longest = float(np.clip(TIME_SCALES / max(drift_rates(model)[0], 1e-300), example.gap / 8, 3 * example.gap))
        longest = min(longest, span)
        if (count := span / min(longest, coverage.gaps[0] * example.gap)) > MAX_KNOTS:
            raise InputError(
                f"amortize=true takes series of up to {MAX_KNOTS:,} steps, and these would have {count:,.0f}. "
                "Shorten t_span and the example, or sample with score=auto."
            )
        times = np.linspace(problem.start, horizon, 2 * math.ceil(span / longest) + 1)
        with seeded(1):
            population = Population(model, inputs, trainer.dt or batch_step(model))
            cohort = _trial_run(population, scales, times, 0 if trainer.dt else HALVINGS)
            given = cohort.parameters | inputs.named(cohort.inputs)
            paths, given = cohort.states.transpose(0, 1), {k: v.expand(len(times), -1).T for k, v in given.items()}
            values = example.measure(paths, torch.from_numpy(times), given)[0].flatten(0, 1)
    except DivergenceError as error:
        raise DivergenceError(f"{error} Training series last to t = {horizon:g}; amortize.length sets that.") from None
    units, mean = Units.of(paths.flatten(0, 1), longest), values.nanmean(0)
    x, sd = units.standard(paths), (values - mean).square().nanmean(0).sqrt()
    first_sd = (x[:, 0] - x[0, 0]).std(0)
    moments = mean, torch.where(sd > 0, sd, 1.0), x[0, 0] + (x[:, 0] - x[0, 0]).mean(0), first_sd
    timed = _depends_on_time(model, paths[:16, -1], example)
    design = Design(coverage, problem.start, horizon, example.gap, model.breaks, population.step, timed, *moments)
    score = AmortizedScore(problem, network, seed, units, design, scales)
    length = torch.tensor(times[2] - times[0]) / longest
    score.network.roughness = roughness(x[:, :-2], x[:, 1:-1], x[:, 2:], length)
    return score


class SeriesBatches(PathBatches):
    """Measures paths of a pool afresh for every batch. The series of one batch share their times."""

    def __init__(self, score: AmortizedScore, settings: TrainerSettings, seed: int, like: Tensor) -> None:
        super().__init__(score, settings, seed, like)
        self.score, self.design, self.example = score, score.design, Example(score.example, score.design.timed)
        self.read, self.fitted = ROWS_WITH_PARAMETERS if score.example.parameters and score.example.data else ROWS
        self.population = score.population()
        noisy, size = not score.problem.process.is_deterministic, score.units.origin.abs() + 4 * score.units.unit
        if noisy and not float32_too_coarse(size, score.units.unit):
            self.like = like.float()
        self.population.step = settings.dt or self.population.step

    def refresh(self, prior: Prior) -> None:
        score, design, model = self.score, self.design, self.population.model
        count = math.ceil(TIMES_PER_GAP * (design.horizon - design.start) / min(design.gap, score.units.longest))
        drawn = np.random.uniform(*model.t_span, max(count, MIN_TIMES))
        self.times = np.unique([design.start, *design.breaks, *drawn, design.horizon])
        # Inputs change at the rows of a series, so with inputs those are chosen before the paths are simulated.
        self.rows = [self.example.times(design.coverage, design.horizon) for _ in range(GROUPS if score.inputs else 1)]
        n = min(
            max(self.read * POOL_PATHS, POOL_STATES // len(drawn)),
            self.pool_values // (len(drawn) * (model.dim + len(score.inputs))),
        )
        n -= n % len(self.rows)
        cohort = self.population.drawn(
            prior, self.times, draw_parameters(score.scales.priors, n), self.rows, self.like, n
        )
        self.pool, self.held = score.units.standard(cohort.states), cohort.inputs.to(self.device)
        self.parameters = {name: value.to(self.device) for name, value in cohort.parameters.items()}
        if score.scales:
            z = score.scales.standard(cohort.parameters)
            self.z, self.features = z.to(self.device), score.scales.features(z).to(self.device)

    def draw(self, prior: Prior) -> PathBatch:
        score, design, longest = self.score, self.design, self.score.units.longest
        end = design.start + min(np.random.uniform(0.25, 1.15), 1) * (design.horizon - design.start)
        group, size = np.random.randint(len(self.rows)), self.pool.shape[1] // len(self.rows)
        rows = self.rows[group] if score.inputs else self.example.times(design.coverage, end)
        knots, measured = design.knots(rows[rows < end], end, longest)
        places = torch.from_numpy(np.searchsorted(self.times, [*knots, end]).clip(max=len(self.times) - 1))
        device, count = self.device, len(knots)
        places, times = places.to(device), torch.from_numpy(self.times).to(device)
        series = max(2, self.read * self.settings.batch // count)
        paths = group * size + torch.randint(size, (series,), device=device)

        at_knots, cells = times[places[:-1]], (places[None, :-1], paths[:, None])
        given = {name: value[paths, None] for name, value in self.parameters.items()}
        given |= score.inputs.named(self.held[cells])
        values, noise = self.example.measure(score.units.natural(self.pool[cells]), at_knots, given)
        seen = torch.zeros(count, 1, dtype=torch.bool).index_fill_(0, torch.from_numpy(measured), True)
        values = torch.where(seen.to(device) & self.example.kept(values), values, torch.nan)

        def points(summary: Tensor, *offsets: Tensor) -> StateGroups:
            knot, path = summary % count, paths[summary // count]
            where = [places[knot] + offset for offset in offsets]
            moments = [score.moment(knot, times[place] - at_knots[knot]) for place in where]
            states = [self.pool[place, path, None] for place in where]
            return StateGroups(summary, moments, states, self.features[path, None] if score.scales else None)

        shuffled = torch.randperm(len(paths) * count, device=device)
        every, asked = shuffled[: max(int(self.fitted * self.settings.batch), 3)], shuffled[-self.settings.batch :]
        last = places.diff()[every % count]
        # A series mostly ends at a measurement, so half of the marginals are for the knot itself.
        share = torch.rand(len(every), device=device)
        share = (2 * share - 1).clamp(min=0) if score.example.data else 1.2 * share
        marginal, step, bridge = points(every, (share * (last + 1)).long().minimum(last)), None, None
        if score.problem.process.is_deterministic:
            marginal.states[0] += ODE_BLUR * marginal.moments[0].sd * torch.randn_like(marginal.states[0])
        else:
            some = torch.randint(len(every), (len(every) // 3,), device=device)
            step, bridge = points(every, 0 * last, last), points(every[some], *bridge_places(last[some]))
        told = (asked, *self._told(paths[asked // count])) if score.example.parameters else None
        return PathBatch(
            score.rows(KnotRows(at_knots[None], values, noise, self.held[cells])), marginal, step, bridge, told
        )

    def _told(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters of `paths`, and which of them the network is told. It always knows `eps`."""
        z = self.z[paths, None]
        fixed = (torch.rand_like(z) < torch.rand_like(z[..., :1])) & (torch.rand_like(z[..., :1]) < FIXED_SHARE)
        fixed[..., -1] |= EPS in self.score.scales.priors
        return z, fixed.float()
