"""The example series of an amortized network: simulating others like it, and admitting a user's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.transitions.design import Coverage
from hjsampler.model.likelihoods import NOISE
from hjsampler.model.observations import Observations
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded

FAITHFUL = 0.3  # the share of simulated series with the example's own gaps, as under one protocol most real ones have
PAUSED = 0.3  # the share of simulated series that have one long stretch with no measurement


class Example:
    """Imitates how `problem.data` were measured, with the global generators of torch and NumPy.

    Attributes:
        gap: The mean time between measurements.
        looped: Whether the likelihood is Python code that may depend on the time, and so takes one time at once.
    """

    def __init__(self, problem: Problem, timed: bool = True) -> None:
        data = problem.data
        self.problem, self.gap, self.looped = problem, problem.end - problem.start, False
        if data is None:  # a network over parameters alone, whose series are empty
            return
        seen = ~data.values.isnan()
        for j in (~seen.any(0)).nonzero().flatten().tolist():
            raise InputError(f"The example in data never measures its column {data.columns[j]!r}. Leave it out.")
        measured = seen.any(1) | bool(data.inputs)
        times, series = problem.row_times[measured].numpy(), data.subject_of_row[measured].numpy()
        self.gaps = np.where(np.diff(series, prepend=-1) > 0, times - problem.start, np.diff(times, prepend=0))
        self.gap = float(self.gaps.mean()) or problem.end - problem.start
        self.looped = timed and data.matrix is None and data.spec()["likelihood"] is None
        self.missing = 1 - seen[measured].double().mean(0)
        self.noises = (
            None if data.noise_std is None else [std[own] for std, own in zip(data.noise_std.T, seen.T, strict=True)]
        )

    def times(self, coverage: Coverage, end: float) -> np.ndarray:
        """Measurement times up to `end`: the example's, those of a Poisson process, or its gaps shuffled."""
        if self.problem.data is None:
            return np.zeros(0)
        start, factor = self.problem.start, np.exp(np.random.uniform(*np.log(coverage.gaps)))
        count = 8 + int(3 * (end - start) / (factor * self.gap))
        gaps = np.random.exponential(self.gap, count) if np.random.rand() < 0.6 else np.random.choice(self.gaps, count)
        if self.gaps.any() and np.random.rand() < FAITHFUL:
            factor, gaps = 1.0, np.resize(self.gaps, len(self.gaps) * int(1 + (end - start) / self.gaps.sum()))
        else:
            gaps[0] *= np.random.rand() > 0.2  # many series are measured at the very start
        times = start + factor * gaps.cumsum()
        # Some series start late, pause or stop early, as the short ones do in a table with long ones.
        low, high = start + (end - start) * np.sort(np.random.uniform(-0.15, 1.4, 2))
        return times[(times < end) & ((times < low) | (times > high) | (np.random.rand() > PAUSED))]

    def measure(self, y: Tensor, times: Tensor, given: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        """Values `(series, time, p)` at states `(series, time, dim)`, and the `noise_std` of each if there is one.

        `given` holds parameters and inputs, which broadcast against `(series, time)`.
        """
        given = {name: value.to(y).expand(y.shape[:2]) for name, value in given.items()}
        if self.problem.data is None:
            return y[..., :0], None
        if self.looped and len(times) > 1:
            each = [{name: value[:, k, None] for name, value in given.items()} for k in range(len(times))]
            return torch.cat([self.measure(y[:, k, None], t[None], each[k])[0] for k, t in enumerate(times)], 1), None
        noises = [std.to(y)[torch.randint(len(std), y.shape[:2], device=y.device)] for std in self.noises or ()]
        known = {
            **self.problem.context.at(self.problem.start),
            **given,
            **{NOISE.format(j): std for j, std in enumerate(noises)},
        }
        values = self.problem.likelihood.sample(self.problem.confined(y), times.to(y), known).to(y)
        return values, torch.stack(noises, -1) if noises else None

    def kept(self, values: Tensor) -> Tensor:
        """A mask of the cells `(series, time, p)` that are not missing. Half of the series miss any share at all."""
        if self.problem.data is None:
            return ~values.isnan()
        as_example, any_share = torch.rand_like(values[:, :1, :1]) < 0.5, torch.rand_like(values[:, :1]).square()
        shares = torch.where(as_example, self.missing.to(values), any_share)
        return torch.rand_like(values) >= shares * (values.shape[2] > 1 or bool(self.problem.data.inputs))


def _column_order(known: Observations, data: Observations, name: str) -> list[int]:
    """The place in `data` of each of the example's columns. Columns that have no names are taken in order."""
    unnamed = any(each.columns[0] == "column0" for each in (known, data))
    if len(data.columns) == len(known.columns) and unnamed:
        return list(range(len(known.columns)))
    if sorted(data.columns) != sorted(known.columns):
        raise InputError(
            f"{name} has the columns {', '.join(data.columns)}, but the network was trained on "
            f"{', '.join(known.columns)}. Give exactly those, with empty cells for what was not measured."
        )
    return [data.columns.index(column) for column in known.columns]


def _same_law(example: Problem, data: Observations, order: list[int]) -> bool:
    """Whether `data` are measured as the example was. Two likelihoods are compared by their values."""
    known = example.data
    assert known is not None
    if known.matrix is not None or data.matrix is not None:
        matrix = data.matched(example.names, example.named).matrix
        stated = data.matrix is not None and not torch.equal(data.matrix, torch.eye(len(order), dtype=torch.float64))
        if known.matrix is None or matrix is None:
            return False
        return not stated or (matrix.shape == known.matrix.shape and torch.allclose(matrix[order], known.matrix))
    if data.likelihood is known.likelihood or data.likelihood == known.likelihood:
        return True
    row = known.values.nanmedian(0).values[None, np.argsort(order)]
    inputs = {name: column[:1] for name, column in known.inputs.items()}
    other = example.with_data(
        Observations(known.times[:1], _table(row, data), likelihood=data.likelihood, inputs=inputs)
    )
    with seeded(0):
        y = example.confined(example.prior.sample(16)).abs().add(torch.rand(16, 1))
    t, values = known.times[0], example.context.at(example.start)
    ours, theirs = (
        example.likelihood.log_prob(row[0, order], y, t, values),
        other.likelihood.log_prob(row[0], y, t, values),
    )
    return torch.allclose(ours, theirs, equal_nan=True)


def _table(values: Tensor, named: Observations) -> Any:
    """`values` with the column names of `named`, if it has any."""
    if named.columns[0] == "column0":
        return values
    return values.contiguous().numpy().view([(name, float) for name in named.columns])[:, 0]


def like(
    known: Observations, times: Tensor, values: Tensor, noise: Tensor | None, series: Any, inputs: Any
) -> Observations:
    """Other rows, with the columns and the likelihood of `known`."""
    noise, table = None if known.noise_std is None else noise, _table(values, known)
    return Observations(
        times, table, noise, known.matrix, known.time_label, likelihood=known.likelihood, series=series, inputs=inputs
    )


def joined(example: Problem, data: Any) -> Observations:
    """One table of all the series in `data`, if they are measured as the example was."""
    known, each = example.data, [data] if isinstance(data, Observations) else data
    if known is None:
        raise InputError("This network was trained with no data, so it reads none. Train with an example in data.")
    if not (isinstance(each, list | tuple) and each and all(isinstance(one, Observations) for one in each)):
        raise InputError("data must be an Observations, or a list of them.")
    values, noises, labels = [], [], list[str]()
    for i, one in enumerate(each):
        name = "data" if len(each) == 1 else f"data[{i}]"
        if one.censored is not None or one.doses or one.reset:
            raise InputError(
                f"{name} has censored cells, doses or resets, which this network cannot read. Use score=auto."
            )
        order = _column_order(known, one, name)
        if one.inputs.keys() != known.inputs.keys() or not _same_law(example, one, order):
            raise InputError(
                f"{name} is not measured as the example was: its matrix, its likelihood or its inputs differ. "
                "Give those of the training, or train again."
            )
        values.append(one.values[:, order])
        noises += [] if one.noise_std is None else [one.noise_std[:, order]]
        own = [f"{i}: {label}" if len(each) > 1 else label for label in one.subjects or ()] or [str(i)]
        labels += [own[k] for k in one.subject_of_row.tolist()]
    table, noise = torch.cat(values), torch.cat(noises) if noises else None
    if noise is not None and known.noise_std is not None:
        for j, column in enumerate(known.columns):
            low, high = known.noise_std[~known.values[:, j].isnan(), j].aminmax()
            for std in noise[~table[:, j].isnan() & ((noise[:, j] < 0.999 * low) | (noise[:, j] > 1.001 * high)), j][
                :1
            ]:
                trained = f"{low:g}" if low == high else f"{low:g} to {high:g}"
                raise InputError(
                    f"The column {column!r} has a noise_std of {std:g}, but the network was trained for {trained}. "
                    "Train on an example whose noise_std, given for each cell, covers the range."
                )
    series = labels if len(each) > 1 or each[0].subjects else None
    inputs = {name: torch.cat([one.inputs[name] for one in each]) for name in known.inputs}
    result = like(known, torch.cat([one.times for one in each]), table, noise, series, inputs)
    result.clock = each[0].clock
    return result
