"""The table of score methods, and the choice among them."""

from typing import Any, TypeVar

import torch

from hjsampler import checks
from hjsampler.devices import pick_device, stays_on_host
from hjsampler.doubts import collect_doubts
from hjsampler.errors import HJError, InputError, MisfitError, notify, warn
from hjsampler.filters.batch_kalman import is_linear_gaussian
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.methods import table
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.methods.analytic import AnalyticScore
from hjsampler.methods.chain import ChainScore
from hjsampler.methods.ensemble import EnsembleScore
from hjsampler.methods.ensemble.local.solution import suits_sensors
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.grid import GridScore
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.particles import ParticleSolution
from hjsampler.methods.particles.known import try_out
from hjsampler.methods.population import PopulationSolution
from hjsampler.methods.riccati.score import RiccatiScore
from hjsampler.methods.subjects import BySubject
from hjsampler.methods.transitions.score import BackwardScore
from hjsampler.model.features import CENSORED, COMPLICATIONS, EXACT_DATA, PER_SUBJECT, SUBJECTS
from hjsampler.model.learnable import require_trained
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.solution import Solution

Method = TypeVar("Method", bound=type[Solution])
MAX_EFFORT = 100  # more would take hours, and gigabytes
# Up to this many subjects are solved one by one, which is the most accurate; more share one batch of filters.
MAX_SINGLY, MAX_LINEAR_SINGLY = 8, 200
MAX_BATCHED_ROUNDS = 60  # measurements of a subject; the genealogies of a longer series are too few
MAX_EXACT_WORK = 3e10  # sites cubed times rows, up to which the exact smoother of a linear field takes under a minute

_SOLVED = (
    AnalyticScore,
    RiccatiScore,
    ChainScore,
    GridScore,
    EnsembleScore,
    ParticleSolution,
    PopulationSolution,
    BySubject,
)
_TRAINED = (LearnedScore, BackwardScore, AmortizedScore, FittedFunctions)
METHODS: dict[str, type[Solution]] = {m.method: m for m in (*_SOLVED, *_TRAINED)}


def register_score(method: Method) -> Method:
    """Add a subclass of `Score` to the table under its `method`, so that `solve` and `load` know it."""
    if not (isinstance(method, type) and issubclass(method, Solution) and isinstance(vars(method).get("method"), str)):
        raise InputError("register_score takes a subclass of Score whose attribute `method` is its name.")
    if METHODS.get(method.method, method).__module__.startswith("hjsampler.") or method.method == "auto":
        raise InputError(f"{method.method!r} is the name of a built-in score. Choose another.")
    METHODS[method.method] = method
    return method


def method_named(name: Any) -> type[Solution]:
    """A name is only ever looked up here, so a file that holds one can import and run nothing."""
    return METHODS[checks.choice(name, "score", METHODS)]


def _takes_subjects_at_once(method: type[Solution]) -> bool:
    return method in (ParticleSolution, PopulationSolution, BySubject) or SUBJECTS in method.takes


def _misfit(method: type[Solution], problem: Problem) -> str | None:
    """Why `method` cannot solve `problem`; None if it can."""
    if problem.subjects and not _takes_subjects_at_once(method):
        problem = problem.subject(0)
    if method.method not in table.SOLVED:
        if method is BySubject and problem.per_subject:
            return f"it does not take {PER_SUBJECT}"
        refused = next((name for name in problem.complications if name not in method.takes), None)
        return f"it does not take {refused}" if refused and method is not BySubject else method.misfit(problem)
    refused = table.refused_feature(method.method, problem)
    if problem.has_exact_data and not problem.has_linear_data:
        return f"it does not take {EXACT_DATA} beside {CENSORED}"
    # Of what is no complication, the method itself can say more exactly what it needs.
    own = None if refused in COMPLICATIONS else method.misfit(problem)
    return own or (refused and f"it does not take {refused}")


def _suits_batch(problem: Problem) -> bool:
    assert problem.data and problem.subjects
    if is_linear_gaussian(problem):
        return len(problem.subjects) > MAX_LINEAR_SINGLY
    return (
        len(problem.subjects) > MAX_SINGLY and int(problem.data.subject_of_row.bincount().max()) <= MAX_BATCHED_ROUNDS
    )


