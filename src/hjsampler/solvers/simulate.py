"""Forward simulation of a process from its prior."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.devices import STATE_COPIES, paths_that_fit, pick_device, stays_on_host
from hjsampler.errors import DivergenceError, InputError
from hjsampler.model.coefficients import Coefficients, Field
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.learnable import require_trained
from hjsampler.model.linear import LinearSDE
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.compiled import Graph, by_coordinate
from hjsampler.solvers.schemes.diffusion import Heun
from hjsampler.solvers.schemes.sde import StiffHeun
from hjsampler.solvers.segment import segment_through
from hjsampler.solvers.step_control import Pilot, divergence, even_grid, finite_paths, float32_too_coarse, run_pilot
from hjsampler.solvers.steppers import STEPPERS, reflected
from hjsampler.solvers.stiffness import stiff_step
from hjsampler.solvers.timetable import Timetable
from hjsampler.solvers.transitions import transition

PILOT_VALUES, MIN_PILOT_PATHS = 1024, 128  # errors are averaged over paths, and the worst coordinate counts
CHUNK_VALUES = 32_768  # what one step works on at once, so that it stays in a core's cache
# Steps for each one that the pilot prescribes. Errors of stage 1 reach every query, so it takes more than stage 2.
FORWARD_FACTOR = {"heun": 1.5, "euler": 10.0}
REFLECTED_FACTOR = 4  # reflection at a bound is of first order only
PILOT_PATHS = 256  # give a spread to 5%
UNPILOTED_STEPS = 512  # over the span, for a jump process whose rates vary in time
MAX_TELLING_SUBJECTS = 4  # each costs a pilot run
QUANTILES = 2**23  # of a normal law, as many as float32 tells apart below 1
# One for each source of noise. Fractions approximate these numbers badly, so their multiples spread evenly.
STRIDES = tuple(int(QUANTILES * share) | 1 for share in ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1))


def forward_factor(pilot: Pilot, solver: str = "heun") -> float:
    return FORWARD_FACTOR[solver] * (REFLECTED_FACTOR if pilot.reflects else 1)


class Simulator:
    """Carries states forward: exactly for a linear SDE, else by Heun's scheme on adaptive steps, or exponential ones.

    States keep the dtype and the device that they come in. No step crosses a break, and each ends inside the bounds.

    Args:
        solver: The scheme, where no exact transition is used.
        dt: An even step to use in all cases.
        arrange: Reorders states so that neighbours are close. Before each step it is applied, and neighbours get
            opposite noise. Rows are then no longer paths, but their law at each time has far less Monte Carlo error.
        compile: Run the steps through `torch.compile`.
    """

    def __init__(
        self,
        problem: Problem,
        solver: str = "heun",
        dt: float | None = None,
        arrange: Field | None = None,
        compile: bool = False,
    ) -> None:
        if problem.needs_timetable:
            problem.require_plain("A simulation of one series on one grid")
        self.problem, self.solver, self.dt, self.arrange = problem, solver, dt, arrange
        self._pilots: dict[tuple[float, float], Pilot] = {}
        self.compile, self._graph = compile, cast(Graph[Tensor] | None, None)

    @property
    def _stiff_step(self) -> float | None:
        return stiff_step(self.problem) if self.solver == "heun" and self.dt is None and not self.compile else None

    def grid(self, y: Tensor, knots: Sequence[float], density: float = 1.0) -> list[float]:
        """Steps through `knots` that suit paths which start at `y`; `density` times as many as by default."""
        problem, first, last = self.problem, knots[0], knots[-1]
        stops = [first, *(t for t in problem.breaks if first < t < last), last]
        if self.dt is not None:
            return even_grid(first, last, self.dt, [*knots, *stops])
        if step := self._stiff_step:
            return even_grid(first, last, step / max(density, 1), [*knots, *stops])
        if (first, last) not in self._pilots:
            # The outermost states meet the stiffest drift, so the pilot must hold some.
            outermost = torch.cat([y.argmin(0)[:8], y.argmax(0)[:8]])
            # A filter's cloud is compact, and has a pilot run for each gap.
            count = max(PILOT_VALUES // (problem.dim * min(len(problem.edges) - 1, 4)), MIN_PILOT_PATHS)
            cloud = torch.cat([y[:count], y[outermost]]).to("cpu", torch.float64)
            dynamics = partial(problem.sde.at, like=cloud)
            self._pilots[first, last] = run_pilot(dynamics, cloud[None], stops, confine=problem.confined)
        pilot = self._pilots[first, last]
        return pilot.grid([*knots, *stops], factor=density * forward_factor(pilot, self.solver))

    def advance(self, y: Tensor, knots: Sequence[float]) -> Iterator[Tensor]:
        """The states at each of the rising `knots`, from `y` at the first. Data play no part."""
        yield y
        process = self.problem.process
        if isinstance(process, JumpProcess):
            stops = sorted({*knots, *(t for t in self.problem.breaks if knots[0] < t < knots[-1])})
            for s, t in pairwise(stops):
                y = process.advance(y, s, t, self.problem.end - self.problem.start)
                yield from [y] * (t in knots)
        elif isinstance(process, LinearSDE) and self.dt is None:
            for s, t in pairwise(knots):
                y = transition(process, s, t).sample(y)
                yield y
        elif len(knots) > 1:
            yield from self.walk(y, self.grid(y, knots), knots)

    def walk(self, y: Tensor, times: Sequence[float], kept: Iterable[float]) -> Iterator[Tensor]:
        """The states at those of `kept` that follow the first of `times`, stepping through all of `times`."""
        wanted = set(kept)
        ends = [k for k, t in enumerate(times) if k and t in wanted]
        for state in self._through(y, times, ends):
            if not math.isfinite(state.square().sum()):  # looked at only here, since it waits for the device
                raise self._divergence(y, times)
            yield state

    def _through(self, y: Tensor, times: Sequence[float], ends: list[int]) -> Iterator[Tensor]:
        """The states after each of the rising numbers of steps `ends`, by the fused kernel if there is one."""
        problem, plain = self.problem, self.solver == "heun" and self.arrange is None and not self.compile
        # A filter comes back for each gap between measurements, so the work is that of the whole span.
        steps = (len(times) - 1) * (len(problem.edges) - 1)
        if step := self._stiff_step:
            stiff, longest = StiffHeun(problem, y), torch.full((1, 1), step, dtype=torch.float64)
            for first, last in pairwise([0, *ends]):
                segment = replace(segment_through(problem, times[first : last + 1], y.device), longest=longest)
                yield (y := stiff.advance(y[None], segment)[0])
            return
        heun = Heun(problem, y, steps)
        for first, last in pairwise([0, *ends]):
            if (
                plain
                and y.is_cpu
                and heun.kernel(y[None], segment := segment_through(problem, times[first : last + 1]))
            ):
                y = heun.advance(y[None], segment)[0]
            else:
                y = deque(self._steps(y, times[first : last + 1]), maxlen=1)[0]
            yield y

    def _steps(self, y: Tensor, times: Sequence[float]) -> Iterator[Tensor]:
        problem, sde = self.problem, self.problem.sde
        rows = max(256, CHUNK_VALUES // problem.dim)
        if not y.is_cpu:
            rows = paths_that_fit(y.device, STATE_COPIES * (problem.dim + sde.noise_values) * y.element_size())
        for s, t in pairwise(times):
            start, end = (sde.at(sde.as_time(math.nextafter(*ends)), y) for ends in ((s, t), (t, s)))
            # Each coordinate is stored contiguously: in few dimensions, row-major arithmetic is many times slower.
            y, moved = (self.arrange(y) if self.arrange else y).T.contiguous().T, None
            while moved is None:
                try:
                    moved = [self._step(start, end, x, t - s).T for x in y.split(rows)]
                except torch.OutOfMemoryError:
                    if (rows := min(rows, len(y)) // 2) < 1:
                        raise
            yield (y := torch.cat(moved, 1).T)

    def _step(self, start: Coefficients, end: Coefficients, y: Tensor, h: float) -> Tensor:
        return reflected(self.problem.bounds, start, end, y, self._free_step(start, end, y, h), h)

    def _free_step(self, start: Coefficients, end: Coefficients, y: Tensor, h: float) -> Tensor:
        step, normal = STEPPERS[self.solver], self._normal(y, start.noise_dim)
        if not self.compile:
            return step(start, end, y, h, normal)
        if self._graph is None:
            self._graph = Graph(step, y.device)
            # A user's functions find their dtype in a first call, which cannot be compiled.
            step(start, end, y, 0.0, normal, torch.Generator(y.device))
        arguments = start, end, by_coordinate(y), y.new_full((), h), by_coordinate(normal)
        return self._graph(*arguments, size=(len(y), y.dtype)).clone()  # a replay overwrites its result

    def _divergence(self, y: Tensor, times: Sequence[float]) -> DivergenceError:
        """Repeat a run in which paths diverged, to tell how many do and when."""
        lost = [int((~(state.abs() < 1e18)).any(1).sum()) for state in self._steps(y, times)]
        when = next((t for t, count in zip(times[1:], lost, strict=True) if count), times[-1])
        return divergence(max(1, lost[-1]), len(y), when, "prior paths")

    def _normal(self, like: Tensor, size: int) -> Tensor:
        """Drawn in float32, which is several times faster.

        Arranged states get pairs of opposite values, whose quantiles `offset + i stride mod 1` cover the law evenly in
        any run of neighbours. The random offset gives each its exact law (L'Ecuyer, Lecot and Tuffin, 2008).
        """
        count = len(like) if self.arrange is None else (len(like) + 1) // 2
        if self.arrange is None or size > len(STRIDES):
            normal = torch.randn(size, count, dtype=torch.float32, device=like.device)
        else:
            offsets = torch.randint(QUANTILES, (size, 1), device=like.device)
            places = torch.stack([stride * torch.arange(count, device=like.device) for stride in STRIDES[:size]])
            normal = torch.special.ndtri((((places + offsets) & (QUANTILES - 1)).float() + 0.5) / QUANTILES)
        normal = normal.to(like.dtype)
        return (normal if self.arrange is None else torch.stack([normal, -normal], 2).flatten(1)[:, : len(like)]).T


def prior_starts(problem: Problem, n: int, device: torch.device | str = "cpu") -> Tensor:
    """Float64 draws `(n, dim)` of the state at the start."""
    return problem.confined(problem.draw_starts(n, device))


def states_like(problem: Problem, device: torch.device) -> Tensor:
    """An empty tensor with the device and dtype in which to simulate: on a device, float32 if that is fine enough."""
    if device.type in ("cpu", "mps"):  # the second has no float64, in which moments are summed
        return torch.empty(0, dtype=torch.float64, device="cpu")
    with seeded(0):
        pilot = Simulator(problem.with_eps(span[0]) if (span := problem.process.eps_range) else problem.subject(0))
        ends = torch.stack(list(pilot.advance(prior_starts(problem, 64), problem.t_span)))
    ends = ends[1:] if (ends[0] == ends[0, 0]).all() else ends  # a known start has no spread to lose
    coarse = float32_too_coarse(ends.abs().amax(1), ends.std(1))
    return torch.empty(0, dtype=torch.float64 if coarse else torch.float32, device=device)


@torch_defaults()
def simulate(problem: Problem, n: int, times: Any, *, device: Any = "cpu", compile: bool = False) -> Tensor:
    """`n` paths of the prior process at `times`, as `(n, time, dim)` on `device`. Measurements play no part.

    Each path has its own draw of any unknown parameters. A jump process runs on the host, and is moved afterwards.
    The result is float64. `compile` runs the time steps of a nonlinear SDE through `torch.compile`.
    """
    require_trained(problem)
    if problem.subjects and (problem.context.inputs or problem.events.doses or problem.events.reset):
        raise InputError("Each subject has its own inputs or events, so simulate one at a time: problem.subject(i).")
    like = torch.empty(0, dtype=torch.float64, device=pick_device(device))
    n, given = checks.integer(n, "n"), checks.shaped(problem.as_times(times, "times"), "times", None)
    times = [problem.checked_time(t, "times: the time") for t in given]
    checks.fits_in_memory(16 * n * len(times) * problem.dim, "This many paths", "Lower n, or keep fewer times.")
    knots = sorted({problem.start, *times})
    jumps = isinstance(problem.process, JumpProcess)
    if checks.flag(compile, "compile") and (jumps or problem.parameters or problem.needs_timetable):
        raise InputError(
            "compile=true takes no jump process, unknown parameters, events or process.step. Leave it out."
        )
    # A pilot run grades thousands of Heun's steps for a chaotic field, where an ODE's own solver takes a hundred.
    is_plain_field = problem.process.shape and not compile and not isinstance(problem.process, LinearSDE)
    needs_ode_solver = problem.process.is_deterministic and (problem.bounds or is_plain_field)
    if problem.parameters or problem.needs_timetable or needs_ode_solver:
        path = _as_batch(problem.subject(0), n, knots, like)
    elif jumps:
        stays_on_host("A jump process is simulated", device)
        path = Simulator(problem).advance(prior_starts(problem, n), knots)
    else:
        working = states_like(problem, like.device)
        starts = prior_starts(problem, n, working.device).to(working)
        path = Simulator(problem, compile=compile).advance(starts, knots)
    states = dict(zip(knots, path, strict=True))
    return torch.stack([states[t] for t in times], dim=1).to(like)


def telling_subjects(problem: Problem) -> list[int]:
    """The few subjects whose pilot runs stand for all: those with the lowest and the highest value of each input."""
    data = problem.data
    if not (data and data.subjects):
        return [0]
    readers = [each.formulas for each in problem.varied_process.coefficients if each.takes_values]
    columns = [x for name, x in data.inputs.items() if any(each is None or each.scope.uses(name) for each in readers)]
    columns += [data.doses.amounts] if data.doses else []
    rows = [row for column in columns if column.min() < column.max() for row in (column.argmax(), column.argmin())]
    extreme = list(dict.fromkeys(int(data.subject_of_row[row]) for row in rows))
    return extreme[:MAX_TELLING_SUBJECTS] or [int(data.subject_of_row.bincount().argmax())]


def batch_step(problem: Problem) -> float:
    """An even step for `Models`, from pilot runs at the typical parameters. A faster model shortens its own."""
    span, process = problem.end - problem.start, problem.process
    if process.step or process.is_deterministic:
        return math.inf
    if not isinstance(process, SDE):
        return span / UNPILOTED_STEPS
    steps = UNPILOTED_STEPS if problem.events else 1  # a pilot knows no events, and so may miss what they set off
    for subject in map(problem.subject, telling_subjects(problem)):
        cloud = prior_starts(subject, PILOT_PATHS)
        steps = max(steps, len(Simulator(subject.without_events()).grid(cloud, problem.t_span)))
    return span / steps


def _as_batch(problem: Problem, n: int, knots: list[float], like: Tensor) -> Iterator[Tensor]:
    """The steps are twice as fine as the typical parameters need, for the sake of the others."""
    table, subjects = Timetable(problem, knots[-1], knots, measured=False), torch.zeros(n, dtype=torch.long)
    models = Models(table, subjects, draw_parameters(problem.parameters, n), like, Resolution(batch_step(problem) / 2))
    return iter(finite_paths(models.paths(), knots, "prior paths").unbind(1))
