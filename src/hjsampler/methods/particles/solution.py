"""What stage 1 keeps for a problem with unknowns or many subjects."""

import math
from dataclasses import replace
from typing import Any

import torch

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.filters.batch_kalman import is_linear_gaussian
from hjsampler.fitting.evidence import MAX_PARTICLE_DIM, Evidence
from hjsampler.fitting.fit import Fit, fit_unknowns
from hjsampler.fitting.snapshots import Snapshot
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.solution import Solution

MAX_GAUSSIAN_DIM = 100  # a step of a Gaussian filter costs the cube of this, and a fit then takes a quarter of an hour


class ParticleSolution(Solution):
    """The posterior of the unknowns given all the data. Stage 2 draws a path under each draw of them.

    Attributes:
        fit: None if nothing is unknown, or if there are no data: a `y_obs` is fitted when it is given.
        unfinished: The snapshot of a fit that was stopped. It goes on from there when it is needed.
    """

    method = "particles"
    unfinished: Snapshot | None = None

    def __init__(self, problem: Problem, effort: float, fit: Fit | None, unfinished: Snapshot | None = None) -> None:
        self.problem, self.effort, self.fit, self.unfinished = problem, effort, fit, unfinished

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if problem.has_exact_data and (not is_linear_gaussian(problem) or problem.process.is_deterministic):
            return "it takes exact measurements only of a noisy linear process with a Gaussian prior"
        if problem.dim <= MAX_PARTICLE_DIM or problem.process.is_deterministic:
            return None
        if not (problem.parameters and problem.data and isinstance(problem.process, SDE)):
            return f"it takes an SDE of at most {MAX_PARTICLE_DIM} coordinates, and this one has {problem.dim}"
        if problem.dim > MAX_GAUSSIAN_DIM:
            return f"it fits an SDE of at most {MAX_GAUSSIAN_DIM} coordinates, and this one has {problem.dim}"
        if not problem.likelihood.is_in_formulas:
            return f"with over {MAX_PARTICLE_DIM} coordinates, it takes noise_std or a likelihood in formulas"
        return None

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> "ParticleSolution":
        return cls(problem, effort, None).finished(device)

    def finished(self, device: torch.device) -> "ParticleSolution":
        """With its fit to all the data, if anything is unknown."""
        fit = self.fitted(self.problem.end, None, device)[1] if self.problem.data else None
        return ParticleSolution(self.problem, self.effort, fit)

    def fitted(
        self, end: float, last: LinearMeasurement | None, device: torch.device, progress: bool = True
    ) -> tuple[Evidence, Fit | None]:
        """The fit to the data up to `end`, and to `last` there. The stored one serves where it can."""
        evidence, fit, data = Evidence(self.problem, end, last, device), self.fit, self.problem.data
        if not evidence.unknowns.size:
            return evidence, None
        if last and evidence.kind == "gaussian":
            raise InputError(
                f"With unknown parameters and over {MAX_PARTICLE_DIM} coordinates, y_obs must be a row of the data."
            )
        is_other = last or (data and data.times[~data.values.isnan().all(1)].max() > end)
        if fit is None or is_other:
            snapshot = None if is_other or end != self.problem.end else self.unfinished
            fit = fit_unknowns(evidence, self.effort, progress, snapshot)
        fit.set_up(evidence)
        return evidence, fit

    def reaching(self, t: float) -> "ParticleSolution":
        """A forecast may go past the end of `t_span`, with steps as long as before."""
        if t <= self.problem.end:
            return self
        growth = (t - self.problem.start) / (self.problem.end - self.problem.start)
        fit = self.fit and replace(self.fit, steps=math.ceil(self.fit.steps * growth))
        return ParticleSolution(self.problem.until(t), self.effort, fit)

    def log_evidence(self, t: float) -> float | None:
        """With the unknowns integrated out; None for a time before the last measurement, or with nothing unknown."""
        return self.fit.log_evidence if self.fit and t >= self.problem.row_times.max() else None

    def state(self) -> dict[str, Any]:
        return {"effort": self.effort, "fit": self.fit and vars(self.fit), "unfinished": self.unfinished}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "ParticleSolution":
        fit = state["fit"] and Fit(**state["fit"])
        if fit and fit.u.shape != (*fit.log_weights.shape, Unknowns(problem).size):
            raise ValueError("its candidates do not fit the problem's unknown parameters")
        if fit and state.get("format_version") == 2:
            fit = replace(fit, u=Unknowns(problem).from_quantiles(fit.u.flatten(0, 1)).view_as(fit.u))
        return cls(problem, checks.positive(state["effort"], "effort"), fit, state.get("unfinished"))
