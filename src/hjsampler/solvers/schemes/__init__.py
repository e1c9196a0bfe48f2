"""The kinds of `Transition`, and the choice among them."""

from torch import Tensor

from hjsampler.model.jumps import JumpProcess
from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.schemes.diffusion import Euler, Heun
from hjsampler.solvers.schemes.dormand_prince import DormandPrince
from hjsampler.solvers.schemes.jumps import Gillespie, Multinomial, Split
from hjsampler.solvers.schemes.linear import Linear

__all__ = ["Transition", "kind_of_transition", "transition_for"]


def kind_of_transition(problem: Problem, precision: int = 0) -> type[Transition]:
    process = problem.varied_process
    if isinstance(process, JumpProcess):
        return Multinomial if process.step else Split if process.flow else Gillespie
    if process.step or not process.is_deterministic:
        return Euler if process.step else Heun
    # A matrix exponential is slower than a few steps in C, but it is exact however stiff the ODE is.
    is_exact = process.is_affine and not (problem.varies_smoothly or problem.bounds)
    return Linear if is_exact and precision else DormandPrince


def transition_for(problem: Problem, like: Tensor, expected_steps: float, precision: int = 0) -> Transition:
    """The transition of a problem's process. The arguments are those of `Transition`."""
    return kind_of_transition(problem, precision)(problem, like, expected_steps, precision)
