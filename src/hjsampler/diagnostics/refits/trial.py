"""Fits simulated data sets, and ranks their truths among the draws."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.diagnostics.refits import ranks
from hjsampler.diagnostics.refits.pool import Block, Pool, Truths, blocks, thinned, with_cells
from hjsampler.diagnostics.report import Check
from hjsampler.diagnostics.rows import (
    RowStates,
    data_of,
    draws_that_fit,
    noisy_cells,
    rows_to_keep,
    states_at_rows,
    subject_count,
)
from hjsampler.diagnostics.trials import Candidate, Drawn, time_label
from hjsampler.doubts import collect_doubts
from hjsampler.errors import HJError
from hjsampler.methods.solve import METHODS, solve
from hjsampler.methods.subjects import BySubject
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.progress import progress_bar
from hjsampler.solution import Solution

# Posteriors at an effort of 1. Whole data sets test the fit that the user makes. In thinned ones the prior matters, and
# many members of the pool share the weight, so they show small errors.
POSTERIORS = {"whole": 16, "thinned": 12}
TITLES = {"whole": "Simulated data", "thinned": "Thinned data", "real": "Real data"}
THINNED_ROWS = (1, 2, 4)  # the rows that thinned data sets keep, in turn
DRAWS = 1000  # of each posterior, and as many truths: their noise of 0.03 sd is well below a tolerance of 0.1
MIN_REAL_TRUTHS = 50  # no member gave the real data, so their truths have a bias of about one over their number
MAX_UNFITTED = 0.5  # the share of the data sets of one kind that may be refused, or fitted with a warning
OBS_NOISE = 0.2  # with no data, the noise of `y_obs` as a share of the interquartile range of the prior's last states
# Differences that mean nothing: in a state, as shares of its range in time (solvers) and of its size (float32).
SOLVER_ERROR, ROUNDING_ERROR, LOG_LIKELIHOOD_ERROR = 1e-3, 1e-6, 0.05
VAGUE_DATA = "say next to nothing"  # the one warning that casts no doubt on a fit


@dataclass
class DataSet:
    """A problem with simulated or real data, and the truths of its blocks.

    Attributes:
        score: Its solution, once that is made.
        doubts: The warnings of that solution.
    """

    problem: Problem
    truths: list[tuple[Block, Truths]]
    score: Solution | None = None
    doubts: tuple[str, ...] = ()


class RefitTrial:
    """Calibration of the method behind `score`. It can be repeated on the same fits with another sampler.

    Attributes:
        notes: What the last calibration could see, and what it left out.
        visible_shift: The shift, in posterior sds, that it would have found in fits of whole data sets.
    """

    def __init__(self, score: Solution, seed: int, tolerance: float, effort: float, progress: bool) -> None:
        self.score, self.seed, self.tolerance, self.progress = score, seed, tolerance, progress
        self.notes: list[str] = []
        self.visible_shift = math.inf
        self.data_sets: dict[str, list[DataSet | str]] = {}
        with seeded(seed, 0):
            self.problem, self.pool = _design(score.problem, effort)
            self.draws = draws_that_fit(self.problem, DRAWS, len(self.pool.times))
            members = iter(range(self.pool.scouts, len(self.pool.at_times)))
            blocks_in_one = 1 if self.problem.parameters else subject_count(self.problem)
            for kind in POSTERIORS if score.problem.data else ["whole"]:
                count = math.ceil(max(POSTERIORS[kind] * effort, 2) / blocks_in_one)
                self.data_sets[kind] = [self._simulated(kind, number, members) for number in range(count)]
            real = self._with_truths(self.problem, None) if score.problem.data else DataSet(self.problem, [])
        trusted = [(block, truths) for block, truths in real.truths if truths.size >= MIN_REAL_TRUTHS]
        self.real = DataSet(self.problem, trusted, score)
        states = [f"{name}, {time_label(t)}" for t in self.pool.times for name in self.problem.names]
        self.quantities = [*self.problem.parameters, *states, "log likelihood"]

    def _simulated(self, kind: str, number: int, members: Iterator[int]) -> DataSet | str:
        """A data set from the next member under which the model works, or else the reason that there is none."""
        measured = ~data_of(self.problem).values.isnan()
        if kind == "thinned":
            measured = thinned(self.problem, THINNED_ROWS[number % len(THINNED_ROWS)])
        for member in members:
            cells = self.pool.data_set(member, measured)
            if cells is not None:
                try:
                    return self._with_truths(with_cells(self.problem, cells), member)
                except HJError as error:
                    return str(error)
        return "Under nearly all draws of the priors, the paths explode or the likelihood is not defined."

    def _with_truths(self, problem: Problem, member: int | None) -> DataSet:
        found = [(block, self.pool.truths(problem, block, member, self.draws)) for block in blocks(problem)]
        return DataSet(problem, [(block, truths) for block, truths in found if truths])

    def calibration(self, candidate: Candidate) -> list[Check]:
        """The checks of each kind of simulated data, and of the real data where the pool can tell their posterior."""
        rng = np.random.default_rng([self.seed, 1])
        self.notes, found = [], list[Check]()
        # The real data come first, so that a mistake in the sampler's options is raised, and not merely counted.
        if self.score.problem.data and (real := self._ranked(self.real, candidate, rng)):
            group = ranks.Group("real", TITLES["real"], self.quantities, real)
            found += [ranks.shift_check(group), ranks.spread_check(group, self.tolerance)]
        total = sum(map(len, self.data_sets.values()))
        with progress_bar(total, self.progress, desc="Fitting simulated data", unit=" data sets", leave=False) as bar:
            for kind, data_sets in self.data_sets.items():
                outcomes = []
                for data_set in data_sets:
                    outcomes.append(self._outcome(data_set, candidate, rng))
                    bar.update()
                found += self._checks(kind, outcomes)
        if not self.score.problem.data:
            noise = ", ".join(f"{sd:.3g}" for sd in self._observation(self.problem)["obs_noise"][:8])
            self.notes.append(f"The problem has no data, so the last state was observed with an obs_noise of {noise}.")
        return found

    def _checks(self, kind: str, outcomes: list[list[ranks.Ranked] | str]) -> list[Check]:
        reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
        title, where = f"{TITLES[kind]}: share refused, or fitted with a warning", f"{len(reasons)} of {len(outcomes)}"
        details = {"reasons": dict(Counter(reasons))}
        unfitted = Check(f"unfitted_{kind}", title, len(reasons) / len(outcomes), 0.0, MAX_UNFITTED, where, details)
        if reasons:
            self.notes.append(f"{TITLES[kind]}: {where} sets were left out. The first message was: {reasons[0]}")
        ranked = [each for outcome in outcomes if not isinstance(outcome, str) for each in outcome]
        if not ranked:
            return [unfitted]
        group = ranks.Group(kind, TITLES[kind], self.quantities, ranked)
        shift = ranks.visible_shift(group, self.tolerance)
        if kind == "whole":
            self.visible_shift = shift
        self.notes.append(
            f"{TITLES[kind]}: {len(ranked)} posteriors were worth {group.trials:.0f} trials, in which a shift of "
            f"{shift:.2f} sd would show."
        )
        tolerance = self.tolerance
        return [
            ranks.rank_check(group, tolerance),
            ranks.shift_check(group),
            ranks.spread_check(group, tolerance),
            unfitted,
        ]

    def _outcome(
        self, data_set: DataSet | str, candidate: Candidate, rng: np.random.Generator
    ) -> list[ranks.Ranked] | str:
        """The ranks in each block, or the error or the warning that a user would have got.

        Whether a data set is left out does not depend on its truths, so the ranks of the others stay uniform.
        """
        if isinstance(data_set, str):
            return data_set
        seed = int(rng.integers(2**62))
        try:
            if data_set.score is None:
                with collect_doubts(reissue=False) as doubts:
                    data_set.score = self._refitted(data_set.problem, seed, candidate.options["device"])
                data_set.doubts = tuple(doubts)
            with collect_doubts(reissue=False) as doubts:
                ranked = self._ranked(data_set, candidate, np.random.default_rng(seed))
        except HJError as error:
            return str(error)
        return next((doubt for doubt in (*data_set.doubts, *doubts) if VAGUE_DATA not in doubt), ranked)

    def _refitted(self, problem: Problem, seed: int, device: torch.device) -> Solution:
        """The solution of `problem` by the method and the effort of the score under test."""
        score, effort = self.score, getattr(self.score, "effort", 1.0)
        if not score.problem.data:
            return score
        if METHODS.get(score.method) is not type(score):  # a user's class that was never registered
            with seeded(seed):
                return score.solve(problem, effort, device)
        method = score.inner if isinstance(score, BySubject) else score.method
        return solve(problem, method, effort=effort, seed=seed, device=device)

    def _observation(self, problem: Problem) -> dict[str, Any]:
        """The keywords of a sampler that say what was observed, where the problem has no data of its own."""
        data = data_of(problem)
        if self.score.problem.data or data.noise_std is None:
            return {"y_obs": None}
        return {"y_obs": data.values.numpy(), "obs_noise": data.noise_std[0].tolist()}

    def _ranked(self, data_set: DataSet, candidate: Candidate, rng: np.random.Generator) -> list[ranks.Ranked]:
        assert data_set.score is not None
        problem, pool = data_set.problem, self.pool
        rows = rows_to_keep(problem, self.draws)
        times = sorted({*pool.times, *problem.row_times[rows].tolist()})
        drawn = replace(candidate, score=data_set.score).call(
            t_obs=problem.end, times=times, n=self.draws, rng=rng, **self._observation(problem)
        )
        at_rows = states_at_rows(problem, rows, drawn.samples, times, drawn.parameters)
        at_times = drawn.samples[:, :, [times.index(t) for t in pool.times]]
        found = []
        for block, truths in data_set.truths:
            own = at_rows.of_rows(block.rows)
            true_rows = pool.at_rows.of_paths(truths.members).of_rows(own.rows)
            z = ranks.normal_scores(
                _quantities(problem, true_rows, pool.at_times[truths.members, block.subject]),
                _quantities(problem, own, at_times[block.subject]),
                _rounding(own, at_times[block.subject]),
                rng,
            )
            draws = _effective_draws(drawn, block.subject)
            variances = (
                ranks.variance_of_average(n, draws, self.tolerance) for n in (truths.size, truths.expected_size)
            )
            found.append(ranks.summarise(z, *variances))
        return found


def _design(problem: Problem, effort: float) -> tuple[Problem, Pool]:
    """The problem whose data are simulated, and its pool. With no data, those are one noisy look at the last state."""
    if problem.data:
        return problem, Pool(problem, effort)

    def observed(noise: Any) -> Problem:
        return problem.with_data(Observations([problem.end], torch.zeros(1, problem.dim), noise))

    pool = Pool(observed(1.0), effort)
    low, middle, high = pool.at_times[:, 0, -1].nanquantile(torch.tensor([0.25, 0.5, 0.75]).double(), dim=0)
    scale = torch.where(high > low, high - low, middle.abs()).nan_to_num(0.0, 0.0)
    design = observed(OBS_NOISE * scale.where(scale > 0, 1.0))
    pool.problem, pool.at_rows = design, replace(pool.at_rows, problem=design)
    return design, pool


def _quantities(problem: Problem, at_rows: RowStates, at_times: Tensor) -> np.ndarray:
    """Shape `(path, quantity)`: the parameters, the states `at_times` `(path, time, dim)`, and the log likelihood."""
    log_likelihood = at_rows.log_likelihood(noisy_cells(problem)[at_rows.rows], problem).sum(1)
    parameters = [at_rows.parameters[name] for name in problem.parameters]
    found = torch.column_stack([*parameters, at_times.flatten(1), log_likelihood])
    return found.clamp(-1e300, 1e300).numpy()


def _rounding(at_rows: RowStates, at_times: Tensor) -> np.ndarray:
    """For each of `_quantities`, the difference that solvers and float32 may make."""
    typical = at_times.median(0).values
    states = SOLVER_ERROR * (typical.amax(0) - typical.amin(0)) + ROUNDING_ERROR * typical.abs()
    return np.concatenate([np.zeros(len(at_rows.parameters)), states.flatten().numpy(), [LOG_LIKELIHOOD_ERROR]])


def _effective_draws(drawn: Drawn, subject: int) -> float:
    share = 1.0 if drawn.ess is None else float(drawn.ess[subject].nan_to_num(1.0).clamp(max=1))
    return max(share * drawn.samples.shape[1], 1.0)
