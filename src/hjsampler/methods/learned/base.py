"""What every trained score has in common."""

import copy
from dataclasses import asdict
from typing import Any, Generic, Self, TypeVar

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.nn.base import Trainable
from hjsampler.solution import Score, Solution

Net = TypeVar("Net", bound=Trainable)


class Trained(Score, Generic[Net]):
    """A score that holds a network, beside tables that were fitted before its training."""

    network: Net
    trained = True

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "a network is trained, not solved: train first, then sample from the checkpoint"

    def at_eps(self, eps: float | None) -> Solution:
        span = self.problem.process.eps_range
        if span is None:
            return super().at_eps(eps)
        trained = f"This network was trained for eps from {span[0]:g} to {span[1]:g}"
        if eps is None:
            raise InputError(f"{trained}. Choose one value with eps=...")
        eps = checks.positive(eps, "eps")
        if not span[0] * (1 - 1e-6) <= eps <= span[1] * (1 + 1e-6):
            raise InputError(f"{trained}, and eps={eps:g} is outside that range.")
        fixed = copy.copy(self)
        fixed.problem = self.problem.with_eps(eps)
        return fixed

    def with_network(self, network: Net) -> Self:
        other = copy.copy(self)
        other.network = network
        return other

    def state(self) -> dict[str, Any]:
        weights = {name: value.cpu() for name, value in self.network.state_dict().items()}
        return {"network": asdict(self.network.settings), "state_dict": weights}

    def loaded(self, state: dict[str, Any]) -> Self:
        """This score, with the weights of `state` put into its network."""
        if not all(value.isfinite().all() for value in state["state_dict"].values()):
            raise InputError("Its weights are not finite.")
        self.network.load_state_dict(state["state_dict"])
        self.network.eval().requires_grad_(False)
        return self
