"""The law of a jump process at all times."""

import bisect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.filters.loop import run_filter
from hjsampler.methods.lattice.master import MAX_WORK, MasterEquation, Piece
from hjsampler.methods.lattice.states import Lattice
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.priors.base import pick_components
from hjsampler.model.priors.lattice import as_points, may_be_discrete
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults
from hjsampler.solution import Solution

MAX_DIM = 3  # the number of states grows with this power of the counts
# Truncation is worth a warning when it could move a posterior by this much in total variation.
MAX_TRUNCATION_ERROR = 1e-3


class LatticeSolution(Solution):
    """A `Filter` that solves the master equation, and applies Bayes' rule at each measurement of the data.

    Attributes:
        lost_mass: The probability that truncation loses over the whole span.
    """

    method = "grid"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if not isinstance(problem.process, JumpProcess):
            return "it is not a jump process"
        if problem.dim > MAX_DIM:
            return (
                f"a lattice has at most {MAX_DIM} dimensions, not {problem.dim}; drop coordinates that the others fix"
            )
        if not may_be_discrete(problem.prior):
            return (
                "a jump process needs a prior on the lattice (points, discrete_uniform, poisson, samples or a "
                "discrete torch distribution), and this one is continuous"
            )
        return None

    def __init__(self, problem: Problem, max_work: float = MAX_WORK) -> None:
        assert isinstance(problem.process, JumpProcess)
        self.problem, prior = problem, as_points(problem.prior)
        self.lattice = Lattice(problem.process, prior.points.numpy(), problem.names)
        self.equation = MasterEquation(problem, self.lattice, max_work)
        self._pieces: list[Piece] = []
        self._evidence: dict[float, float] = {}
        self._start, self.lost_mass = self.equation.initial(prior)
        self._doubtful: list[float] = []
        total = 0.0
        for edge, _, _, log_density in run_filter(self, sorted({*problem.edges, *problem.breaks})):
            if log_density is not None:
                self._evidence[edge] = total = total + float(log_density)
        if self._doubtful:
            warn(
                f"The measurement at t = {self._doubtful[0]:g} is so unlikely that the truncation of the lattice, "
                f"which loses a mass of {self.lost_mass:.1e}, may change the result. Look for an outlier, or allow "
                "more noise in the measurement."
            )

    def init(self) -> np.ndarray:
        return self._start

    def predict(self, p: np.ndarray, stop: float) -> np.ndarray:
        """The chances of the states at `stop`. The pieces that lead there are kept."""
        t = self._pieces[-1].end if self._pieces else self.problem.start
        while t < stop:
            piece, chain = self.equation.step(p, t, stop)
            self._pieces.append(piece)
            p, t = chain.end, piece.end
            self.lost_mass += float(chain.leaks.sum()) + chain.tail
        return p

    def update(self, p: np.ndarray, t: float) -> tuple[np.ndarray, float | None]:
        if t not in self.problem.measurements:
            return p, None
        p, log_density, peak = self._measured(p, t)
        if self.lost_mass > MAX_TRUNCATION_ERROR * math.exp(log_density - peak):
            self._doubtful.append(t)
        return p, log_density

    def _measured(self, p: np.ndarray, t: float) -> tuple[np.ndarray, float, float]:
        """The law after the measurement at `t`, the log density of that measurement, and its highest at any state."""
        states = torch.from_numpy(self.lattice.states[: len(p)])
        log_likelihood = self.problem.measurements[t].log_likelihood(states).nan_to_num(-math.inf, neginf=-math.inf)
        joint = torch.from_numpy(p).log() + log_likelihood
        if not joint.isfinite().any():
            raise InputError(
                f"No state that the process can reach explains the measurement at t = {t:.10g}: its likelihood is "
                "zero for all of them. Check that value, the likelihood and the prior."
            )
        return joint.softmax(0).numpy(), float(joint.logsumexp(0)), float(log_likelihood.max())

    def pieces_until(self, t: float) -> list[Piece]:
        """The pieces from the start to `t`, the last one cut short."""
        pieces = self._pieces[: max(bisect.bisect_left(self._pieces, t, key=lambda piece: piece.start), 1)]
        return [*pieces[:-1], replace(pieces[-1], end=t)]

    @torch_defaults()
    def marginal(self, t: Any) -> tuple[Tensor, Tensor]:
        """States `(n, dim)` and their probabilities `(n,)` at `t`, given the measurements up to and at `t`."""
        t = self.problem.checked_time(t, "t")
        last = self.pieces_until(t)[-1]
        p = last.p if t == last.start else self.equation.chain(last).end
        if t > last.start and t in self.problem.measurements:
            p = self._measured(p, t)[0]
        return torch.tensor(self.lattice.states[: len(p)]), torch.tensor(p)

    @torch_defaults()
    def draw_marginal(self, n: int, t: float) -> Tensor:
        states, p = self.marginal(t)
        return states[pick_components(p, n)]

    def log_evidence(self, t: float) -> float | None:
        earlier = (value for time, value in reversed(self._evidence.items()) if time <= t)
        return next(earlier, 0.0 if self._evidence else None)

    def at_eps(self, eps: float | None) -> Solution:
        if eps is not None:
            raise InputError("A jump process has no noise level; leave out eps.")
        return self


misfit = LatticeSolution.misfit  # its name in earlier releases
