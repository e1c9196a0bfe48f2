"""The log evidence of a problem's data by a Gaussian filter, as a function that autograd can differentiate."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.errors import DivergenceError, InputError, notify, unknown, warn
from hjsampler.filters.cubature import CubatureFilter
from hjsampler.filters.loop import evidence_by_round, run_filter
from hjsampler.formulas.breaks import switches_of
from hjsampler.model import features
from hjsampler.model.function_likelihood import FunctionColumns
from hjsampler.model.learnable import networks_of
from hjsampler.model.live import live_problem
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.timetable import Timetable

MAX_DIM = 32  # each step factors a covariance and moves twice as many points, with a graph of all of it
BATCH = 256  # subjects in one filter. With fewer, torch's overhead would be most of the time.
FEWEST_STEPS = 8  # over the span, however few rows there are
# Steps are halved until that changes the log density of a row by less than this on average. The finer answer of a
# scheme of order 4 is then 15 times closer.
TOLERANCE = 1e-5
# Where the changes do not fall that fast, a kink or the Gaussian approximation itself limits the order, and this does.
LOOSE_TOLERANCE, FAST_FALL = 1e-3, 8
MAX_STEPS = 2**14  # over the span. The graph of more would fill gigabytes.
_JUMPING = ("step", "sign", "floor", "ceil")


class GaussianEvidence:
    """Makes the Gaussian filters of a problem's subjects.

    Attributes:
        batches: The subjects that can share a filter.
        longest: The longest step before any is split: the usual gap between two rows.
    """

    def __init__(
        self, problem: Problem, device: torch.device, what: str, end: float | None = None, kept: Sequence[float] = ()
    ) -> None:
        """`what` is the user's name for the job, which refusals use. `end` and `kept` are as in `Timetable`."""
        if problem.data is None:
            raise InputError(f"{what} needs measurements, and this problem has no data.")
        for feature in (features.JUMPS, features.BOUNDS, features.PER_SUBJECT):
            if features.FEATURES[feature](problem):
                raise InputError(f"{what} runs a Gaussian filter, which does not take {feature}.")
        if problem.has_exact_data and problem.process.is_deterministic:
            raise InputError(f"{what} needs some noise: an ODE gives exact measurements no density. Give noise_std.")
        if problem.process.eps_range or problem.dim > MAX_DIM:
            raise InputError(f"{what} needs one value of eps, and at most {MAX_DIM} coordinates.")
        self.problem, self.what = live_problem(problem), what
        self.like = torch.empty(0, dtype=torch.float64, device=device)
        self.table = table = Timetable(self.problem, problem.end if end is None else end, kept)
        gaps, self.span = table.times.diff(dim=1), float(table.times.max()) - problem.start
        usual = float(gaps[gaps > 0].quantile(0.75)) if self.span else 1.0
        self.longest = min(usual, self.span / FEWEST_STEPS or 1.0)
        self.batches = [part for group in self._groups() for part in group.split(BATCH)]

    def _groups(self) -> list[Tensor]:
        """A Python function gets one time for all its states. If it reads that, a group must share all its times."""
        everyone, likelihood = torch.arange(len(self.table.times)), self.problem.likelihood
        likelihood = getattr(likelihood, "exact", likelihood)
        columns = getattr(likelihood, "columns", None)
        parts = columns if isinstance(columns, list | tuple) else [likelihood]
        reads_time = any(isinstance(each, FunctionColumns) and each.arity > 1 for each in parts)
        if self.problem.varied_process.takes_many_times and not reads_time:
            return [everyone]
        times = self.table.route(everyone, self._typical(everyone)).times.expand(len(everyone), -1)
        kinds = torch.cat([times, self.table.times], 1).unique(dim=0, return_inverse=True)[1]
        return [everyone[kinds == kind] for kind in kinds.unique()]

    def _typical(self, subjects: Tensor) -> dict[str, Tensor]:
        values = self.problem.context.at(self.problem.start)
        return {name: values[name].expand(len(subjects)) for name in self.problem.parameters}

    def require_smooth(self, names: Any) -> None:
        """Refuse parameters that set a time or a dose: those are worked out ahead, where no gradient follows."""
        formulas = (each.formulas for each in self.problem.varied_process.coefficients if each.formulas)
        jumps = (term for each in formulas for kind, term in switches_of(each) if kind in _JUMPING)
        timing = {*self.table.schedule.names_read, *(name for term in jumps for name in term.reads)}
        for name in timing.intersection(names):
            raise InputError(
                f"{self.what} has no gradient in {name!r}, which sets a dose, or the time of an event or of a switch. "
                "Give it a number."
            )

    def models(self, subjects: Tensor, parameters: Mapping[str, Tensor]) -> Models:
        """`parameters` are `(model,)` or 0-d, and may need gradients."""
        own = {name: value.to("cpu", torch.float64).expand(len(subjects)) for name, value in parameters.items()}
        models = Models(self.table, subjects, {name: x.detach() for name, x in own.items()}, self.like, Resolution())
        models.host_parameters = own
        models.parameters |= {name: value[:, None].to(self.like.device) for name, value in own.items()}
        return models

    def by_round(self, method: CubatureFilter) -> Tensor:
        """The log density `(model, round)` of each measurement given those before it."""
        return evidence_by_round(method.models, run_filter(method, self.table.stops_for(method.models.subjects)))


