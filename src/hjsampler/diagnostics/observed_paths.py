"""Judges a score by simulated paths, each observed exactly at its end. One solution answers thousands of them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hjsampler.diagnostics.calibration import calibration_checks, ranks
from hjsampler.diagnostics.comparison import (
    distance_check,
    scale_check,
    score_bound_check,
    score_check,
)
from hjsampler.diagnostics.paths import path_check, spread_check, tail_check
from hjsampler.diagnostics.references import OutOfReach, reference_for
from hjsampler.diagnostics.report import ADVICE, Check, Report
from hjsampler.diagnostics.series import series_cases
from hjsampler.diagnostics.trials import Candidate, Cases, case_size, simulate_windows
from hjsampler.doubts import collect_doubts
from hjsampler.errors import DivergenceError
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.sampling.sample import sample
from hjsampler.solution import Score, Solution

# To tell a wrong score from coarse steps, a failed check is repeated with this many, and more with data.
FINE_STEPS = 200
FINE_STEPS_PER_GAP = 20  # so that a long series has fine steps in every gap too
NETWORKS = ("learned", "backward", "amortized")
CURES = {
    **dict.fromkeys(NETWORKS, "Try longer training: raise trainer.max_steps, and then the size of the network."),
    "ensemble": "Solve again with a larger effort, or train a network.",
}


def by_exact_observations(
    candidate: Candidate, base: dict[str, Any], settings: dict[str, Any], effort: float, eps: float | None
) -> Report:
    """The verdict from simulated paths that the score is asked to recover, at each noise level."""
    score = candidate.score
    span = score.problem.process.eps_range
    levels = np.geomspace(span[0], span[1], 3).tolist() if span and eps is None else [eps]
    kind = _SeriesTrial if over_series(score) else _Trial
    results, notes, cause, advice = list[Check](), list[str](), None, None
    for level in levels:
        candidate = replace(candidate, score=score.at_eps(level))
        with collect_doubts(reissue=False) as doubts:
            trial = kind(candidate.score, settings["seed"], settings["tolerance"], effort / math.sqrt(len(levels)))
        notes += [f"Warning: {doubt}" for doubt in doubts]
        with collect_doubts(reissue=False):  # among thousands of simulated observations, some are unusual
            try:
                found = trial.calibration(candidate) + trial.distance(candidate) + trial.score_alone()
                results += [replace(check, eps=candidate.score.problem.sde.eps) if span else check for check in found]
                if cause is None and not all(check.passed for check in found):
                    cause, advice = _diagnose(trial, candidate, base, found)
            except DivergenceError as error:
                cause, advice = "divergence", str(error)
        notes += trial.notes
    return Report(results, cause, advice, list(dict.fromkeys(notes)), settings)


def over_series(score: Solution) -> bool:
    """With no data and all its parameters fixed, an amortized network is judged like any other score."""
    return isinstance(score, AmortizedScore) and bool(score.problem.data or score.problem.parameters)


def case_checks(groups: list[Cases], first_joint_time: int, tolerance: float, rng: np.random.Generator) -> list[Check]:
    """All the checks that need only true paths and draws."""
    return [
        *calibration_checks(groups[0].labels, *ranks(groups, rng), tolerance),
        tail_check(groups),
        spread_check(groups, tolerance),
        path_check(groups, first_joint_time, tolerance, rng),
    ]


class _Trial:
    """The checks at one noise level. Each can be repeated on the same truths with another sampler."""

    def __init__(self, score: Solution, seed: int, tolerance: float, effort: float) -> None:
        self.score, self.problem, self.seed, self.tolerance = score, score.problem, seed, tolerance
        # Many coordinates cost more, and each tells something, so fewer draws are taken.
        self.effort = effort * min(1, (2 / case_size(score)) ** 0.7)
        self.notes: list[str] = []
        self.simulate(effort)

    def simulate(self, effort: float) -> None:
        size = case_size(self.score)
        paths = max(int(40_000 * min(1, 10 / size) * max(1, effort)), 2000) * size // self.problem.dim
        if size < self.problem.dim:
            self.notes.append(f"The field was judged in patches of {size} sites, so a fault at one site may not show.")
        self.windows = simulate_windows(self.problem, paths, np.random.default_rng([self.seed, 0]))
        self.reference = reference_for(self.problem)
        if self.reference is None:
            self.notes.append("No exact posterior is known for this problem, so the verdict rests on simulation alone.")

    def calibration(self, candidate: Candidate) -> list[Check]:
        cases, draws = max(int(8000 * self.effort), 200), 39 if self.problem.dim <= 10 else 19
        rng = np.random.default_rng([self.seed, 1])
        groups = candidate.cases(self.windows, cases, draws, rng)
        return case_checks(groups, candidate.first_joint_time, self.tolerance, rng)

    def distance(self, candidate: Candidate) -> list[Check]:
        if self.reference is None:
            return []
        size = max(round(12 * self.effort**0.5), 4), max(int(10_000 * self.effort**0.5), 2000)
        rng = np.random.default_rng([self.seed, 2])
        try:
            return [distance_check(candidate, self.reference, self.windows[0], size, self.tolerance, rng)]
        except OutOfReach as error:
            self.notes.append(f"The draws were not compared with an exact posterior. {error}")
            return []

    def score_alone(self) -> list[Check]:
        if not (isinstance(self.score, Score) and self.score.drives_sampling):
            return []
        if self.problem.bounds:
            self.notes.append("The score was not checked by itself, because Stein's identity fails at a bound.")
            return []
        found = [scale_check(self.score, self.windows, self.tolerance)]
        if self.reference is not None and self.reference.has_score:
            try:
                return [*found, score_check(self.score, self.reference, self.windows, self.tolerance)]
            except OutOfReach as error:
                self.notes.append(f"The score was not compared with an exact one. {error}")
        rng = np.random.default_rng([self.seed, 3])
        return [*found, score_bound_check(self.score, self.windows, self.tolerance, rng)]


class _SeriesTrial(_Trial):
    """For an amortized network, whose truths are whole simulated series."""

    def simulate(self, effort: float) -> None:
        self.reference = None
        self.notes.append("The verdict is over simulated series. For one series, reweight=true measures the error.")

    def calibration(self, candidate: Candidate) -> list[Check]:
        rng = np.random.default_rng([self.seed, 1])
        cases = series_cases(candidate, max(int(4000 * self.effort), 200), 39, rng)
        return case_checks([cases], candidate.first_joint_time, self.tolerance, rng)


def _diagnose(trial: _Trial, candidate: Candidate, base: dict[str, Any], found: list[Check]) -> tuple[str, str]:
    """The cause of a failure and the advice, from repeating what failed with a more careful sampler."""
    failed = {check.name for check in found if not check.passed}
    cure = CURES.get(trial.score.method, "Try another kind of score.")
    if trial.score.method in NETWORKS and not trial.problem.process.eps_range:
        cure += f" Or use score={'particles' if trial.problem.parameters else 'ensemble'}, which needs no training."
    if failed & {"score_scale", "score_error"}:
        return "score", f"The score itself is wrong, so more steps will not help. {cure}"

    def passes(**options: Any) -> bool:
        repeat = trial.distance if "w1" in failed else trial.calibration
        return all(check.passed for check in repeat(Candidate(trial.score, sample, base | options)))

    if candidate.sampler is not sample and passes():
        return "sampler", ADVICE["sampler"]
    if candidate.options != base and passes():
        return "steps", ADVICE["steps"]
    fine = FINE_STEPS + FINE_STEPS_PER_GAP * (len(trial.problem.edges) - 2)
    stepped = isinstance(trial.score, Score) and trial.score.drives_sampling and not trial.problem.has_exact_data
    if stepped and passes(steps=fine):
        return "steps", f"The same score passes with finer steps. Take more steps, such as steps={fine}."
    return "score", f"{'More steps do not help, so the' if stepped else 'The'} score is at fault. {cure}"