def _candidates(problem: Problem) -> list[type[Solution]]:
    """The methods that fit, the quickest of the accurate first. In two dimensions a grid is slow, and often fails."""
    order = ["riccati", "analytic", "chain", *["grid"] * (problem.dim == 1), "ensemble", "grid", "particles"]
    if problem.per_subject:
        order = ["population"]
    elif problem.subjects:
        order = ["particles"] * (_suits_batch(problem) and not suits_sensors(problem.subject(0))) + order
    elif suits_sensors(problem) and _misfit(EnsembleScore, problem) is None:
        is_cheap = problem.dim**3 * len(problem.edges) <= MAX_EXACT_WORK
        order = [*["riccati"] * is_cheap, "ensemble"]
    elif problem.process.is_deterministic and problem.data and Unknowns(problem).holds_start:
        order = ["riccati", "particles", *order]
    return [METHODS[name] for name in dict.fromkeys(order) if _misfit(METHODS[name], problem) is None]


@torch_defaults()
def solve(
    problem: Problem, method: str = "auto", *, effort: float = 1.0, seed: int = 0, device: Any = "auto"
) -> Solution:
    """`hjsampler.solve`, which describes the arguments, with no file."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, but was given a {type(problem).__name__}.")
    method, effort = checks.choice(method, "score", ["auto", *METHODS]), checks.positive(effort, "effort")
    if effort > MAX_EFFORT:
        raise InputError(f"effort must be at most {MAX_EFFORT}, but is {effort:g}.")
    require_trained(problem)
    if problem.process.eps_range:
        raise InputError(f"score={method} needs one value of eps; only a trained network covers a range.")
    picked = pick_device(device)
    chosen = _candidates(problem) if method == "auto" else [METHODS[method]]
    if not chosen or _misfit(chosen[0], problem):
        raise _refusal(problem, method)
    if chosen[0] in (ChainScore, GridScore):
        stays_on_host("A grid is solved", device)
    if effort != 1 and method in ("analytic", "riccati", "chain", "grid"):
        notify(f"score={method} simulates nothing, so effort changes nothing.")
    if problem.subjects and not _takes_subjects_at_once(chosen[0]):
        return BySubject(problem, method, effort)
    return _first_that_holds(chosen, problem, effort, checks.integer(seed, "seed", 0, 2**64 - 1), picked)


@torch_defaults()
def solve_after(method: type[Solution], problem: Problem) -> Solution:
    """What `auto` gives if `method` is left out, with the default settings."""
    chosen = [other for other in _candidates(problem) if other is not method]
    return _first_that_holds(chosen, problem, 1.0, 0, torch.device("cpu"))


def _refusal(problem: Problem, method: str) -> InputError:
    fitting = [name for name, other in METHODS.items() if _misfit(other, problem) is None]
    if isinstance(problem.process, SDE) and not problem.complications:
        fitting.append("a learned score (train, then sample from the checkpoint)")
    if method != "auto":
        nearest = METHODS[method]
    elif problem.per_subject:
        nearest = PopulationSolution
    elif problem.parameters or problem.needs_timetable:
        nearest = ParticleSolution
    else:
        nearest = EnsembleScore if isinstance(problem.process, SDE) else GridScore
    reason = _misfit(nearest, problem)
    return InputError(
        f"score={method} does not fit this problem: {reason}. What fits: {', '.join(fitting) or 'nothing'}."
    )


def _may_find_rare_paths(problem: Problem) -> bool:
    return problem.data is not None and isinstance(problem.process, SDE) and not problem.process.is_deterministic


def _first_that_holds(
    chosen: list[type[Solution]], problem: Problem, effort: float, seed: int, device: torch.device
) -> Solution:
    """The first of the methods `chosen` that raises no doubt. If there is none, the first general one, with its doubts.

    A chain or a grid finds out on the way whether it can follow the density, and gives up early if another method is
    left. They can also settle another method's doubt, since they reach far into the tails, and so can guided particles.
    """
    doubted: Solution | None = None
    for method in chosen:
        is_trial = method in (ChainScore, GridScore) and (doubted is not None or method is not chosen[-1])
        is_trial |= doubted is not None and method is ParticleSolution and _may_find_rare_paths(problem)
        if doubted and not is_trial:
            continue
        try:
            with collect_doubts(reissue=len(chosen) == 1) as doubts, seeded(seed), torch.no_grad():
                is_quick_grid = is_trial and method is GridScore
                solution = GridScore.if_quick(problem) if is_quick_grid else method.solve(problem, effort, device)
                if is_trial and method is ParticleSolution:
                    try_out(problem, effort, device)
        except HJError as error:
            if is_trial or (isinstance(error, MisfitError) and method is not chosen[-1]):
                continue
            raise
        solution.doubts = tuple(doubts)
        if not doubts or len(chosen) == 1:
            return solution
        doubted = doubted if is_trial else solution
    assert doubted
    for doubt in doubted.doubts:
        warn(doubt)
    return doubted
