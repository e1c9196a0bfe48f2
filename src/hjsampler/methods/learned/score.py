"""The learned score."""

import bisect
from typing import Any

from torch import Tensor

from hjsampler import checks
from hjsampler.methods.learned.base import Trained
from hjsampler.methods.learned.spectral import SpectralWhitening
from hjsampler.methods.learned.whitening import LinearWhitening, NoWhitening, TabulatedWhitening, Whitening
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.solution import Solution

WHITENINGS: dict[str, Any] = {w.kind: w for w in (NoWhitening, LinearWhitening, TabulatedWhitening, SpectralWhitening)}


class LearnedScore(Trained[Network]):
    """A network inside its whitening.

    Args:
        evidence: With data, the particle filter's log evidence after each measurement time.
    """

    method = "learned"

    def __init__(self, whitening: Whitening, network: Network, evidence: list[float]) -> None:
        self.problem, self.whitening, self.network, self.evidence = whitening.problem, whitening, network, evidence
        self.singular_start = whitening.singular_start

    def state(self) -> dict[str, Any]:
        return {**super().state(), "whitening": self.whitening.state(), "evidence": self.evidence}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> Solution:
        tables = dict(state["whitening"])
        whitening = WHITENINGS[checks.choice(tables.pop("kind"), "kind of whitening", WHITENINGS)](problem, **tables)
        network = whitening.new_network(NetworkSettings(**state["network"]))
        return cls(whitening, network, [float(x) for x in state["evidence"]]).loaded(state)

    @property
    def stated_problem(self) -> Problem:
        return self.whitening.problem

    def log_evidence(self, t: float) -> float | None:
        if not self.problem.data:
            return None
        return [0.0, *self.evidence][bisect.bisect_right(list(self.problem.measurements), t)]

    def extent(self) -> tuple[Tensor, Tensor] | None:
        return self.whitening.extent()

    def fallback(self, t: float, drift: Field, like: Tensor) -> Field:
        return self.whitening.fallback(self.problem.segment(t), t, self.problem.sde, drift, like)

    def at(self, t: float, like: Tensor) -> Field:
        place = self.problem.segment(t), t, self.problem.sde.eps
        network = self.network.frozen(self.whitening.context(*place), like.device)
        score = self.whitening.score(*place, network, like)
        # No segment follows a measurement at the very end, so the network has not seen that one.
        last = self.problem.measurements.get(t) if t == self.problem.end else None
        return score if last is None else lambda y: score(y) + last.gradient(y)
