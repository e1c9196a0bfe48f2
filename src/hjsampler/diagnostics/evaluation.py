"""Tells whether a score's posteriors can be trusted, and if not, what to try."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.diagnostics.calibration import calibration_checks, ranks, unevenness
from hjsampler.diagnostics.comparison import (
    distance_check,
    relative_distances,
    scale_check,
    score_bound_check,
    score_check,
)
from hjsampler.diagnostics.paths import path_check, spread_check, tail_check
from hjsampler.diagnostics.references import OutOfReach, reference_for
from hjsampler.diagnostics.report import Check, Report
from hjsampler.diagnostics.series import series_cases
from hjsampler.diagnostics.trials import Candidate, Cases, Window, case_size, simulate_windows
from hjsampler.errors import DivergenceError, HJWarning, InputError
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.model.problem import SUBJECTS, UNKNOWN_PARAMETERS, Problem
from hjsampler.numerics import torch_defaults
from hjsampler.sampling.sample import sample
from hjsampler.solution import Score, Solution

# To tell a wrong score from coarse steps, a failed check is repeated with this many, and more with data.
FINE_STEPS = 200
FINE_STEPS_PER_GAP = 20
NETWORKS = ("learned", "backward", "amortized")
CURES = {
    **dict.fromkeys(NETWORKS, "Try longer training: raise trainer.max_steps, and then the size of the network."),
    "ensemble": "Solve again with a larger effort, or train a network.",
}


@torch_defaults()
def evaluate(
    score: Solution,
    *,
    seed: int = 0,
    device: Any = "auto",
    tolerance: float = 0.1,
    sampler: Callable[..., Any] = sample,
    solver: str | None = None,
    steps: int | None = None,
    dt: float | None = None,
    eps: float | None = None,
    effort: float = 1.0,
) -> Report:
    """Test the posteriors of `score` on simulated truths, and against the exact answer where there is one.

    Args:
        tolerance: The error that is accepted on top of Monte Carlo error, in posterior sds.
        sampler: Called as `sampler(score, y_obs, t_obs=, times=, num_samples=, seed=, **options)`. It returns
            a `Posterior` or draws `(observation, draw, time, dim)`.
        solver, steps, dt: As in `sample`; by default, its defaults.
        eps: One level of a network that covers a range. By default both ends and the middle are tested.
        effort: Scales the number of simulated cases. With fewer the verdict comes sooner, but sees less.
    """
    if not isinstance(score, Solution):
        raise InputError(f"evaluate needs a score from train, solve or load, but was given a {type(score).__name__}.")
    if not callable(sampler):
        raise InputError(f"sampler must be a function like sample, but is a {type(sampler).__name__}.")
    seed, tolerance = checks.integer(seed, "seed", 0, 2**64 - 1), checks.number(tolerance, "tolerance")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is a share of the posterior sd, between 0 and 1, but is {tolerance:g}.")
    effort = checks.positive(effort, "effort")
    chosen: dict[str, Any] = {} if solver is None else {"solver": solver}
    chosen |= {} if steps is None else {"steps": checks.integer(steps, "steps")}
    chosen |= {} if dt is None else {"dt": checks.positive(dt, "dt")}
    base = {"device": pick_device(device), "progress": False}
    for what in [] if _over_series(score) else score.problem.complications:
        if what in (UNKNOWN_PARAMETERS, SUBJECTS):
            raise InputError(
                f"evaluate does not take {what} with score={score.method}. Evaluate one series with a number for each "
                "parameter, or a network that was trained with amortize=true."
            )
    if score.problem.process.is_deterministic and not _over_series(score):
        raise InputError("evaluate does not take eps: 0, because it observes paths exactly, and that needs noise.")
    span = score.problem.process.eps_range
    levels = np.geomspace(span[0], span[1], 3).tolist() if span and eps is None else [eps]

    results, notes, cause, advice = list[Check](), list[str](), None, None
    for level in levels:
        candidate = Candidate(score.at_eps(level), sampler, base | chosen)
        with _quiet() as doubts:
            trial = (_SeriesTrial if _over_series(score) else _Trial)(
                candidate.score, seed, tolerance, effort / math.sqrt(len(levels))
            )
        notes += [f"Warning: {doubt.message}" for doubt in doubts if doubt.category is HJWarning]
        with _quiet():
            try:
                found = trial.calibration(candidate) + trial.distance(candidate) + trial.score_alone()
                results += [replace(check, eps=candidate.score.problem.sde.eps) if span else check for check in found]
                if cause is None and not all(check.passed for check in found):
                    cause, advice = _diagnose(trial, candidate, base, found)
            except DivergenceError as error:
                cause, advice = "divergence", str(error)
        notes += trial.notes
    settings = {"seed": seed, "tolerance": tolerance, "score": score.method, **chosen}
    return Report(results, cause, advice, list(dict.fromkeys(notes)), settings)


def _over_series(score: Solution) -> bool:
    """With no data and all its parameters fixed, an amortized network is judged like any other score."""
    return isinstance(score, AmortizedScore) and bool(score.problem.data or score.problem.parameters)


@contextmanager
def _quiet() -> Iterator[list[warnings.WarningMessage]]:
    """Collects warnings instead of showing them: among thousands of simulated observations, some are unusual."""
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always", HJWarning)
        yield caught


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
        return "sampler", "The built-in sampler passes with this score, so the fault lies in the given sampler."
    if candidate.options != base and passes():
        return "steps", "The default steps pass with this score. Take more steps: leave out steps, dt and solver."
    fine = FINE_STEPS + FINE_STEPS_PER_GAP * (len(trial.problem.edges) - 2)
    stepped = isinstance(trial.score, Score) and trial.score.drives_sampling and not trial.problem.has_exact_data
    if stepped and passes(steps=fine):
        return "steps", f"The same score passes with finer steps. Take more steps, such as steps={fine}."
    return "score", f"{'More steps do not help, so the' if stepped else 'The'} score is at fault. {cure}"


def quick_check(score: Solution, device: Any = "cpu") -> dict[str, float]:
    """A cheap figure to follow during training, on the same truths at every call. No global generator moves.

    Returns:
        With a reference, `w1_over_sd` and its Monte Carlo `w1_floor`; else `calibration_error`, the largest
        distance of ranks from uniform. A range of eps is tested at its geometric middle, and data in one gap.
    """
    span = score.problem.process.eps_range
    level = math.sqrt(span[0] * span[1]) if span else None
    candidate, rng = (
        Candidate(score.at_eps(level), sample, {"progress": False, "device": device}),
        np.random.default_rng(0),
    )
    with _quiet():
        if _over_series(score):
            found = ranks([series_cases(candidate, 1000, 7, rng)], rng)
            return {"calibration_error": max(float(unevenness(u).max()) for u in found)}
        window, exact, floor = _quick_truths(score.problem, level)
        if not exact:
            found = ranks(candidate.cases([window], _quick_size(score.problem) // 2, 7, rng), rng)
            return {"calibration_error": max(float(unevenness(u).max()) for u in found)}
        draws = candidate.draw(
            window.y_obs[: len(exact)], window.t_obs, window.times[::3], _quick_size(score.problem), rng
        )
    return {"w1_over_sd": float(np.mean(list(map(relative_distances, draws, exact)))), "w1_floor": floor}


def _quick_size(problem: Problem) -> int:
    return max(int(4000 * min(1, 2 / problem.dim)), 250)


@lru_cache(maxsize=2)
def _quick_truths(problem: Problem, eps: float | None) -> tuple[Window, list[np.ndarray], float]:
    """A window, exact draws for its first few observations (none with no reference), and the floor of W1."""
    problem, n = problem if eps is None else problem.with_eps(eps), _quick_size(problem)
    (window,) = simulate_windows(problem, 4 * n, np.random.default_rng(0), most=1)
    reference = reference_for(problem)
    if reference is None:
        return window, [], 0.0
    try:
        draws = [reference.draw(y, window.t_obs, window.times[::3], 5 * n, i) for i, y in enumerate(window.y_obs[:4])]
    except OutOfReach:
        return window, [], 0.0
    return window, [x[n:] for x in draws], float(np.mean([relative_distances(x[:n], x[n:]) for x in draws]))
