"""The learned score."""

import bisect
from typing import Any

import torch
from torch import Tensor

from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.nn.base import Network, NetworkSettings
from hjsampler.nn.table import build_network
from hjsampler.scores.base import Solution
from hjsampler.scores.learned.base import Trained
from hjsampler.scores.learned.whitening import Whitening, rebuild_whitening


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
        settings, whitening = NetworkSettings(**state["network"]), rebuild_whitening(problem, state["whitening"])
        network = build_network(settings, whitening.size, len(whitening.knots))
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

    def at(self, t: float, like: Tensor) -> Field:
        place = self.problem.segment(t), t, self.problem.sde.eps
        frame = self.whitening.frame(*place)
        network = self.network.frozen(self.whitening.context(*place), like.device)
        mean, stacked = frame.mean[:, None].to(like), torch.cat([frame.features, -frame.precision]).to(like)
        size = len(frame.features)
        back = stacked[:size].T
        # No segment follows a measurement at the very end, so the network has not seen that one.
        last = self.problem.measurements.get(t) if t == self.problem.end else None

        def score(y: Tensor) -> Tensor:
            products = stacked @ (y.T - mean)
            inputs = products[:size].T.float()
            learned = self.whitening.guarded(inputs, network(inputs)).to(y.dtype)
            total = products[size:].addmm_(back, learned.T).T
            return total if last is None else total + last.gradient(y)

        return score
