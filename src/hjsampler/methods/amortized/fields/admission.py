"""Takes in a user's series of a field, if they are measured by the law that the network was trained for."""

import math
from typing import Any

import torch

from hjsampler.errors import InputError
from hjsampler.methods.amortized.fields.design import FieldDesign
from hjsampler.methods.amortized.fields.model import log_likelihood, measure
from hjsampler.methods.amortized.fields.sizes import resized
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded

PROBES = 32  # states at which two likelihoods are compared


def _same_law(example: Problem, problem: Problem, design: FieldDesign) -> bool:
    """Two likelihoods are compared by their values, on the sites that both fields have."""
    known, sensors = example.sensors, problem.sensors
    assert known
    if sensors is None or sensors.reach or (known.noise_std is None) != (sensors.noise_std is None):
        return False
    if known.noise_std is not None:
        return True
    levels = design.origin + design.unit * torch.linspace(-2, 2, PROBES, dtype=torch.float64)[:, None]
    with seeded(0):
        cells = measure(example, levels.repeat(1, example.dim), example.start)[:, :1]
    ours, theirs = (
        log_likelihood(each, levels.repeat(1, each.dim), example.start, cells.repeat(1, each.dim))
        for each in (example, problem)
    )
    return torch.allclose(ours[:, : problem.dim], theirs[:, : example.dim], 1e-4, 1e-4)


def _check_table(example: Problem, shape: tuple[int, ...], data: Observations, name: str) -> None:
    if data.censored is not None or data.doses or data.reset or data.inputs:
        raise InputError(
            f"{name} has censored cells, doses, resets or inputs, which this network cannot read. Use score=auto."
        )
    if data.noise_std is not None and (data.noise_std[~data.values.isnan()] == 0).any():
        raise InputError(f"{name} has a noise_std of 0, and this network takes no exact measurements.")
    is_placed = data.noise_std is not None and not data.is_direct
    is_named = set(data.columns) <= set(example.names) and example.named
    if len(data.columns) != math.prod(shape) and not (is_placed or is_named):
        raise InputError(
            f"{name} has {len(data.columns):,} columns, but the field has {math.prod(shape):,} sites. Give one column "
            "for each site, with NaN where no sensor is. For a field of another size, give that size as dim "
            "(process.dim on the command line)."
        )


def _joined(problems: list[Problem]) -> Observations:
    """One table of the series of all `problems`, with a column for each site."""
    tables = [problem.data for problem in problems if problem.data]
    sensors = [problem.sensors for problem in problems if problem.sensors]
    labels = []
    for i, table in enumerate(tables):
        own = [f"{i}: {label}" for label in table.subjects or ()] or [str(i)]
        labels += [own[k] for k in table.subject_of_row.tolist()]
    noises = [each.noise_std for each in sensors if each.noise_std is not None]
    result = Observations(
        torch.cat([table.times for table in tables]),
        torch.cat([each.values for each in sensors]),
        torch.cat(noises) if noises else None,
        time_label=tables[0].time_label,
        likelihood=tables[0].likelihood,
        series=labels,
    )
    result.clock = tables[0].clock
    return result


def admitted(example: Problem, design: FieldDesign, shape: tuple[int, ...], data: Any) -> Problem:
    """The field of `example` at the size `shape`, with the one or many series of `data`."""
    each = [data] if isinstance(data, Observations) else data
    if not (isinstance(each, list | tuple) and each and all(isinstance(one, Observations) for one in each)):
        raise InputError("data must be an Observations, or a list of them.")
    end = max(example.end, *(float(one.times.max()) for one in each))
    problems: list[Problem] = []
    for i, one in enumerate(each):
        name = "data" if len(each) == 1 else f"data[{i}]"
        _check_table(example, shape, one, name)
        problems.append(resized(problems[0] if problems else example, shape, one, end))
        if not _same_law(example, problems[-1], design):
            trained = "a noise_std" if design.noise else "another likelihood"
            raise InputError(
                f"{name} is not measured as the example was: the network was trained for sensors of single sites "
                f"with {trained}. Give that of the training, or train again."
            )
    return problems[0] if len(problems) == 1 else problems[0].with_data(_joined(problems))
