"""The table of score methods, and the choice among them."""

from typing import Any, TypeVar

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.scores.analytic import AnalyticScore
from hjsampler.scores.base import Solution
from hjsampler.scores.grid import GridScore
from hjsampler.scores.learned.score import LearnedScore
from hjsampler.scores.riccati import RiccatiScore

Method = TypeVar("Method", bound=type[Solution])

METHODS: dict[str, type[Solution]] = {
    method.method: method for method in (AnalyticScore, RiccatiScore, GridScore, LearnedScore)
}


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


def solve(problem: Problem, method: str) -> Solution:
    """A score with no training: `method` is "analytic", "riccati" or "grid"."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, but was given a {type(problem).__name__}.")
    chosen = method_named(method)
    if problem.process.eps_range:
        raise InputError(f"score={method} needs one value of eps; only a trained network covers a range.")
    reason = chosen.misfit(problem)
    if reason is None:
        return chosen.solve(problem, 1.0, pick_device("cpu"))
    fitting = [name for name, other in METHODS.items() if other.misfit(problem) is None]
    if isinstance(problem.process, SDE):
        fitting.append("a learned score (train, then sample from the checkpoint)")
    raise InputError(
        f"score={method} does not fit this problem: {reason}. What fits: {', '.join(fitting) or 'nothing'}."
    )
