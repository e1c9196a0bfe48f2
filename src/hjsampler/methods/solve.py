"""The table of score methods, and the choice among them."""

import warnings
from contextlib import suppress
from typing import Any, TypeVar

import torch

from hjsampler import checks
from hjsampler.devices import pick_device, stays_on_host
from hjsampler.errors import HJError, HJWarning, InputError, notify
from hjsampler.filters.batch_kalman import is_linear_gaussian
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.methods import table
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.methods.analytic import AnalyticScore
from hjsampler.methods.ensemble import EnsembleScore
from hjsampler.methods.grid import GridScore
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.particles import ParticleSolution
from hjsampler.methods.riccati.score import RiccatiScore
from hjsampler.methods.subjects import BySubject
from hjsampler.methods.transitions.score import BackwardScore
from hjsampler.model.features import CENSORED, COMPLICATIONS, EXACT_DATA, SUBJECTS
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.solution import Solution

Method = TypeVar("Method", bound=type[Solution])
MAX_EFFORT = 100
# Up to this many subjects are solved one by one, which is the most accurate; more share one batch of filters.
MAX_SINGLY, MAX_LINEAR_SINGLY = 8, 200
MAX_BATCHED_ROUNDS = 60  # measurements of a subject; the genealogies of a longer series are too few

_SOLVED = (AnalyticScore, RiccatiScore, GridScore, EnsembleScore, ParticleSolution, BySubject)
METHODS: dict[str, type[Solution]] = {m.method: m for m in (*_SOLVED, LearnedScore, BackwardScore, AmortizedScore)}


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
    return method in (ParticleSolution, BySubject) or SUBJECTS in method.takes


def _misfit(method: type[Solution], problem: Problem) -> str | None:
    """Why `method` cannot solve `problem`; None if it can."""
    if problem.subjects and not _takes_subjects_at_once(method):
        problem = problem.subject(0)
    if method.method not in table.SOLVED:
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
    """The methods that fit, the most accurate first. In two dimensions a grid is slower, and fails more often."""
    order = ["riccati", "analytic", *["grid"] * (problem.dim == 1), "ensemble", "grid", "particles"]
    if problem.subjects:
        order = ["particles"] * _suits_batch(problem) + order
    elif problem.process.is_deterministic and problem.data and Unknowns(problem).holds_start:
        order = ["riccati", "particles", *order]
    return [METHODS[name] for name in dict.fromkeys(order) if _misfit(METHODS[name], problem) is None]


@torch_defaults()
def solve(
    problem: Problem, method: str = "auto", *, effort: float = 1.0, seed: int = 0, device: Any = "auto"
) -> Solution:
    """A score with no training.

    Args:
        method: A name in `METHODS`, or "auto" for the best that fits. The result's `method` says which that was.
        effort: Trades time for accuracy in the methods that simulate: 4 takes four times the particles.
        seed: Of their particles.
        device: Where those methods run. The others work on the host.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, but was given a {type(problem).__name__}.")
    method, effort = checks.choice(method, "score", ["auto", *METHODS]), checks.positive(effort, "effort")
    if effort > MAX_EFFORT:
        raise InputError(f"effort must be at most {MAX_EFFORT}, but is {effort:g}.")
    if problem.process.eps_range:
        raise InputError(f"score={method} needs one value of eps; only a trained network covers a range.")
    picked = pick_device(device)
    chosen = _candidates(problem) if method == "auto" else [METHODS[method]]
    if not chosen or (reason := _misfit(chosen[0], problem)):
        fitting = [name for name, other in METHODS.items() if _misfit(other, problem) is None]
        if isinstance(problem.process, SDE) and not problem.complications:
            fitting.append("a learned score (train, then sample from the checkpoint)")
        general = EnsembleScore if isinstance(problem.process, SDE) else GridScore
        reason = (
            reason
            if chosen
            else _misfit(ParticleSolution if problem.parameters or problem.needs_timetable else general, problem)
        )
        raise InputError(
            f"score={method} does not fit this problem: {reason}. What fits: {', '.join(fitting) or 'nothing'}."
        )
    if chosen[0] is GridScore:
        stays_on_host("A grid is solved", device)
    if effort != 1 and method in ("analytic", "riccati", "grid"):
        notify(f"score={method} simulates nothing, so effort changes nothing.")
    if problem.subjects and not _takes_subjects_at_once(chosen[0]):
        return BySubject(problem, method, effort)
    if chosen[0] is GridScore and len(chosen) > 1:
        # A grid finds out on the way whether it can follow the density. On any doubt the next method takes over.
        with (
            suppress(HJError, HJWarning),
            warnings.catch_warnings(action="error", category=HJWarning),
        ):
            return GridScore.if_quick(problem)
        chosen.pop(0)
    with seeded(checks.integer(seed, "seed", 0, 2**64 - 1)), torch.no_grad():
        return chosen[0].solve(problem, effort, picked)
