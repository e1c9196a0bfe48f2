"""Chooses among the scores that need no training."""

from collections.abc import Callable

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.problem.problem import Problem
from hjsampler.problem.sde import SDE
from hjsampler.scores import analytic, grid, lattice
from hjsampler.scores.base import Solution
from hjsampler.scores.riccati import RiccatiScore


def _grid_misfit(problem: Problem) -> str | None:
    return grid.misfit(problem) if isinstance(problem.process, SDE) else lattice.misfit(problem)


def _grid_solution(problem: Problem) -> Solution:
    return grid.GridScore(problem) if isinstance(problem.process, SDE) else lattice.LatticeSolution(problem)


# name: (why it does not fit a problem, or None; how it solves one)
METHODS: dict[str, tuple[Callable[[Problem], str | None], Callable[[Problem], Solution]]] = {
    "analytic": (analytic.misfit, analytic.analytic_score),
    "riccati": (RiccatiScore.misfit, RiccatiScore),
    "grid": (_grid_misfit, _grid_solution),
}


def solve(problem: Problem, method: str) -> Solution:
    """A score with no training: `method` is "analytic", "riccati" or "grid"."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, but was given a {type(problem).__name__}.")
    misfit, solver = METHODS[checks.choice(method, "score", METHODS)]
    if problem.process.eps_range:
        raise InputError(f"score={method} needs one value of eps; only a trained network covers a range.")
    reason = misfit(problem)
    if reason is None:
        return solver(problem)
    fitting = [name for name, (other, _) in METHODS.items() if other(problem) is None]
    if isinstance(problem.process, SDE):
        fitting.append("a learned score (train, then sample from the checkpoint)")
    raise InputError(
        f"score={method} does not fit this problem: {reason}. What fits: {', '.join(fitting) or 'nothing'}."
    )
