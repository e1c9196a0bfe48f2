"""The joint density of a population's parameters `u` and the effects `x_i` of its subjects.

    p(u, x, data) = p(u) prod_i p(x_i | u) p(data_i | x_i, u)

The last factor is exact for an ODE and for a linear SDE. Else it is a particle filter's unbiased estimate.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.loop import Filtered
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.methods.population.structure import names_read, scales_of_effects
from hjsampler.model.effects import Effects
from hjsampler.model.problem import Problem
from hjsampler.solvers.batch import Models
from hjsampler.solvers.timetable import Timetable

# A subject with this many solves gets a batch of its own, in which all share one route. With kept times fewer suffice.
OWN_SOLVES, OWN_PATHS = 3000, 1000


class SharedUnknowns(Unknowns):
    """The population's parameters alone."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.priors = {name: prior for name, prior in self.priors.items() if name not in problem.per_subject}
        self.maps, self.size = {name: self.maps[name] for name in self.priors}, len(self.priors)


class SubjectEvidence(Evidence):
    """An `Evidence` whose candidates hold a whole vector of unknowns for each subject, one after another."""

    def _own(self, u: Tensor, candidates: Tensor, subjects: Tensor) -> Tensor:
        return u.view(len(u), -1, self.unknowns.size)[candidates, subjects]

    def models(self, table: Timetable, subjects: Tensor, u: Tensor) -> Models:
        is_whole = u.shape[1] > self.unknowns.size
        return super().models(table, subjects, self._own(u, torch.arange(len(u)), subjects) if is_whole else u)

    def filtered(self, models: Models, u: Tensor, rounds: int | None = None) -> Iterator[Filtered[Any, int]]:
        return super().filtered(models, u[:, : self.unknowns.size], rounds)

    def _of_models(self, u: Tensor, places: Tensor) -> Tensor:
        return self._own(u, places % len(u), places // len(u))

    def _least_own_batch(self, table: Timetable) -> int:
        return OWN_PATHS if table.kept else OWN_SOLVES


class Point(NamedTuple):
    """Some values of all unknowns, with the factors of their density. The leading axes `...` count the values.

    Attributes:
        u: Shape `(..., parameter)`.
        x, log_effects: Shape `(..., subject, effect)`.
        log_likelihood: Shape `(..., subject)`; minus infinity where the solver lost the path, as `is_lost` says.
    """

    u: Tensor
    x: Tensor
    log_effects: Tensor
    log_likelihood: Tensor
    is_lost: Tensor

    def of_subjects(self, power: float) -> Tensor:
        """Each subject's factor `(..., subject)`, with its likelihood raised to `power`."""
        return self.log_effects.sum(-1) + power * self.log_likelihood

    def select(self, which: Tensor | int) -> "Point":
        return Point(*(part[which] for part in self))

    def where(self, mask: Tensor, other: "Point") -> "Point":
        """`other` outside `mask`, which is `(value,)`, or else `(value, subject)` if both have the same `u`."""

        def chosen(own: Tensor, theirs: Tensor) -> Tensor:
            return own.where(mask.view(*mask.shape, *[1] * (own.ndim - mask.ndim)), theirs)

        return Point(chosen(self.u, other.u) if mask.ndim == 1 else self.u, *map(chosen, self[1:], other[1:]))


class Hierarchy:
    """The factors of the density, for the data up to `end`.

    Attributes:
        direct: The places in `u` of the parameters that a subject's likelihood reads while its `x` stays.
        solved: How many subjects have been solved so far, which measures the work.
    """

    def __init__(self, problem: Problem, end: float, device: torch.device) -> None:
        self.problem, self.shared = problem, SharedUnknowns(problem)
        self.evidence, self.solved = SubjectEvidence(problem, end, None, device), 0
        self.effects = Effects(problem, scales_of_effects(problem))
        read = (names_read(problem) - set(self.effects.scales.values())) | self.effects.ends
        self.direct = [k for k, name in enumerate(self.shared.priors) if name in read]

    def among(self, subjects: Tensor) -> "Hierarchy":
        """The same model of some subjects alone, in their old order."""
        data = self.problem.data
        assert data is not None
        problem = self.problem.with_data(data.select(torch.isin(data.subject_of_row, subjects)))
        return Hierarchy(problem, self.evidence.end, self.evidence.like.device)

    def with_particles(self, particles: int) -> "Hierarchy":
        other = copy.copy(self)
        other.evidence = copy.copy(self.evidence)
        other.evidence.particles = particles
        return other

    def parameters(self, u: Tensor) -> dict[str, Tensor]:
        """The population's parameters, `(..., 1)` each, so that they broadcast against the subjects."""
        flat = u.reshape(u.shape[:-1].numel(), u.shape[-1])
        return {name: value.view(*u.shape[:-1], 1) for name, value in self.shared.parameters(flat).items()}

    def draw_effects(self, u: Tensor) -> Tensor:
        """`x` from the population of each `u`."""
        return self.effects.draw(self.parameters(u), u.shape[:-1])

    def values(self, u: Tensor, x: Tensor) -> Tensor:
        """The effects themselves, shaped like `x`, but in the order of `per_subject`."""
        return self._stacked(self.effects.evaluate(self.parameters(u), x)[0])

    def _stacked(self, values: Mapping[str, Tensor]) -> Tensor:
        return torch.stack([values[name] for name in self.problem.per_subject], -1)

    def candidates(self, u: Tensor, x: Tensor) -> Tensor:
        """What `evidence` takes: `(value, subject * unknown)`."""
        return self.joined(u, self.values(u, x))

    def joined(self, u: Tensor, values: Tensor) -> Tensor:
        """`candidates`, from the `values` of the effects. A typical one stands in for one that is not finite."""
        typical = values.new_tensor([self.problem.context.parameters[name] for name in self.problem.per_subject])
        whole = torch.cat(
            [u[..., None, :].expand(*values.shape[:-1], -1), values.where(values.isfinite(), typical)], -1
        )
        return whole.view(values.shape[:-2].numel(), -1)

    def at(self, u: Tensor, x: Tensor) -> Point:
        """Solve every subject at each value."""
        by_name, log_effects = self.effects.evaluate(self.parameters(u), x)
        values = self._stacked(by_name)
        found = self.evidence.of_subjects(self.joined(u, values)).sum(2).T.reshape(x.shape[:-1])
        self.solved += found.numel()
        is_valid = (values + log_effects).isfinite().all(-1)
        log_likelihood = as_impossible(found).where(is_valid, -math.inf)
        return Point(u, x, log_effects, log_likelihood, found.isnan() & is_valid)
