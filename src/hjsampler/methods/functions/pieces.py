"""The data as a batch of short pieces, some of which are held out.

A piece is a series, or a window of a long one. A window starts from the law with which the window before it ended in
the last pass. Once those laws have settled, the evidence is that of the whole series, and only its gradient is cut.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_kalman import Moments
from hjsampler.filters.cubature import CubatureFilter
from hjsampler.filters.loop import evidence_by_round, run_filter
from hjsampler.fitting.differentiable import GaussianEvidence
from hjsampler.model.problem import Problem
from hjsampler.solvers.segment import Segment

WINDOW = 40  # measured rows: long against the memory of a filter, and short enough for a quick pass
HELD_OUT = 5  # one piece in so many, or with fewer pieces that share of the rows at the end of each
# Extra noise in a usual gap, in sizes of each coordinate: from far too much down to next to none.
SLACKS = tuple(10 ** (power / 2) for power in range(4, -6, -1))
STEP_TOLERANCE = 2e-3  # of a row's log density. A function that errs by a tenth of the noise costs more.
MAX_SPLITS = 32  # of a usual gap, at which one pass takes seconds


class WindowFilter(CubatureFilter):
    """Where `is_carried` `(model,)`, the law after the first row is `carried`. That row ended the window before."""

    is_carried: Tensor
    carried: Moments
    slack_rate: Tensor  # what the covariance `(dim, dim)` gains in unit time, beside the model's own noise

    def across(self, law: Moments, interval: Segment) -> Moments:
        if self._stop == 1:  # No time passes for those, however late they start.
            ends = interval.ends.where(~self.is_carried.to(law.mean.device)[:, None], interval.starts)
            interval = replace(interval, ends=ends, lengths=interval.lengths * ~self.is_carried[:, None])
        law = super().across(law, interval)
        # The slack comes after the flow. Within it, a function could gain by contracting the slack instead of fitting.
        return law._replace(covariance=torch.addcmul(law.covariance, self.slack_rate, interval.span(law.mean)))

    def predict(self, law: Moments, stop: int) -> Moments:
        self._stop = stop
        return self._replaced(super().predict(law, stop), stop)

    def update(self, law: Moments, stop: int) -> tuple[Moments, Tensor | None]:
        law, log_evidence = super().update(law, stop)
        return self._replaced(law, stop), log_evidence

    def _replaced(self, law: Moments, stop: int) -> Moments:
        if stop != 1 or not self.is_carried.any():
            return law
        mask = self.is_carried.to(law.mean.device)[:, None, None]
        mean, covariance = (x.to(own).where(mask, own) for x, own in zip(self.carried[:2], law[:2], strict=True))
        return Moments(mean, covariance)


class Pass(NamedTuple):
    """One filter over some pieces.

    Attributes:
        evidence: Shape `(piece, round)`: the log density of each row, and 0 for one that ended another window.
        laws: After each stop. The rounds are the stops from 1 on.
    """

    pieces: Tensor
    method: CubatureFilter
    evidence: Tensor
    laws: list[Moments]


class Pieces:
    """Runs the Gaussian filter over all pieces.

    Attributes:
        is_row, is_held_out: Shape `(piece, round)`.
        slack: The sd `(dim,)` of extra noise in a usual gap. It stands for the function while that is still wrong, and
            keeps the filter near the data.
        splits: The steps in a usual gap.
    """

    def __init__(self, problem: Problem, device: torch.device) -> None:
        windowed, self.is_carried = _in_windows(problem)
        self.evidence = GaussianEvidence(windowed, device, "Training an unknown function")
        self.evidence.require_smooth(problem.parameters)
        self.is_row = self.evidence.table.rows[:, 1:] >= 0
        self._last_stops = self.is_row.sum(1)
        self.is_row[self.is_carried, 0] = False
        count, rounds = self.is_row.shape
        if count >= HELD_OUT:
            is_late = (torch.arange(count) % HELD_OUT == HELD_OUT - 1)[:, None]
        else:
            is_late = torch.arange(rounds) >= (self._last_stops - self._last_stops // HELD_OUT)[:, None]
        self.is_held_out, self.rows = self.is_row & is_late, int(self.is_row.sum())
        mean, covariance = problem.prior.moments
        self.carried = Moments(mean[:, None].repeat(count, 1, 1), covariance.repeat(count, 1, 1))
        self.slack, self.splits = torch.zeros_like(mean), 1

    def filtered(self, pieces: Tensor, parameters: Mapping[str, Tensor]) -> Pass:
        evidence = self.evidence
        models = evidence.models(pieces, parameters)
        method = WindowFilter(models, evidence.longest, self.splits)
        method.slack_rate = (self.slack.square() / evidence.longest).diag().to(evidence.like)
        method.is_carried, method.carried = (
            self.is_carried[pieces],
            Moments(self.carried.mean[pieces], self.carried.covariance[pieces]),
        )
        results = list(run_filter(method, evidence.table.stops_for(pieces)))
        by_round = evidence_by_round(models, results).where(self.is_row[pieces], 0.0)
        return Pass(pieces, method, by_round, [result.updated for result in results])

    @torch.no_grad()
    def passes(self, parameters: Mapping[str, Tensor]) -> list[Pass]:
        """Over all pieces, with no graph."""
        return [self.filtered(pieces, parameters) for pieces in self.evidence.batches]

    def total(self, passes: list[Pass], counted: Tensor | None = None) -> float:
        """The log evidence of the rows in the mask `counted`, or of all; minus infinity if a filter exploded."""
        counted = self.is_row if counted is None else counted
        total = sum(float(each.evidence.detach()[counted[each.pieces]].sum()) for each in passes)
        return total if math.isfinite(total) else -math.inf

    def carry(self, passes: list[Pass]) -> None:
        """The next pass starts each window where these ended the one before."""
        for each in passes:
            for model in self.is_carried.roll(-1)[each.pieces].nonzero()[:, 0].tolist():
                piece = int(each.pieces[model])
                mean, covariance = (x[model].detach().cpu() for x in each.laws[int(self._last_stops[piece])][:2])
                if covariance.isfinite().all() and mean.isfinite().all():
                    self.carried.mean[piece + 1], self.carried.covariance[piece + 1] = mean, covariance

    def filtered_means(self, passes: list[Pass]) -> Iterator[tuple[Tensor, Tensor, dict[str, Tensor]]]:
        """The mean `(model, 1, dim)` after each measured row, with its time and the values that formulas read."""
        for each in passes:
            for stop, law in enumerate(each.laws):
                if row := each.method.models.measured(stop):
                    yield law.mean[row.which].mT.detach(), row.t, row.values

    def best_slack(self, parameters: Mapping[str, Tensor], sizes: Tensor, counted: Tensor) -> tuple[float, list[Pass]]:
        """Set `slack` to the best multiple of `sizes` `(dim,)`. Returns the evidence with it, and those passes."""
        best: tuple[float, list[Pass], Tensor] | None = None
        for multiple in SLACKS:
            self.slack = multiple * sizes
            passes = self.passes(parameters)
            self.carry(passes)
            if best is None or self.total(passes, counted) > best[0]:
                best = self.total(passes, counted), passes, self.slack
        assert best
        self.slack = best[2]
        self.carry(best[1])
        return best[:2]

    def start_slack(self, parameters: Mapping[str, Tensor], is_driven: Tensor, counted: Tensor) -> None:
        """Choose `slack` for the coordinates in the mask `is_driven`. Their sizes are a guess until a first search."""
        mean, covariance = self.evidence.problem.prior.moments
        sizes = (mean.square() + covariance.diagonal()).sqrt()
        sizes = sizes.where(sizes > 0, 1.0)
        passes = self.best_slack(parameters, sizes * is_driven, counted)[1]
        spread = torch.cat([y for y, _, _ in self.filtered_means(passes)])[:, 0].std(0).cpu()
        self.best_slack(parameters, spread.where(spread > 0, sizes) * is_driven, counted)

    def refine(self, parameters: Mapping[str, Tensor]) -> bool:
        """Halve the time steps if that changes the evidence. Returns whether it would."""
        if self.evidence.problem.process.step:
            return False
        coarse = self.total(self.passes(parameters))
        self.splits *= 2
        is_coarse = not abs(self.total(self.passes(parameters)) - coarse) < STEP_TOLERANCE * self.rows
        if not is_coarse or self.splits > MAX_SPLITS:
            self.splits //= 2
        return is_coarse

    def state(self) -> dict[str, Any]:
        return {"carried": [x.clone() for x in self.carried[:2]], "slack": self.slack, "splits": self.splits}

    def load(self, state: Mapping[str, Any]) -> None:
        self.carried = Moments(*(x.view_as(own) for x, own in zip(state["carried"], self.carried[:2], strict=True)))
        self.slack, self.splits = state["slack"].view_as(self.slack), min(max(int(state["splits"]), 1), MAX_SPLITS)


def _in_windows(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem with a subject for each piece, and a mask of the pieces that continue another.

    An ODE never forgets its start, and a dose may act long after its row, so their series stay whole.
    """
    data, count = problem.data, len(problem.subjects or [None])
    if data is None or data.doses or problem.process.is_deterministic:
        return problem, torch.zeros(count, dtype=torch.bool)
    windows, is_carried, is_measured = [], [], ~data.values.isnan().all(1)
    for subject in range(count):
        rows = (data.subject_of_row == subject).nonzero()[:, 0]
        parts = rows[is_measured[rows]].tensor_split(max(round(int(is_measured[rows].sum()) / WINDOW), 1))
        cuts = [int(rows[0]), *(int(part[-1]) for part in parts[:-1]), int(rows[-1])]
        windows += [torch.arange(cuts[k], cuts[k + 1] + 1) for k in range(len(parts))]
        is_carried += [k > 0 for k in range(len(parts))]
    if len(windows) > count:
        cut = data.select(torch.cat(windows))
        cut.subject_of_row = torch.repeat_interleave(torch.tensor([len(rows) for rows in windows]))
        cut.subjects = tuple(map(str, range(len(windows))))
        problem = problem.with_data(cut)
    return problem, torch.tensor(is_carried)
