"""The verdict on a method for large fields, from simulated series. A network stands beside the untrained ensemble."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.diagnostics.field_checks import DRAWS, QUANTITIES, blocks_of, coverage_check, error_check, spread_check
from hjsampler.diagnostics.field_series import FieldCases, Layout, layouts, simulated_cases
from hjsampler.diagnostics.report import ADVICE, Check, Report
from hjsampler.diagnostics.trials import Candidate
from hjsampler.doubts import collect_doubts
from hjsampler.errors import DivergenceError, HJError
from hjsampler.methods.amortized import FieldScore
from hjsampler.methods.ensemble import LocalEnsemble
from hjsampler.methods.solve import solve
from hjsampler.numerics import seeded
from hjsampler.sampling.sample import sample

SITES, MIN_SITES = 1000, 240  # of all series of one layout, at an effort of 1 and at the least
ENSEMBLE_SHARE = 0.5  # of a network's series. The comparison is on the same truths, so it needs fewer.
QUICK_SITES = 160  # for the figures that are logged during a training
CURES = {
    "amortized": "Try longer training: raise trainer.max_steps, and then network.width. Or use score=ensemble.",
    "ensemble": "Solve again with a larger effort, or train a network with amortize=true.",
}


def _drawn(candidate: Candidate, cases: FieldCases, rng: np.random.Generator) -> Tensor:
    """Paths `(series, draw, time, site)` of all the series."""
    score, end = candidate.score, cases.times[-1]
    if isinstance(score, FieldScore):
        given = score.given(cases.data)
        given.simulated = True
        return replace(candidate, score=given).call(None, end, cases.times, DRAWS, rng).samples
    return _by_ensemble(candidate, cases, rng, len(cases.data))


def _by_ensemble(candidate: Candidate, cases: FieldCases, rng: np.random.Generator, count: int) -> Tensor:
    """`_drawn` for the first `count` series, each of which the ensemble solves anew."""
    score, end, paths = candidate.score, cases.times[-1], []
    options: dict[str, Any] = {"effort": getattr(score, "effort", 1.0), "device": candidate.options["device"]}
    for data in cases.data[:count]:
        problem = score.problem.with_data(data).until(end)
        solved = solve(problem, "ensemble", seed=int(rng.integers(2**62)), **options)
        paths.append(replace(candidate, score=solved).call(None, end, cases.times, DRAWS, rng).samples)
    return torch.cat(paths)


class _FieldTrial:
    """The checks of one layout after another. They gather in `checks` and `notes`."""

    def __init__(self, candidate: Candidate, base: dict[str, Any], settings: dict[str, Any], effort: float) -> None:
        self.candidate, self.built_in = candidate, Candidate(candidate.score, sample, base)
        self.problem, self.tolerance = candidate.score.problem.subject(0), settings["tolerance"]
        self.shape = tuple(self.problem.stated_process.shape or (self.problem.dim,))
        self.count = math.ceil(max(effort * SITES, MIN_SITES) / self.problem.dim)
        self.rng = np.random.default_rng([settings["seed"], 1])
        self.checks: list[Check] = []
        self.notes = [f"Each layout has {self.count} simulated series, whose sites and times are judged together."]

    def run(self) -> None:
        """A network claims to serve any sensors, and the ensemble was solved for those of the data."""
        is_network = isinstance(self.candidate.score, FieldScore)
        for layout in islice(layouts(self.problem, self.count), None if is_network else 1):
            cases, label = simulated_cases(self.problem, layout, self.count), (layout.name, layout.title)
            draws = _drawn(self.candidate, cases, self.rng)
            blocks = {quantity: blocks_of(draws, cases.truths, self.shape, quantity) for quantity in QUANTITIES}
            self.checks.append(spread_check(*label, blocks, self.tolerance))
            self.checks.append(coverage_check(*label, blocks["sites"], self.tolerance))
            if is_network:
                self._compare(layout, cases, draws)

    def _compare(self, layout: Layout, cases: FieldCases, draws: Tensor) -> None:
        count = math.ceil(ENSEMBLE_SHARE * self.count)
        try:
            others = _by_ensemble(self.built_in, cases, self.rng, count)
        except HJError as error:
            self.notes.append(f"{layout.title}: the ensemble gave no answer to compare with. {error}")
            return
        network, ensemble = (blocks_of(x[:count], cases.truths[:count], self.shape) for x in (draws, others))
        self.checks.append(check := error_check(layout.name, layout.title, network, ensemble))
        if check.value > 1 + self.tolerance:
            self.notes.append(f"{layout.title}, score=ensemble comes closer to the truth than this network does.")


def is_judged_as_field(score: Any) -> bool:
    """Exact observations of a whole field, by which other scores are judged, would say nothing of these methods."""
    return isinstance(score, FieldScore | LocalEnsemble)


def by_field_series(candidate: Candidate, base: dict[str, Any], settings: dict[str, Any], effort: float) -> Report:
    """Test the calibration of whole paths, and the error of a network against the ensemble's."""
    trial, settings = _FieldTrial(candidate, base, settings, effort), settings | {"of_field": True}
    with collect_doubts(reissue=False), seeded(settings["seed"], 2):
        try:
            trial.run()
        except DivergenceError as error:
            return Report(trial.checks, "divergence", str(error), trial.notes, settings)
    report = Report(trial.checks, None, None, trial.notes, settings)
    if all(check.passed for check in trial.checks):
        return report
    if candidate.sampler is not sample and by_field_series(trial.built_in, base, settings, effort).passed:
        return replace(report, cause="sampler", advice=ADVICE["sampler"])
    return replace(report, cause="score", advice=CURES[candidate.score.method])


def quick_figures(candidate: Candidate) -> dict[str, float]:
    """The error and the spread on a few series that are measured as the data are, the same ones at each call."""
    problem = candidate.score.problem.subject(0)
    count = math.ceil(QUICK_SITES / problem.dim)
    with seeded(0):
        cases = simulated_cases(problem, next(layouts(problem, count)), count)
    draws = _drawn(candidate, cases, np.random.default_rng(0))
    sites = blocks_of(draws, cases.truths, tuple(problem.stated_process.shape or ()))
    return {"error": sites.error, "spread": sites.spread}
