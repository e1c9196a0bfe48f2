"""What every kind of Markov process offers to a `Problem`."""

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import Tensor

from hjsampler.errors import InputError


class Process(ABC):
    """A Markov process in `dim` coordinates.

    Attributes:
        eps_range: The noise levels that a family of processes spans; None for a single process.
    """

    dim: int
    eps_range: tuple[float, float] | None = None
    declared_breaks: tuple[float, ...] = ()

    @abstractmethod
    def probe(self, y: Tensor, t: float) -> Tensor:
        """The numbers that define the process at states `(batch, dim)`, as `(batch, any)`.

        Raises if a user's function has the wrong shape. Checkpoints use the values to recognise a process.
        """

    def check(self, draws: Tensor, t: float) -> None:
        """Refuse a process that is written wrongly, judged at draws of the prior."""
        self.probe(draws, t)

    def breaks(self, start: float, end: float) -> list[float]:
        """The times between `start` and `end` at which a coefficient may jump or turn sharply, ascending.

        At a break itself a coefficient may have either value, so solvers evaluate it one float inside their step.
        """
        return sorted({t for t in self.declared_breaks if start < t < end})

    def probe_points(self, draws: Tensor) -> Tensor:
        """States to `probe` at, from draws of the prior."""
        return draws

    @abstractmethod
    def spec(self) -> dict[str, Any] | None:
        """The `process` section of a problem file, or None when the process holds Python code."""

    def with_eps(self, eps: Any) -> Self:
        """The same process at another noise level."""
        raise InputError(f"A {type(self).__name__} has no noise level; leave out eps.")
