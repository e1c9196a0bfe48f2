"""Tells whether a score's posteriors can be trusted, and if not, what to try."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.diagnostics.calibration import ranks, unevenness
from hjsampler.diagnostics.comparison import relative_distances
from hjsampler.diagnostics.field_trial import by_field_series, is_judged_as_field, quick_figures
from hjsampler.diagnostics.observed_paths import by_exact_observations, over_series
from hjsampler.diagnostics.predictive import predictive_checks
from hjsampler.diagnostics.references import OutOfReach, reference_for
from hjsampler.diagnostics.refits.trial import RefitTrial
from hjsampler.diagnostics.report import ADVICE, Report
from hjsampler.diagnostics.series import series_cases
from hjsampler.diagnostics.trials import Candidate, Window, simulate_windows
from hjsampler.doubts import collect_doubts
from hjsampler.errors import DivergenceError, InputError
from hjsampler.methods.amortized import AmortizedScore, FieldScore
from hjsampler.methods.amortized.fields.score import UNTESTED
from hjsampler.methods.particles import ParticleSolution
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults
from hjsampler.sampling.sample import sample
from hjsampler.solution import Solution


@torch_defaults()
@torch.no_grad()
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
    predictive: bool = True,
    progress: bool = True,
) -> Report:
    """Test the posteriors of `score` on simulated truths, and against the exact answer where there is one.

    With unknown parameters, subjects, events or `eps: 0`, data sets are simulated and fitted by the same method.
    A large field with sensors is tested on simulated series, and its amortized network beside the ensemble.

    Args:
        tolerance: The error that is accepted on top of Monte Carlo error, in posterior sds.
        sampler: Called as `sampler(score, y_obs, t_obs=, times=, num_samples=, seed=, **options)`. It returns
            a `Posterior` or draws `(observation, draw, time, dim)`.
        solver, steps, dt: As in `sample`; by default, its defaults.
        eps: One level of a network that covers a range. By default both ends and the middle are tested.
        effort: Scales the number of simulated cases. With fewer the verdict comes sooner, but sees less.
        predictive: Also test the model against the real data, once the fit has passed.
        progress: Show a bar while simulated data sets are fitted.
    """
    if not isinstance(score, Solution):
        raise InputError(f"evaluate needs a score from train, solve or load, but was given a {type(score).__name__}.")
    if score.problem.per_subject:
        raise InputError(
            "evaluate does not take per_subject. Such a fit checks itself and warns of any doubt; test the model with "
            "the visual predictive check that sample draws."
        )
    if score.draws_functions:
        raise InputError(
            "evaluate does not take a fitted function. Training checks it, and reports the evidence of held-out rows. "
            "To test a method on the function's best fit, give score=auto beside ckpt."
        )
    if not callable(sampler):
        raise InputError(f"sampler must be a function like sample, but is a {type(sampler).__name__}.")
    seed, tolerance = checks.integer(seed, "seed", 0, 2**64 - 1), checks.number(tolerance, "tolerance")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is a share of the posterior sd, between 0 and 1, but is {tolerance:g}.")
    effort = checks.positive(effort, "effort")
    predictive, progress = checks.flag(predictive, "predictive"), checks.flag(progress, "progress")
    chosen: dict[str, Any] = {} if solver is None else {"solver": solver}
    chosen |= {} if steps is None else {"steps": checks.integer(steps, "steps")}
    chosen |= {} if dt is None else {"dt": checks.positive(dt, "dt")}
    base = {"device": pick_device(device), "progress": False}
    candidate = Candidate(score, sampler, base | chosen)
    settings = {"seed": seed, "tolerance": tolerance, "score": score.method, **chosen}
    if is_judged_as_field(score):
        report = by_field_series(replace(candidate, score=score.at_eps(eps)), base, settings, effort)
    elif _needs_refits(score):
        report = _by_refits(replace(candidate, score=score.at_eps(eps)), base, settings, effort, progress)
    else:
        report = by_exact_observations(candidate, base, settings, effort, eps)
    warned = [f"Warning: {doubt}" for doubt in score.doubts if doubt != UNTESTED]
    report = replace(report, notes=[*warned, *report.notes])
    if predictive and score.problem.data and not isinstance(score, AmortizedScore | FieldScore):
        report = _with_predictive_checks(report, Candidate(score.at_eps(eps or _middle_eps(score)), sample, base))
    return report


def _needs_refits(score: Solution) -> bool:
    """Whether the truths must be whole data sets.

    Else exact observations of the state serve, for which one solution answers thousands of cases. They need one known,
    noisy process whose state changes only by its dynamics, and a method that takes them.
    """
    problem = score.problem
    if score.trained or isinstance(score, AmortizedScore):
        return False
    unknown_or_smooth = problem.parameters or problem.subjects or problem.process.is_deterministic
    return bool(unknown_or_smooth or problem.events or problem.process.step or isinstance(score, ParticleSolution))


def _by_refits(
    candidate: Candidate, base: dict[str, Any], settings: dict[str, Any], effort: float, progress: bool
) -> Report:
    """The verdict from fits of simulated data sets."""
    with collect_doubts(reissue=False):
        try:
            trial = RefitTrial(candidate.score, settings["seed"], settings["tolerance"], effort, progress)
            found = trial.calibration(candidate)
        except DivergenceError as error:
            return Report([], "divergence", str(error), [], settings)
        report = Report(found, None, None, trial.notes, settings | {"visible_shift": trial.visible_shift})
        failed = [check for check in found if not check.passed]
        if not failed:
            return report
        built_in = Candidate(candidate.score, sample, base)
        if candidate != built_in and all(check.passed for check in trial.calibration(built_in)):
            cause = "steps" if candidate.sampler is sample else "sampler"
        else:
            cause = "unfitted" if all(check.name.startswith("unfitted") for check in failed) else "score"
    return replace(report, cause=cause, advice=ADVICE[cause])


def _with_predictive_checks(report: Report, candidate: Candidate) -> Report:
    """The report with the checks of the model against the real data, which mean nothing unless the fit is right."""
    if not report.passed:
        return report
    with collect_doubts(reissue=False) as doubts:
        try:
            found = predictive_checks(candidate, np.random.default_rng([report.settings["seed"], 4]))
        except DivergenceError as error:
            return replace(report, cause="divergence", advice=str(error))
    warned = [f"Warning: {doubt}" for doubt in doubts]
    report = replace(report, checks=report.checks + found, notes=list(dict.fromkeys(report.notes + warned)))
    if all(check.passed for check in found):
        return report
    return replace(report, cause="model", advice=ADVICE["model"])


def _middle_eps(score: Solution) -> float | None:
    """The geometric middle of the noise levels that a network covers; None if it has only one."""
    span = score.problem.process.eps_range
    return math.sqrt(span[0] * span[1]) if span else None


@torch.no_grad()
def quick_check(score: Solution, device: Any = "cpu") -> dict[str, float]:
    """A cheap figure to follow during training, on the same truths at every call. No global generator moves.

    Returns:
        With a reference, `w1_over_sd` and its Monte Carlo `w1_floor`; else `calibration_error`, the largest
        distance of ranks from uniform. A range of eps is tested at its geometric middle, and data in one gap.
        For the amortized network of a field, the `error` of its posterior means and the `spread` of its paths.
    """
    level, rng = _middle_eps(score), np.random.default_rng(0)
    candidate = Candidate(score.at_eps(level), sample, {"progress": False, "device": device})
    with collect_doubts(reissue=False):
        if isinstance(score, FieldScore):
            return quick_figures(candidate)
        if over_series(score):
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
