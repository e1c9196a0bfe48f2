"""What training makes of a problem with an unknown function."""

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.formulas.networks import Network
from hjsampler.model.learnable import TRAIN_FIRST, is_trained, named_networks, networks_of
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults
from hjsampler.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLEAR_GAIN = 3.0  # of a log evidence: odds of 20 to 1


class Band(NamedTuple):
    """A function's posterior mean at some points, and the ends of a central interval there. Each is `(point,)`."""

    mean: Tensor
    low: Tensor
    high: Tensor


class FittedFunctions(Solution):
    """The posterior of the unknown functions and parameters. Stage 2 draws paths under its draws.

    Attributes:
        problem: With each function and parameter at its best fit, so `problem.process.drift(y, t)` is the fitted drift.
        parameters: The draws `(draw,)` of each unknown parameter. Draw `i` goes with draw `i` of each network.
        held_out: The number of `rows` that were held out, and their log evidence `with` the function and `without` it.
    """

    method, draws_functions = "functions", True

    def __init__(self, problem: Problem, parameters: dict[str, Tensor], held_out: dict[str, float]) -> None:
        self.problem, self.parameters, self.held_out = problem, parameters, held_out

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "an unknown function is trained, not solved: train first, then sample from the checkpoint"

    @property
    def functions(self) -> dict[str, Network]:
        """Each network, under the name of the definition that it is, or else under its own text."""
        return named_networks(self.problem)

    @property
    def draws(self) -> int:
        """How many the posterior holds. A module has only its best fit."""
        return next((len(each.draws) for each in networks_of(self.problem) if each.draws is not None), 1)

    @torch_defaults()
    def band(self, points: Any, name: str | None = None, level: float = 0.9) -> Band:
        """One function at `points` `(n, arguments)`, with the interval that holds it with the chance `level`.

        Args:
            name: A key of `functions`. It may be left out if there is only one.
        """
        functions = self.functions
        if not functions:
            raise InputError("A drift that is a module has no band. Write the unknown part as network(...) for one.")
        name = next(iter(functions)) if name is None and len(functions) == 1 else name
        if name not in functions:
            raise unknown("function", name, functions)
        if not 0 < (level := checks.number(level, "level")) < 1:
            raise InputError(f"level must lie between 0 and 1, but is {level:g}.")
        network, points = functions[name], checks.array(points, "points")
        count = len(network.arguments)
        points = points.reshape(-1, 1) if count == 1 and points.ndim < 2 else torch.atleast_2d(points)
        mean, sd = network.mean_and_sd(checks.shaped(points, "points", None, count))
        reach = sd * torch.special.ndtri(sd.new_tensor((1 + level) / 2))
        return Band(mean, mean - reach, mean + reach)

    @torch_defaults()
    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Each function with its band, over the states that were visited; also written to `path` if given."""
        from hjsampler.plots.functions import plot_functions

        if not self.functions:
            raise InputError("A drift that is a module has no picture. Evaluate score.problem.process.drift(y, t).")
        return plot_functions(self.functions, self.doubts, path)

    def verdict(self) -> str:
        """The held-out evidence beside that of the model without the function, in a sentence or two."""
        rows, ours, plain = (self.held_out[key] for key in ("rows", "with", "without"))
        what = "the function at 0" if self.functions else "no drift"
        text = (
            f"Log evidence of {rows:.0f} held-out rows: {ours:.1f} with the fitted function, {plain:.1f} with {what}."
        )
        if math.isnan(ours - plain):
            return text
        return f"{text} {'It helps.' if ours - plain > CLEAR_GAIN else 'These rows show no clear need for it.'}"

    def at_parameters(self, values: Any) -> Solution:
        if isinstance(values, Mapping) and values:
            raise InputError(
                f"parameters.{next(iter(values))} cannot be changed: the function was fitted with it. Train again."
            )
        return super().at_parameters(values)

    def _for(self, problem: Problem) -> "FittedFunctions":
        other = FittedFunctions(problem, self.parameters, self.held_out)
        other.doubts, other.is_from_file = self.doubts, self.is_from_file
        return other

    def given(self, data: Any) -> "FittedFunctions":
        """For other series. They do not change the function: to learn from them too, train on all."""
        if not isinstance(data, Observations):
            raise InputError("data must be one Observations. Give many series in it with series=.")
        problem = self.problem
        end = max(problem.end, float(data.times.max()))
        return self._for(problem.extended(end, data.matched(problem.names, problem.named), problem.input_table))

    def reaching(self, t: float) -> "FittedFunctions":
        return self if t <= self.problem.end else self._for(self.problem.until(t))

    def at_best_fit(self) -> Problem:
        """The problem with the functions and the parameters fixed, which any method can solve."""
        return self.problem.with_parameters(self.problem.estimates or {})

    def state(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "held_out": self.held_out}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "FittedFunctions":
        if not is_trained(problem):
            raise InputError(f"It holds no fitted function. {TRAIN_FIRST}")
        self = cls(problem, {}, {key: float(state["held_out"][key]) for key in ("rows", "with", "without")})
        if any(each.draws is None or len(each.draws) != self.draws for each in networks_of(problem)):
            raise ValueError("its networks differ in their number of draws")
        self.parameters = {
            name: checks.shaped(state["parameters"][name], name, self.draws) for name in problem.parameters
        }
        return self
