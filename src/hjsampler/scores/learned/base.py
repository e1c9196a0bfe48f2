"""What every trained score has in common."""

import copy
from dataclasses import asdict
from typing import Any, Generic, Self, TypeVar

from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.nn.base import Trainable
from hjsampler.scores.base import Score

Net = TypeVar("Net", bound=Trainable)


class Trained(Score, Generic[Net]):
    """A score that holds a network, beside tables that were fitted before its training."""

    network: Net

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "a network is trained, not solved: train first, then sample from the checkpoint"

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
