"""The stream of training batches. Each depends only on the seed, the rank and the step."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils.data import Dataset

from hjsampler.devices import pool_values
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.solvers.step_control import float32_too_coarse

STEPS_PER_POOL = 150  # with more, the network starts to learn the noise of one pool
VALIDATION_BATCHES = 16  # enough for a standard error of the loss
_POOL, _BATCH, _VALIDATION = range(3)  # separate streams of random numbers

B = TypeVar("B")
HOST = torch.empty(0, dtype=torch.float64, device="cpu")


def working_like(like: Tensor, means: Tensor, spreads: Tensor) -> Tensor:
    """`like` in float32, which is twice as fast on the host too, unless states with these moments need float64."""
    return like.double() if float32_too_coarse(means.abs(), spreads) else like.float()


class Batches(ABC, Generic[B]):
    """Makes the batches of one loss, and evaluates it on them.

    Attributes:
        kind: The name of the loss, with the default filled in.
        like: Has the dtype in which paths are simulated, and the device on which they and the batches are made.
    """

    kind: str

    def __init__(self, problem: Problem, seed: int, like: Tensor) -> None:
        self.like, self.device, self.pool_values = like, like.device, pool_values(like.device)
        self.seed, (self.prior, self.held_out) = seed, problem.prior.split()
        self._pool: tuple[int, int] | None = None

    @abstractmethod
    def refresh(self, prior: Prior) -> None:
        """Renew whatever `draw` picks from."""

    @abstractmethod
    def draw(self, prior: Prior) -> B:
        """One batch, from torch's global generator."""

    @abstractmethod
    def loss(self, network: Any, batch: B) -> Tensor: ...

    def batch(self, rank: int, step: int) -> B:
        if self._pool != (rank, step // STEPS_PER_POOL):
            self._pool = rank, step // STEPS_PER_POOL
            with seeded(self.seed, _POOL, *self._pool):
                self.refresh(self.prior)
        with seeded(self.seed, _BATCH, rank, step):
            return self.draw(self.prior)

    def validation(self) -> list[B]:
        """Batches from paths that training never sees, and from the prior's held-out draws if it has any."""
        self._pool = None
        with seeded(self.seed, _VALIDATION):
            self.refresh(self.held_out)
            return [self.draw(self.held_out) for _ in range(VALIDATION_BATCHES)]


class Steps(Dataset[Any]):
    """One rank's batches for a range of steps."""

    def __init__(self, stream: Batches[Any], rank: int, steps: range) -> None:
        self.stream, self.rank, self.steps = stream, rank, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Any:
        return self.stream.batch(self.rank, self.steps[index])
