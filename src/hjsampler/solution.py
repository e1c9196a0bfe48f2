"""The seam between the two stages."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.filters.forward import filtered
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import field_shape
from hjsampler.numerics import torch_defaults
from hjsampler.pickling import Versioned

DEFAULT_DRAWS = 10_000  # They leave a hundredth of an sd of error in a mean.


class Solution(Versioned, ABC):
    """What stage 1 makes: the law of `Y_t` at all times, given the problem's measurements up to and at `t`.

    The class itself is the method that makes it: `misfit`, `solve` and `restore` are called on the class.

    Attributes:
        method: The name of that method in `METHODS`, such as "riccati".
        takes: For a method from outside the package: those of `Problem.complications` that it can deal with.
        trained: Whether a network stands behind it, so that longer training may cure its faults.
        draws_functions: Whether its paths carry the uncertainty of a trained `network(...)`.
        doubts: The warnings about its accuracy that stage 1 raised. Every result that is drawn from it has them too.
        is_from_file: Whether it was read from a checkpoint, so that this user may not have seen those warnings.
    """

    problem: Problem
    method: str
    takes: tuple[str, ...] = ()
    trained = draws_functions = False
    doubts: tuple[str, ...] = ()
    is_from_file = False

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Why the method cannot take `problem`, as a clause such as "it needs a linear SDE"; None if it can."""
        return None

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> "Solution":
        """Do stage 1. By default this is `cls(problem)`, which suits a method that is exact and cheap."""
        return cls(problem)  # type: ignore[call-arg]

    def state(self) -> dict[str, Any]:
        """Tensors and plain containers from which `restore` rebuilds this solution."""
        return {}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "Solution":
        """The inverse of `state`. By default the problem is solved again."""
        return cls.solve(problem, 1.0, torch.device("cpu"))

    @property
    def stated_problem(self) -> Problem:
        """The problem as it was given to stage 1, before any choice such as that of `at_eps`."""
        return self.problem

    def at_eps(self, eps: float | None) -> "Solution":
        """The solution at one noise level. Only a network trained over a range has a choice."""
        if eps is not None and abs(checks.positive(eps, "eps") / self.problem.sde.eps - 1) > 1e-6:
            raise InputError(
                f"eps={float(eps):g} was asked for, but this score is for eps={self.problem.sde.eps:g} alone. "
                "Set process.eps when you train or solve; a range [low, high] trains one network for many levels."
            )
        return self

    def at_parameters(self, values: Any) -> "Solution":
        """The solution with some parameters fixed at `values`. Only a network trained over them has a choice."""
        if not isinstance(values, Mapping):
            raise InputError("parameters must map names to numbers, as in {k: 2}.")
        if list(values) == ["eps"] and self.problem.process.eps_range:
            return self.at_eps(values["eps"])
        if values:
            raise InputError(
                f"parameters.{next(iter(values))} cannot be changed after this score was made. Set it in the problem, "
                "or give it a prior and train with amortize=true."
            )
        return self

    def given(self, data: Any) -> "Solution":
        """The solution for other series. Only an amortized network can give that without solving again."""
        raise InputError("data needs a network trained with amortize=true. Or put it in the problem, and solve that.")

    def at_size(self, dim: Any, has_data: bool = True) -> "Solution":
        """The solution whose `given` takes the same field at the size `dim`. Only a field's network has a choice."""
        if math.prod(field_shape(dim if isinstance(dim, list | tuple) else [dim])) != self.problem.dim:
            raise InputError(
                "The size cannot be changed after this score was made. Set process.dim in the problem, or train a "
                "network on a field with data and amortize=true."
            )
        return self

    def reaching(self, t: float) -> "Solution":
        """The solution over a span that holds `t`, for a method that can go past its end; else itself."""
        return self

    def with_subjects_of(self, continued: Problem) -> "Solution":
        """The solution for a forecast that may name new subjects. Only a population has any."""
        return self

    @property
    def default_draws(self) -> int:
        """How many paths `sample` draws if it is not told."""
        return DEFAULT_DRAWS

    def draw_marginal(self, n: int, t: float) -> Tensor:
        """Float64 draws `(n, dim)` of `Y_t`, from torch's global generator."""
        return filtered(self.problem, n, t)

    def draw_marginal_on(self, n: int, t: float, like: Tensor) -> Tensor:
        """`draw_marginal` with the dtype and device of `like`. The particle filter runs there."""
        if type(self).draw_marginal is Solution.draw_marginal:
            return filtered(self.problem, n, t, like)
        return self.draw_marginal(n, t).to(like)

    def log_evidence(self, t: float) -> float | None:
        """The log density of the measurements up to and at `t`; None when there are none."""
        return None

    def log_evidence_error(self, t: float) -> float | None:
        """The standard error of `log_evidence`; None where that has none, or it is not known."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(method={getattr(self, 'method', None)!r})"

    def extent(self) -> tuple[Tensor, Tensor] | None:
        """The lowest and highest corner of a box beyond which this solution is a guess, if it has one."""
        return None


class Score(Solution):
    """The gradient in `y` of the log density of `Y_t`, for an SDE.

    Attributes:
        singular_start: Whether the score is unbounded at the start, as for a known start or a box.
        drives_sampling: Whether paths follow the reversed SDE of this score, so that its errors are theirs.
    """

    singular_start = False
    drives_sampling = True

    @abstractmethod
    def at(self, t: float, like: Tensor) -> Field:
        """The score at one time, as a map on states `(batch, dim)` with the dtype and device of `like`.

        Work that depends on `t` alone is done here, once for all paths.
        """

    def fallback(self, t: float, drift: Field, like: Tensor) -> Field:
        """The reversed `drift` at `t`, corrected where this score is only a guess."""
        return drift

    def marginal_mixture(self, t: float) -> tuple[Tensor, Tensor, Tensor] | None:
        """Weights, means and covariances, when `Y_t` is exactly a Gaussian mixture."""
        return None

    @torch_defaults()
    def __call__(self, y: Any, t: Any) -> Tensor:
        """The score at states `(..., dim)` and one time."""
        if not (isinstance(y, Tensor) and y.is_floating_point()):
            y = checks.array(y, "y")
        dim, time = self.problem.dim, self.problem.checked_time(t, "t")
        if y.ndim == 0 or y.shape[-1] != dim:
            raise InputError(f"y must have shape (batch, {dim}), but has shape {tuple(y.shape)}.")
        if self.singular_start and time == self.problem.start:
            raise InputError("The prior has no smooth density, so there is no score at the very start. Use a later t.")
        # In float64, because the mean that is subtracted may be large against the spread.
        states = y.reshape(-1, dim).to(torch.float64)
        return self.at(time, states)(states).reshape(y.shape).to(y.dtype)
