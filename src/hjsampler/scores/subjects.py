"""Any score method, for one subject after another."""

from typing import Any

from hjsampler import checks
from hjsampler.model.problem import SUBJECTS, Problem
from hjsampler.scores.base import Solution


class BySubject(Solution):
    """Each subject is solved by the method `inner` when its paths are drawn, so that only one score is held at once."""

    method = "by_subject"

    takes = (SUBJECTS,)

    def __init__(self, problem: Problem, inner: str, effort: float) -> None:
        self.problem, self.inner, self.effort = problem, inner, effort

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "it is what another method becomes for many subjects, so name that method"

    def state(self) -> dict[str, Any]:
        return {"inner": self.inner, "effort": self.effort}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "BySubject":
        return cls(problem, str(state["inner"]), checks.positive(state["effort"], "effort"))
