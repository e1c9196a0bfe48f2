"""The same field at another size."""

import math
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.amortized.fields.model import lattice_of
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE, field_shape
from hjsampler.model.spec import build_prior

MIN_SIDE = 3  # so that no site is its own neighbour


def checked_shape(dim: Any, axes: int) -> tuple[int, ...]:
    """`dim` as the shape of a field with this many axes."""
    shape = field_shape(dim if isinstance(dim, list | tuple) else [dim])
    if len(shape) != axes:
        wanted = "one number, as in dim=1024" if axes == 1 else "rows and columns, as in dim=[64, 64]"
        raise InputError(f"This network is for a {'line' if axes == 1 else 'plane'}, so its size is {wanted}.")
    if min(shape) < MIN_SIDE:
        raise InputError(f"The network of a field needs at least {MIN_SIDE} sites along each axis, not {min(shape)}.")
    return shape


def shared_prior(problem: Problem) -> dict[str, Any] | None:
    """The `prior` section, with one number for all sites, if they start independently under one law."""
    spec = problem.prior.spec() or {}
    numbers = {key: value for key, value in spec.items() if isinstance(value, Tensor)}
    if spec.get("kind") == "uniform_mixture" and len(spec["weights"]) == 1:
        spec, numbers = {"kind": "uniform"}, {"low": spec["lows"][0], "high": spec["highs"][0]}
    if spec.get("kind") not in ("gaussian", "lognormal", "uniform"):
        return None
    if any((value != value[0]).any() for value in numbers.values()):
        return None
    return {"kind": spec["kind"], **{key: float(value[0]) for key, value in numbers.items()}}


def _resized_process(process: SDE, shape: tuple[int, ...]) -> SDE | dict[str, Any]:
    """A formula is read again. A Python function is simply called with states of the new size."""
    if spec := process.spec():
        return {key: value for key, value in spec.items() if key != "parameters"} | {"dim": list(shape)}
    drift, *sigma = (each.function for each in process.coefficients)
    return SDE(
        drift,
        list(shape),
        process.eps,
        sigma[0] if sigma else float(process.fixed_sigma[0]),
        diagonal=True,
        periodic=process.periodic,
        breaks=list(process.declared_breaks),
    )


def resized(problem: Problem, shape: tuple[int, ...], data: Observations, end: float) -> Problem:
    """The homogeneous field of `problem` with this `shape`, these `data` and a span up to `end`."""
    if shape == lattice_of(problem).shape:
        return problem.until(end).with_data(data)
    process = problem.stated_process
    assert isinstance(process, SDE)
    try:
        return Problem(
            _resized_process(process, shape),
            build_prior(shared_prior(problem), math.prod(shape)),
            (problem.start, end),
            data,
            parameters=problem.stated_parameters,
            define=problem.defined,
        )
    except InputError as error:
        if process.spec():
            raise
        raise InputError(f"{error} For dim={list(shape)}, Python functions must take states of that size.") from error


def shifted_sites(shape: tuple[int, ...], axis: int) -> Tensor:
    """The order of the sites after a shift by one along `axis`."""
    return torch.arange(math.prod(shape)).view(shape).roll(1, axis).flatten()
