"""What every kind of Markov process offers to a `Problem`."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from typing import Any, Self

from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.model.bounds import Bounds
from hjsampler.model.context import Coefficient, Context
from hjsampler.pickling import Versioned


class Process(Versioned, ABC):
    """A Markov process in `dim` coordinates.

    Attributes:
        shape: For a field, its sites along each of one or two axes. A state lists them row by row.
        periodic: Whether that field wraps round, as on a ring or a torus.
        eps_range: The noise levels that a family of processes spans; None for a single process.
        is_affine: Whether it is an SDE with an affine drift and additive noise, whatever its parameters.
        step: If it is given, the process is defined as its Euler steps, none of them longer than this.
        learn_drift: Whether its drift is a module that training has yet to fit.
        folded: The formulas that it was written in, and keeps as plain numbers.
    """

    dim: int
    shape: tuple[int, ...] | None = None
    periodic = False
    eps_range: tuple[float, float] | None = None
    is_affine = learn_drift = False
    step: float | None = None
    declared_breaks: tuple[float, ...] = ()
    folded: tuple[Expressions, ...] = ()

    @abstractmethod
    def probe(self, y: Tensor, t: float) -> Tensor:
        """The numbers that define the process at states `(batch, dim)`, as `(batch, any)`.

        Raises if a user's function has the wrong shape. Checkpoints use the values to recognise a process.
        """

    def check(self, draws: Tensor, t: float) -> None:
        """Refuse a process that is written wrongly, judged at draws of the prior."""
        self.probe(draws, t)

    @property
    def is_deterministic(self) -> bool:
        return False

    @property
    def coefficients(self) -> list[Coefficient]:
        """The functions that define the process."""
        return []

    @property
    def takes_many_times(self) -> bool:
        """Whether each state of a batch may be at a time of its own. A Python function gets one time for all."""
        return all(each.formulas or not each.depends_on_time for each in self.coefficients)

    def given(self, context: Context, bounds: Bounds | None) -> "Process":
        """The process with these parameters, inputs and bounds. A `Problem` calls this."""
        return self

    def simplest(self, context: Context, bounds: Bounds | None) -> "Process":
        """What `given` returned, as the kind of process for which the best methods exist."""
        return self

    def breaks(self, start: float, end: float) -> list[float]:
        """The times between `start` and `end` at which a coefficient may jump or turn sharply, ascending.

        At a break itself a coefficient may have either value, so solvers evaluate it one float inside their step.
        """
        found = [t for coefficient in self.coefficients for t in coefficient.breaks(start, end)]
        return sorted({t for t in (*self.declared_breaks, *found) if start < t < end})

    def declare_breaks(self, breaks: Any, *functions: Any) -> None:
        """Python functions cannot be searched for breaks, so they are listed: as an argument, or as an attribute."""
        lists = [breaks, *(getattr(function, "breaks", None) for function in functions)]
        arrays = [checks.shaped(each, "breaks", None) for each in lists if not (callable(each) or is_empty(each))]
        self.declared_breaks = tuple(t for array in arrays for t in array.tolist())

    def probe_points(self, draws: Tensor) -> Tensor:
        """States to `probe` at, from draws of the prior."""
        return draws

    @abstractmethod
    def spec(self) -> dict[str, Any] | None:
        """The `process` section of a problem file, or None when the process holds Python code."""

    def with_eps(self, eps: Any) -> Self:
        """The same process at another noise level."""
        raise InputError(f"A {type(self).__name__} has no noise level; leave out eps.")


def is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and len(value) == 0)
