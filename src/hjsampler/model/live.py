"""A problem through which autograd reaches the user's own tensors.

Elsewhere a problem holds copies of its numbers and of its modules, so that no method builds a graph by accident.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hjsampler.errors import InputError
from hjsampler.model.context import Coefficient, Given, Values, rows_of
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE


class _ReadsTime(InputError):
    pass


class _Unread(Tensor):
    """A time that may be passed on, but not used."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        raise _ReadsTime("A function of the process reads t at some states only. Let it read t at all of them.")


class Direct(Coefficient):
    """Calls a Python function itself, where a `Coefficient` calls a copy and drops the graph.

    A function that never reads `t` can serve subjects that are at different times in one call. That is found out by
    giving it a time that refuses to be read.
    """

    def __init__(self, stated: Coefficient, probe: Tensor, values: Values) -> None:
        super().__init__(stated.function, stated.name)
        self.inner = stated.function.function if isinstance(stated.function, Given) else stated.function
        weight = next(self.inner.parameters(), None) if isinstance(self.inner, nn.Module) else None
        self._reads_time = True
        self._like: Tensor | None = weight
        if weight is None:  # A function that holds float32 constants may fail on float64 states.
            try:
                self.varied(probe, probe.new_zeros(()), values)
            except RuntimeError:
                self._like = probe.float()
        if not stated.depends_on_time:
            self._time = torch.zeros((), dtype=torch.float64)
        else:
            self._time = torch.zeros(()).as_subclass(_Unread)
        try:
            self._reads_time = False
            self.varied(probe, probe.new_zeros(()), values)
        except (_ReadsTime, TypeError):  # An operator reports any failure of its operands as a TypeError.
            self._reads_time = True

    @property
    def depends_on_time(self) -> bool:
        return self._reads_time

    def varied(self, y: Tensor, t: Tensor, values: Values) -> Tensor:
        flat = y.reshape(-1, y.shape[-1]).to(y if self._like is None else self._like, copy=True)
        time = t.flatten()[0].to(flat.device) if self._reads_time else self._time
        time = time.to(flat.dtype) if self._reads_time and self._like is not None else time
        given = [{name: x.to(flat) for name, x in rows_of(y, values).items()}] if self.takes_values else []
        return self.inner(flat, time, *given).to(y).unflatten(0, y.shape[:-1])


def _linear_parts(sde: LinearSDE) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    """The drift, and a noise that varies in time, from the tensors and the functions that the user gave."""

    def at(stated: Any, t: Tensor, y: Tensor) -> Tensor:
        value = sde.live.get(stated.name, stated.value) if stated.constant else stated.value(t)
        return (value if isinstance(value, Tensor) else stated(float(t))).to(y)

    def drift(y: Tensor, t: Tensor) -> Tensor:
        return y @ at(sde.A, t, y).reshape(sde.dim, sde.dim).T + at(sde.beta, t, y).reshape(sde.dim)

    def sigma(y: Tensor, t: Tensor) -> Tensor:
        stated: Any = sde.coefficients[1].function
        return at(stated.sigma, t, y).reshape(sde.dim, -1).expand(len(y), -1, -1)

    return {"drift": drift, "sigma": sigma}


def live_problem(problem: Problem) -> Problem:
    """A view of `problem`, whose process is an SDE, for `Models`. It reads the present values of the user's tensors."""
    stated, live = problem.varied_process, copy.copy(problem)
    assert isinstance(stated, SDE)
    live.varied_process = process = copy.copy(stated)
    probe, values = problem.prior.moments[0].expand(2, -1), problem.context.at(problem.start)

    def direct(coefficient: Coefficient) -> Coefficient:
        if coefficient.formulas:
            return coefficient
        coefficient.forget_copies()  # The caller is about to change the weights.
        if isinstance(stated, LinearSDE):
            coefficient = Coefficient(_linear_parts(stated)[coefficient.name], coefficient.name)
        return Direct(coefficient, probe, values)

    process.drift = direct(stated.drift)
    if len(stated.coefficients) > 1:
        process.set_sigma(direct(stated.coefficients[1]), stated.diagonal)
    elif (sigma := stated.live.get("sigma")) is not None:
        # A matrix that happens to be diagonal has a gradient in its other entries too.
        is_diagonal = sigma.ndim < 2 and stated.diagonal
        shaped = sigma.expand(problem.dim) if is_diagonal else sigma.reshape(problem.dim, -1)
        process.set_sigma(shaped.double(), is_diagonal)
    if problem.data and problem.data.live:
        live.data = problem.data.with_live_tensors()
        vars(live).pop("likelihood", None)
    return live
