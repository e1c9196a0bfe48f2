"""The kinds of `Transition`, and the choice among them."""

from torch import Tensor

from hjsampler.model.jumps import JumpProcess
from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.schemes.compartments import Compartments
from hjsampler.solvers.schemes.diffusion import Euler
from hjsampler.solvers.schemes.jumps import Gillespie, Multinomial, Split
from hjsampler.solvers.schemes.ode import Switching
from hjsampler.solvers.schemes.sde import StiffHeun

__all__ = ["Transition", "kind_of_transition", "transition_for"]


def kind_of_transition(problem: Problem) -> type[Transition]:
    process = problem.varied_process
    if isinstance(process, JumpProcess):
        return Multinomial if process.step else Split if process.flow else Gillespie
    if process.step or not process.is_deterministic:
        return Euler if process.step else StiffHeun
    return Compartments if Compartments.suits(problem) else Switching


def transition_for(problem: Problem, like: Tensor, expected_steps: float, precision: int = 0) -> Transition:
    """The transition of a problem's process. The arguments are those of `Transition`."""
    return kind_of_transition(problem)(problem, like, expected_steps, precision)
