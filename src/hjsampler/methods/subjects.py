"""Any score method, for one subject after another."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from hjsampler import checks
from hjsampler.errors import HJError, HJWarning
from hjsampler.methods.ensemble.local.solution import default_paths, members_for, suits_sensors
from hjsampler.model.problem import Problem
from hjsampler.numerics import mix_seed
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.sampling.samplers import draw_posterior
from hjsampler.solution import Solution


class BySubject(Solution):
    """Each subject is solved by the method `inner` when its paths are drawn, so that only one score is held at once."""

    method = "by_subject"

    def __init__(self, problem: Problem, inner: str, effort: float) -> None:
        self.problem, self.inner, self.effort = problem, inner, effort

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "it is what another method becomes for many subjects, so name that method"

    def of_subject(self, index: int, seed: int, device: torch.device) -> Solution:
        """Stage 1 for the subject at `index`."""
        from hjsampler.methods.solve import solve  # which chooses this method, and so imports this module

        return solve(self.problem.subject(index), self.inner, effort=self.effort, seed=seed, device=device)

    @property
    def default_draws(self) -> int:
        """Each path of a field costs a member of its filter, so it gets fewer."""
        first = self.problem.subject(0)
        if suits_sensors(first) and self.inner in ("auto", "ensemble"):
            return default_paths(first, members_for(first, self.effort))
        return super().default_draws

    def state(self) -> dict[str, Any]:
        return {"inner": self.inner, "effort": self.effort}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "BySubject":
        return cls(problem, str(state["inner"]), checks.positive(state["effort"], "effort"))


@draw_posterior.register
def _one_by_one(solution: BySubject, query: Query) -> Posterior:
    problem, parts = solution.problem, []
    labels = problem.subjects or ()
    with progress_bar(len(labels), query.progress, desc="Sampling", unit=" subjects") as bar:
        for index, label in enumerate(labels):
            own = replace(query, y_obs=query.y_obs[:1], seed=mix_seed(query.seed, index), progress=False)
            with _about(label):
                score = solution.of_subject(index, own.seed, query.device)
                parts.append(draw_posterior(score, own))
            bar.update()
    return Posterior.joined(parts, problem=problem, subjects=labels)


@contextmanager
def _about(label: str) -> Iterator[None]:
    """Errors and warnings say which subject they are about."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HJWarning)
        try:
            yield
        except HJError as error:
            raise type(error)(f"Subject {label!r}: {error}") from None
    for each in caught:
        warnings.warn(f"Subject {label!r}: {each.message}", each.category, stacklevel=2)
