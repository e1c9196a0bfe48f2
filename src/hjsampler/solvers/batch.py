"""Simulates many models at once. A model is one subject under one value of the unknown parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.model.coefficients import Coefficients
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.problem import Problem
from hjsampler.solvers.dormand_prince import Slopes, integrate
from hjsampler.solvers.kernel import MAX_EVENTS, Kernel, kernel_for
from hjsampler.solvers.step_control import divergence
from hjsampler.solvers.timetable import Timetable


class Step(NamedTuple):
    """The way to a node from the one before. Each part is `(model, 1)`; the times lie one float inside the step."""

    first: Tensor
    last: Tensor
    length: Tensor
    values: dict[str, Tensor]


class Models:
    """States are `(model, particle, dim)`, in the dtype and on the device of `like`. One that explodes stays NaN.

    Args:
        subjects: Shape `(model,)`: each model's place in `table`.
        parameters: The unknown ones, `(model,)` each.
        recurring: Whether many such batches follow, so that a kernel repays its start however small this one is.
    """

    def __init__(
        self,
        problem: Problem,
        table: Timetable,
        subjects: Tensor,
        parameters: Mapping[str, Tensor],
        like: Tensor,
        recurring: bool = False,
    ) -> None:
        self.recurring, self._kernels = recurring, dict[torch.Size, Kernel | None]()
        self.problem, self.table, self.subjects, self.like = problem, table, subjects, like
        self.process, self.host_parameters = problem.varied_process, parameters
        # Models of one subject share their times, which then broadcast.
        own = subjects[:1] if bool((subjects == subjects[0]).all()) else subjects
        self.rows, self.held, self.ranks = table.rows[own], table.held[own], table.ranks[own]
        self.times = table.times[own].to(like.device)
        every = problem.row_values()
        self.columns = {name: value.to(like.device) for name, value in every.items() if value.ndim}
        self.parameters = {name: value for name, value in every.items() if not value.ndim}
        self.parameters |= {name: value[:, None].to(like.device) for name, value in parameters.items()}
        self._next_steps = self.times.new_full((len(subjects), 1), torch.inf)  # of an ODE
        self.measured = problem.data.values.to(like.device) if problem.data else like

    def __len__(self) -> int:
        return len(self.subjects)

    def step_to(self, node: int) -> Step:
        first, last = self.times[:, node - 1 : node], self.times[:, node : node + 1]
        inputs = {name: self.columns[name][self.held[:, node - 1], None] for name in self.problem.context.inputs}
        values = {name: v.to(self.like) if v.ndim else v for name, v in (self.parameters | inputs).items()}
        return Step(first.nextafter(last), last.nextafter(first), (last - first).to(self.like), values)

    def measurement(self, node: int) -> tuple[Tensor | slice, Tensor, Tensor, dict[str, Tensor]] | None:
        """The models that are measured at a node, and for them the cells `(model, 1, p)`, the time and the values.

        All are float64: the log density of a large count is a small difference of large terms.
        """
        rows = self.rows[:, node]
        if not (rows >= 0).any():
            return None
        which: Tensor | slice = slice(None) if len(rows) == 1 else (rows >= 0).nonzero()[:, 0]
        values = {name: value[which] if value.ndim else value for name, value in self.parameters.items()}
        values |= {name: column[rows[which], None] for name, column in self.columns.items()}
        return which, self.measured[rows[which], None], self.times[which, node, None], values

    def start_distribution(self) -> torch.distributions.Distribution | None:
        """The prior of each model, if that depends on the parameters."""
        prior, typical = self.problem.stated_prior, self.problem.context.at(self.problem.start)
        if not isinstance(prior, ParametricPrior):
            return None
        data = self.problem.data
        inputs = {name: column[self.held[:, 0]] for name, column in data.inputs.items()} if data else {}
        values = {**typical, **inputs, **self.host_parameters}
        return prior.distribution({name: value.expand(len(self)) for name, value in values.items()})

    def starts(self, n: int) -> Tensor:
        problem, law = self.problem, self.start_distribution()
        if law is not None:
            return self.stored(law.sample(torch.Size([n])).reshape(n, len(self), -1).transpose(0, 1))
        total = len(self) * n
        draws = (
            self.process.starts(problem.prior, total)
            if isinstance(self.process, JumpProcess)
            else problem.prior.sample(total)
        )
        return self.stored(draws.view(len(self), n, -1))

    def stored(self, y: Tensor) -> Tensor:
        """Inside the bounds, and coordinate by coordinate in memory, which is several times faster."""
        return self.problem.confined(y.to(self.like).movedim(-1, 0).contiguous().movedim(0, -1))

    def coefficients(self, t: Tensor, step: Step) -> Coefficients:
        return self.process.varied(t, step.values, self.like)  # type: ignore[attr-defined]

    def advance(self, y: Tensor, node: int, since: int | None = None) -> Tensor:
        """The states at `node` from those at the node `since`, by default the one before."""
        since = node - 1 if since is None else since
        if since < node and (kernel := self.kernel(y)):
            inputs = {name: self.columns[name][self.held[:, since:node]] for name in self.problem.context.inputs}
            return kernel.walk(y, self.times[:, since : node + 1], self.parameters | inputs)
        for k in range(since, node):
            y = self._stepped(y, self.step_to(k + 1))
        return y

    def paths(self, times: Sequence[float], what: str) -> Tensor:
        """One path `(model, time, dim)` of each model, at the `times` that the table keeps. Data play no part."""
        y, paths = self.starts(1), self.like.new_empty(len(self), len(times), self.problem.dim)
        for node, slots in enumerate(self.table.slots[self.subjects].T):
            y = self.advance(y, node) if node else y
            if len(rows := (slots >= 0).nonzero()[:, 0]):
                paths[rows, slots[rows]] = y[rows, 0]
        if (lost := ~paths.isfinite().all(2).cpu()).any():
            raise divergence(int(lost.any(1).sum()), len(self), times[int(lost.any(0).nonzero()[0])], what)
        return paths

    def kernel(self, y: Tensor) -> Kernel | None:
        if y.shape not in self._kernels:
            steps = torch.inf if self.recurring else self.times.shape[1]
            self._kernels[y.shape] = kernel_for(self.problem, y, steps, self.process.is_deterministic)
        return self._kernels[y.shape]

    def _stepped(self, y: Tensor, step: Step) -> Tensor:
        if isinstance(self.process, JumpProcess):
            return self._gillespie(self.process, y, step)
        return self.problem.confined(self._ode(y, step) if self.process.is_deterministic else self._heun(y, step))

    def _ode(self, y: Tensor, step: Step) -> Tensor:
        problem, span = self.problem, self.problem.end - self.problem.start

        def slopes_of(models: Tensor) -> Slopes:
            values = {name: v.expand(len(self), 1)[models] if v.ndim else v for name, v in step.values.items()}
            return lambda y, t: problem.varied_process.drift.varied(y, t, values)  # type: ignore[attr-defined]

        # A Python function takes one time for all states.
        together = not problem.is_in_formulas
        return integrate(slopes_of, y, (step.first, step.last.maximum(step.first)), self._next_steps, span, together)

    def _heun(self, y: Tensor, step: Step) -> Tensor:
        """Of weak order 2 for additive noise, and else of order 1. The noise is taken halfway along the drift."""
        h, start, end = step.length[..., None], self.coefficients(step.first, step), self.coefficients(step.last, step)
        drift = start.drift(y)
        guess = torch.addcmul(y, drift, h)
        noise = (
            self.coefficients((step.first + step.last) / 2, step).noise_at(
                y.lerp(guess, 0.5) if self.problem.sde.state_dependent else y
            )
            * h.sqrt()[..., None]
        )
        for column in noise.unbind(-1):
            guess.addcmul_(column, torch.randn(*y.shape[:2], 1, dtype=torch.float32, device=y.device).to(y.dtype))
        return guess.addcmul_(end.drift(guess) - drift, h, value=0.5)

    def _gillespie(self, process: JumpProcess, y: Tensor, step: Step) -> Tensor:
        """Gillespie's method (1977), with the rates frozen at the middle of the step."""
        count, n, _ = y.shape
        flat, jumps = y.reshape(count * n, -1).clone(), process.jumps.to(y)
        active = torch.arange(len(flat), device=y.device)
        left, middle = step.length.expand(count, n).flatten(), ((step.first + step.last) / 2).expand(count, 1)
        for _ in range(MAX_EVENTS):
            model = active // n
            values = {name: v.expand(count, 1)[model] if v.ndim else v for name, v in step.values.items()}
            cumulative = process.varied_rates(flat[active, None], middle[model], values)[:, 0].clamp(min=0).cumsum(1)
            left = left - torch.empty_like(left).exponential_() / cumulative[:, -1]
            moves = left > 0
            active, left, cumulative = active[moves], left[moves], cumulative[moves]
            if not len(active):
                break
            picked = (cumulative[:, :-1] <= (torch.rand_like(left) * cumulative[:, -1])[:, None]).sum(1)
            flat[active] += jumps[picked]
        flat[active] = torch.nan
        return process.rounded(flat).view(count, n, -1)
