"""What the two ways to fit an unknown function share: the data in pieces, the parameters, and the report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import DivergenceError, InputError
from hjsampler.filters.batch_particle import ParticleFilter
from hjsampler.filters.cubature import CubatureFilter
from hjsampler.filters.loop import evidence_by_round, run_filter
from hjsampler.fitting.differentiable import GaussianEvidence
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.methods.functions.pieces import HELD_OUT, MAX_SPLITS, Pieces
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.model.learnable import own_copy
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models, Resolution

PRIOR_DRAWS = 4000  # give the medians and the spreads of the parameters to a few percent
# Extra noise raises the log evidence of a right model by this much about once in 100,000 data sets. A long series
# must also gain this much in each row, which makes its band about a tenth too narrow.
MISFIT, MISFIT_OF_ROW = 10.0, 0.01
# The particle filter that tests the Gaussian one takes about a second with these, on so many steps for each of its.
TESTED_SERIES, TESTED_ROWS, TEST_PARTICLES, HEUN_STEPS = 12, 40, 256, 4
MAX_GAUSSIAN_LOSS = 0.05  # for each row: what a forecast loses if it is off by a third of its sd


class Learner(ABC):
    """Fits its own copy of a problem, a step at a time.

    Attributes:
        u: The unknown parameters, unconstrained.
        counted: Shape `(piece, round)`: the rows that are being fitted.
        figures: The log evidence of the rows that are held out, with the function and without it.
        max_steps: The limit of a run that was given none.
    """

    max_steps: int
    _SAVED: tuple[str, ...] = ("u", "counted", "figures", "is_done", "doubts")

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.problem = own_copy(problem)
        self.pieces, self.unknowns = Pieces(self.problem, device), Unknowns(self.problem)
        if not self.pieces.is_held_out.any():
            raise InputError(f"Training an unknown function holds rows out, so it needs {HELD_OUT} in some series.")
        self.unknowns.leave_start_out()
        draws = self.unknowns.draw(PRIOR_DRAWS) if problem.parameters else torch.zeros(1, 0, dtype=torch.float64)
        low, self.u, high = (draws.sort(0).values[int(share * len(draws))] for share in (0.16, 0.5, 0.84))
        self.spreads = (high - low) / 2
        self.counted = self.pieces.is_row & ~self.pieces.is_held_out
        self.figures: dict[str, float] = {}
        self.is_done, self.doubts = False, list[str]()

    @property
    def parameters(self) -> dict[str, Tensor]:
        return {name: value[0] for name, value in self.unknowns.parameters(self.u[None]).items()}

    @abstractmethod
    def begin(self) -> None:
        """All that comes before the first step of a new run."""

    @abstractmethod
    def step(self) -> dict[str, float]:
        """Improve the fit, and set `is_done` once that no longer helps. Returns figures to log."""

    @abstractmethod
    def solution(self) -> FittedFunctions:
        """The fit as it stands, which shares nothing with further training."""

    def losses(self, fitted: float, held_out: float) -> dict[str, float]:
        """Minus the log evidence of one row, from those of the fitted and of the held-out rows."""
        counts = int(self.counted.sum()), int(self.pieces.is_held_out.sum())
        return {"train/loss": -fitted / counts[0], "val/loss": -held_out / counts[1]}

    def diverged(self) -> DivergenceError:
        return DivergenceError(
            "The evidence or its gradient is not finite: the paths explode, the model rules out the data, or a formula "
            "leaves its domain. A Gaussian filter also visits negative states, so write sqrt(max(x, 0)) or fit log(x)."
        )

    def check(self, sizes: Tensor) -> None:
        """Note what casts doubt on the finished fit. `sizes` `(dim,)` are those of the first slack."""
        pieces, parameters = self.pieces, self.parameters
        if pieces.splits == MAX_SPLITS and pieces.refine(parameters):
            self.doubts.append("Finer time steps change the evidence of the fitted function. The model may be stiff.")
        state, plain = pieces.state(), pieces.total(pieces.passes(parameters))
        gain = pieces.best_slack(parameters, sizes / 30, pieces.is_row)[0] - plain
        pieces.load(state)
        if gain > max(MISFIT, MISFIT_OF_ROW * pieces.rows):
            self.doubts.append(
                f"More noise in the process would raise the log evidence by {gain:.3g}, so the fitted model misses "
                "something, and the function is less sure than it seems. Give sigma a prior, or the function more "
                "arguments."
            )
        if loss := self._loss_of_gaussian_filter():
            self.doubts.append(
                f"A particle filter finds {loss:.2g} more log evidence in each row than the Gaussian one that training "
                "uses, so the state is far from Gaussian between rows, and the function may be biased. Measure more "
                "often, or more precisely."
            )

    def _loss_of_gaussian_filter(self) -> float:
        """For each row of the first series, if it is clear; else 0. Too few particles only make it seem smaller."""
        if self.problem.process.is_deterministic or self.problem.has_exact_data:
            return 0.0
        like, parameters, splits = self.pieces.evidence.like, self.parameters, self.pieces.splits
        whole = GaussianEvidence(self.problem, like.device, "Training an unknown function")
        subjects = whole.batches[0][:TESTED_SERIES]
        stops, gaussian = whole.table.stops_for(subjects, TESTED_ROWS), whole.models(subjects, parameters)
        step = Resolution(whole.longest / splits / HEUN_STEPS)
        models = Models(whole.table, subjects, gaussian.host_parameters, like, step)
        methods: list[Any] = [
            ParticleFilter(models, models.starts(TEST_PARTICLES)),
            CubatureFilter(gaussian, whole.longest, splits),
        ]
        better, ours = (evidence_by_round(models, run_filter(method, stops)) for method in methods)
        loss, rows = float((better - ours).sum()), int((whole.table.rows[subjects][:, stops] >= 0).sum())
        return loss / rows if loss > max(MISFIT, MAX_GAUSSIAN_LOSS * rows) else 0.0

    def packed(self, problem: Problem, u: Tensor, draws: Tensor) -> FittedFunctions:
        """The solution for a copy `problem` with its function in place, and with `draws` `(draw, size)` of `u`."""
        problem.stated_process.learn_drift = False
        estimates = {name: float(value) for name, value in self.unknowns.parameters(u[None]).items()}
        figures = {"rows": float(self.pieces.is_held_out.sum()), "with": math.nan, **self.figures}
        solution = FittedFunctions(problem.with_estimates(estimates), self.unknowns.parameters(draws), figures)
        unsettled = "Training stopped before the fit had settled. Resume it with a larger trainer.max_steps."
        solution.doubts = tuple(self.doubts) if self.is_done else (unsettled,)
        return solution

    def state(self) -> dict[str, Any]:
        """What `load` needs, beside the weights that the problem of `solution` holds."""
        return {"pieces": self.pieces.state(), **{name: getattr(self, name) for name in self._SAVED}}

    def load(self, state: Mapping[str, Any]) -> None:
        if state["u"].shape != self.u.shape or state["counted"].shape != self.counted.shape:
            raise ValueError("its state does not fit the problem")
        self.pieces.load(state["pieces"])
        vars(self).update({name: state[name] for name in self._SAVED})
