"""Simulates paths that each have parameters and inputs of their own."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.methods.amortized.inputs import Inputs
from hjsampler.model.priors import Prior
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.step_control import divergence
from hjsampler.solvers.timetable import Timetable

MAX_LOST = 0.002  # a smaller share of paths may explode, as in the far tail of a prior, and is left out


def typical(problem: Problem, inputs: Inputs, end: float) -> Problem:
    """The model up to `end` with no data, at one value of each parameter and input, and at its highest `eps`."""
    # Not the middle of its range, where an input may well be 0 and hide the terms that it multiplies.
    held = {name: float(value) for name, value in inputs.named(inputs.low.lerp(inputs.high, 0.618)).items()}
    span, bounds = problem.process.eps_range, problem.bounds and problem.bounds.limits
    process = problem.stated_process.with_eps(span[1]) if span else problem.stated_process
    values = {**problem.context.parameters, **held}
    return Problem(
        process, problem.stated_prior, (problem.start, end), None, problem.names, bounds=bounds, parameters=values
    )


class Cohort(NamedTuple):
    """Simulated paths.

    Attributes:
        states: Shape `(time, path, dim)`.
        parameters: Shape `(path,)` each, on the host.
        inputs: Shape `(time, path, input)`, on the host: those that hold from each time on.
    """

    states: Tensor
    parameters: dict[str, Tensor]
    inputs: Tensor


class Population:
    """The model of an amortized network.

    Args:
        model: From `typical`.
        step: The longest step of Heun's scheme.
    """

    def __init__(self, model: Problem, inputs: Inputs, step: float) -> None:
        self.model, self.inputs, self.step = model, inputs, step

    def carried(
        self,
        first: Tensor | Prior,
        times: Sequence[float],
        parameters: Mapping[str, Tensor],
        held: Tensor,
        like: Tensor,
    ) -> Tensor:
        """States `(time, path, dim)` at the rising `times`. A path that explodes is not finite.

        Args:
            first: The states `(path, dim)` at the first time, or their prior. One with parameters takes its place.
            held: The inputs `(time, path, input)`.
        """
        table = Timetable(self.model, times[-1], times, start=times[0])
        # Inputs change between the times. If they decide where the process switches, each gap needs its own search.
        is_switched = table.timing_names & self.inputs.named(held[0]).keys() and (held != held[0]).any()
        if is_switched and len(times) > 2:
            states = self.carried(first, times[:2], parameters, held, like)
            for k in range(1, len(times) - 1):
                states = torch.cat([states, self.carried(states[-1], times[k : k + 2], parameters, held[k:], like)[1:]])
            return states
        count, own = held.shape[1], {**parameters, **self.inputs.named(held[0])}
        models = Models(table, torch.zeros(count, dtype=torch.long), own, like, Resolution(self.step))
        if isinstance(first, Prior) and isinstance(self.model.stated_prior, ParametricPrior):
            y = models.starts(1)
        else:
            y = models.stored((first.sample(count) if isinstance(first, Prior) else first)[:, None])
        found, held = [], held.to(like)
        for stop, state in models.states(y, 1):  # the first stop is the start, and each later one a time
            models.parameters |= self.inputs.named(held[stop - 1, :, None])
            found.append(state[:, 0])
        return torch.stack(found)

    def drawn(
        self,
        prior: Prior,
        times: np.ndarray,
        parameters: dict[str, Tensor],
        rows: Sequence[np.ndarray],
        like: Tensor,
        n: int,
    ) -> Cohort:
        """`n` paths from the start, with inputs like the example's.

        Args:
            rows: For each of some equal groups of consecutive paths, the times at which its inputs may change.
        """
        size, held = n // len(rows), []
        for own in rows:
            row = (np.searchsorted(own, times, "right") - 1).clip(min=0)
            held.append(self.inputs.courses(size, max(len(own), 1))[:, row].transpose(0, 1))
        inputs = torch.cat(held, 1)
        states = self.carried(prior, times.tolist(), parameters, inputs, like)
        lost = ~(states.abs() < 1e18).all(2).cpu()
        if not (gone := lost.any(0)).any():
            return Cohort(states, parameters, inputs)
        if gone.sum() > MAX_LOST * n:
            raise divergence(int(gone.sum()), n, times[int(lost.any(1).nonzero()[0])], "prior paths")
        spare = torch.multinomial(1e-30 + ~gone.view(-1, size), size, True) + size * torch.arange(len(rows))[:, None]
        kept = spare.flatten().where(gone, torch.arange(n))
        return Cohort(states[:, kept], {name: value[kept] for name, value in parameters.items()}, inputs[:, kept])
