"""What the evolution of a density asks of a way to discretise the Fokker-Planck equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hjsampler.errors import MisfitError
from hjsampler.methods.grid.density import Array, Density, Mesh
from hjsampler.model.problem import Problem

MIN_STEPS = 32  # so that a drift which changes in time is looked at throughout the span
# The rms change of the log density in one step. Between steps the score is taken as linear in time.
SHAPE_CHANGE = 0.06
# A step that is more than this many times too long is tried again.
REJECTED = 1.5


class OtherSchemeError(MisfitError):
    """A refusal for a reason that does not hold for the other scheme."""


class Scheme(ABC):
    """Lays densities on meshes and steps them. It raises `MisfitError` on a density that it cannot follow.

    Attributes:
        moving: Whether the frame of the mesh follows the density.
    """

    moving: bool

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def start(self, prior: Density) -> Density:
        """The density at the start, from one that ignores the bounds."""

    @abstractmethod
    def fit(self, log_density: Callable[[Array], Array], mesh: Mesh) -> Density:
        """Tabulate a function of states, beginning the search for a good mesh at `mesh`."""

    @abstractmethod
    def step(self, density: Density, first: float, last: float) -> Density:
        """The density at `last`, from that at `first`."""

    @abstractmethod
    def trial(self, density: Density, first: float, last: float) -> tuple[Density | None, float]:
        """`step`, and how many times too long the step is. The density may be left out if that exceeds `REJECTED`."""

    def longest_step(self, density: Density, t: float) -> float:
        """A limit on the step from `density` that is known before any trial."""
        return math.inf

    @abstractmethod
    def check(self, density: Density, t: float) -> None:
        """Refuse a density on which this scheme would be wrong."""


def shape_change(before: Density, after: Density) -> float:
    """How many times `SHAPE_CHANGE` the log density has changed, in local coordinates."""
    # Where a density was next to nothing, the size of the change says no more than that there is one.
    change = (after.values - before.local(after.mesh.local_nodes())).clip(-3, 3)
    return math.sqrt(np.sum(after.mass * change**2)) / SHAPE_CHANGE


def misfit(t: float, reason: str, kind: type[MisfitError] = MisfitError) -> MisfitError:
    """The error for a problem that the grid cannot follow beyond the time `t`."""
    return kind(f"score=grid does not fit this problem: near t = {t:.6g}, {reason}. Use score=ensemble.")
