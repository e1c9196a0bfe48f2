"""What stage 1 keeps for a population."""

import math
from dataclasses import replace
from typing import Any

import torch

from hjsampler import checks
from hjsampler.methods.particles import ParticleSolution
from hjsampler.methods.population.fit import PopulationFit, fit_population
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.model.problem import Problem
from hjsampler.solution import Solution

# The draws that `sample` gives by default. A fit holds about 4,000, and a crowd's paths at that many take too long.
DRAWS, DRAWS_OF_CROWD, CROWD = 4000, 2000, 32


class PopulationSolution(Solution):
    """Draws of the population's parameters and of all effects. Stage 2 adds a path of each subject to each draw."""

    method = "population"

    def __init__(self, problem: Problem, effort: float, fit: PopulationFit) -> None:
        self.problem, self.effort, self.fit = problem, effort, fit

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if not problem.per_subject:
            return "it needs per_subject"
        if not problem.subjects:
            return "per_subject needs data with subjects"
        return ParticleSolution.misfit(problem)

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> "PopulationSolution":
        return cls(problem, effort, fit_population(Hierarchy(problem, problem.end, device), effort))

    @property
    def default_draws(self) -> int:
        return DRAWS if self.fit.effects.shape[1] <= CROWD else DRAWS_OF_CROWD

    def fitted(self, end: float, device: torch.device, progress: bool) -> tuple[Hierarchy, PopulationFit]:
        """The fit to the data up to `end`. The stored one serves where it can."""
        hierarchy, fit = Hierarchy(self.problem, end, device), self.fit
        if not self._has_all_data_by(end):
            fit = fit_population(hierarchy, self.effort, progress)
        evidence = hierarchy.evidence
        evidence.steps, evidence.particles, evidence.precision = fit.steps, fit.particles, fit.precision
        return hierarchy, fit

    def _has_all_data_by(self, t: float) -> bool:
        assert self.problem.data
        return bool((self.problem.row_times[~self.problem.data.values.isnan().all(1)] <= t).all())

    def _for(self, problem: Problem) -> "PopulationSolution":
        """For the same measurements over a longer span, with steps as long as before."""
        growth = (problem.end - problem.start) / (self.problem.end - self.problem.start)
        return PopulationSolution(problem, self.effort, replace(self.fit, steps=math.ceil(self.fit.steps * growth)))

    def reaching(self, t: float) -> "PopulationSolution":
        return self if t <= self.problem.end else self._for(self.problem.until(t))

    def with_subjects_of(self, continued: Problem) -> "PopulationSolution":
        return self if continued.subjects == self.problem.subjects else self._for(continued)

    def log_evidence(self, t: float) -> float | None:
        """With all unknowns integrated out; None for a time before the last measurement."""
        return self.fit.log_evidence if self._has_all_data_by(t) else None

    def state(self) -> dict[str, Any]:
        return {"effort": self.effort, "fit": vars(self.fit), "effects": dict(self.problem.per_subject)}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "PopulationSolution":
        fit, effects = PopulationFit(**state["fit"]), len(problem.per_subject)
        shapes = (len(fit.u), len(problem.parameters) - effects), (len(fit.u), len(problem.subjects or ()), effects)
        if (fit.u.shape, fit.effects.shape) != shapes or list(state["effects"].items()) != list(
            problem.per_subject.items()
        ):
            raise ValueError("its draws do not fit the problem's parameters, per_subject and subjects")
        return cls(problem, checks.positive(state["effort"], "effort"), fit)