def converged(evaluate: Callable[[int], Tensor], rows: int, most: int) -> Tensor:
    """`evaluate(splits)`, with twice as many splits each time, until it stands still or they exceed `most`."""
    with torch.no_grad():
        coarse, change, splits = float(evaluate(1)), math.nan, 2
    while True:
        fine = evaluate(splits)
        before, change = change, abs(float(fine.detach()) - coarse) / rows
        if change < TOLERANCE or LOOSE_TOLERANCE > change > before / FAST_FALL:
            return fine
        if 2 * splits > most:
            break
        coarse, splits = float(fine.detach()), 2 * splits
    if not fine.isfinite():
        raise DivergenceError("The log evidence is not finite: the paths explode, or the model rules out the data.")
    if not change < LOOSE_TOLERANCE:
        warn(f"Finer time steps still change the log evidence by {change * rows:.2g}. The model may be stiff.")
    return fine


@torch_defaults()
def log_evidence(
    problem: Problem, parameters: Mapping[str, Any] | None = None, *, steps: int | None = None, device: Any = "cpu"
) -> Tensor:
    """`log p(data)`, as a 0-d float64 tensor that autograd can differentiate.

    The gradient reaches the tensors that the drift, the noise and the likelihood use, and `parameters`. The value is
    exact, up to its time steps, for a linear Gaussian model and for an ODE with a known start. Otherwise it is that of
    a cubature Kalman filter, which takes the state to be Gaussian after each step and each measurement.

    Args:
        parameters: A number or a tensor for each of the problem's unknown parameters. Their priors play no part.
        steps: The time steps in a usual gap between two rows. By default they double until the value stands still,
            which costs two to four times as much.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"log_evidence needs a Problem, but was given a {type(problem).__name__}.")
    values = _checked(problem, {} if parameters is None else parameters)
    evidence = GaussianEvidence(problem, pick_device(device), "log_evidence")
    for network in [each for each in networks_of(problem) if not (each.is_fitted or each.weights.requires_grad)][:1]:
        notify(f"{network.text} has not been trained, so this is the evidence of the model in which it is 0.")
    evidence.require_smooth([name for name, value in values.items() if value.requires_grad])
    eps = getattr(problem.varied_process, "live", {}).get("eps")
    if eps is not None and problem.process.is_deterministic:
        raise InputError("log_evidence has no gradient in an eps of 0. Start it above 0.")
    noise = None if eps is None else lambda rate: rate * eps.to(rate).reshape(()) / problem.sde.eps

    def evaluate(splits: int) -> Tensor:
        each = (
            CubatureFilter(evidence.models(some, values), evidence.longest, splits, noise) for some in evidence.batches
        )
        return torch.stack([evidence.by_round(method).sum() for method in each]).sum()

    if steps is not None or problem.process.step:
        return evaluate(1 if steps is None else checks.integer(steps, "steps", high=MAX_STEPS))
    most = max(int(MAX_STEPS * evidence.longest / (evidence.span or 1.0)), 8)
    return converged(evaluate, int((evidence.table.rows >= 0).sum()), most)


def _checked(problem: Problem, given: Any) -> dict[str, Tensor]:
    """A 0-d tensor for each unknown parameter. After training, one that is left out stands at its estimate."""
    if not isinstance(given, Mapping):
        raise InputError("parameters must map names to numbers or tensors, as in {k: 2}.")
    for name in given.keys() - problem.parameters.keys():
        raise unknown("unknown parameter", name, problem.parameters)
    given = {**(problem.estimates or {}), **given}
    values = {}
    for name in problem.parameters:
        if name not in given:
            raise InputError(
                f"log_evidence needs a value for the unknown parameter {name!r}, as in parameters={{{name!r}: 1.0}}. "
                "hj.solve(problem) integrates it out."
            )
        number = torch.tensor(checks.number(given[name], f"parameters.{name}"), dtype=torch.float64)
        values[name] = given[name].reshape(()) if isinstance(given[name], Tensor) else number
    return values
