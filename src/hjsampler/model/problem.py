"""A process, a prior on its start, a span of time and, optionally, data."""

import bisect
import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.bounds import Bounds
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.observations import Observations
from hjsampler.model.priors import as_prior
from hjsampler.model.process import Process
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded


class Problem:
    """Everything that stage 1 needs. Shapes are checked here, once.

    Args:
        process: An `SDE`, a `LinearSDE` or a `JumpProcess`.
        prior: The law of `Y` at the start: a built-in prior, a `torch.distributions` object,
            an `(n, dim)` array of draws, or a function `n -> (n, dim)`.
        t_span: The start and the end.
        data: A measured time series.
        names: One name for each coordinate, for tables and pictures.
        bounds: Maps the name of a coordinate to `[low, high]`, with None for no limit. Paths are reflected there.

    Attributes:
        measurements: What was measured at each time, in ascending order; empty with no data.
        edges: The start, the measurement times between, and the end. The score is smooth between two edges.
        breaks: The times inside the span at which the process may jump, ascending. No solver steps across one.
    """

    def __init__(
        self,
        process: Process,
        prior: Any,
        t_span: Any,
        data: Observations | None = None,
        names: Sequence[str] | None = None,
        *,
        bounds: Any = None,
    ) -> None:
        if not isinstance(process, Process):
            raise InputError(f"process must be an SDE or a JumpProcess, but is a {type(process).__name__}.")
        if data is not None and not isinstance(data, Observations):
            raise InputError(f"data must be an Observations, but is a {type(data).__name__}.")
        self.process, self.dim = process, process.dim
        self.named = names is not None
        self.names = checked_names(names, self.dim)
        if set(getattr(prior, "columns", ())) >= set(self.names):  # a data frame
            prior = prior[list(self.names)]
        self.prior = as_prior(prior)
        self.bounds = Bounds(bounds, self.names) if bounds else None
        self.data = data = data and data.matched(self.names, self.named)
        if self.prior.dim != self.dim:
            raise InputError(
                f"The prior has dimension {self.prior.dim}, but the process has dimension {self.dim}. "
                "Give the prior one entry for each coordinate."
            )
        self.start, self.end = checks.shaped(t_span, "t_span", 2).tolist()
        if self.start >= self.end:
            raise InputError(f"t_span must be [start, end] with start < end, but is [{self.start:g}, {self.end:g}].")
        if data is not None:
            if data.matrix.shape[1] != self.dim:
                raise InputError(
                    f"The data measure {data.matrix.shape[1]} coordinates, but the process has {self.dim}. "
                    f"Give data.matrix with shape ({len(data.matrix)}, {self.dim}), "
                    "or give the problem names and call each column after the coordinate that it measures."
                )
            for time in (data.times[0], data.times[-1]):
                self.checked_time(time, "The measurement time")
        self.measurements = {self.checked_time(t, "t"): m for t, m in (data.measurements() if data else {}).items()}
        self.edges: list[float] = sorted({self.start, *self.measurements, self.end})
        self.breaks = process.breaks(self.start, self.end)
        with seeded(0):
            # A batch size that no axis is likely to share, so that a transposed result is caught.
            process.check(self.prior.sample(13 if self.dim != 13 else 17), self.start)

    @property
    def t_span(self) -> tuple[float, float]:
        return self.start, self.end

    @property
    def time_label(self) -> str:
        return self.data.time_label if self.data else "t"

    @property
    def has_linear_data(self) -> bool:
        """Whether all measurements, if there are any, are linear in the state with Gaussian noise."""
        return all(measurement.linear for measurement in self.measurements.values())

    @cached_property
    def linear_measurements(self) -> dict[float, LinearMeasurement]:
        """`measurements` in their linear Gaussian form, for a problem that `has_linear_data`."""
        return {t: each.linear for t, each in self.measurements.items() if each.linear}

    @property
    def sde(self) -> SDE:
        """The process, for methods that need it to be an SDE."""
        if not isinstance(self.process, SDE):
            raise InputError(f"This needs an SDE. A {type(self.process).__name__} is solved with score=grid.")
        return self.process

    def checked_time(self, value: Any, name: str) -> float:
        """`value` as a time in the span. One that misses an end by float32 rounding moves onto it."""
        time = checks.number(value, name)
        inside = min(max(time, self.start), self.end)
        if abs(time - inside) > min(2e-7 * abs(inside), 1e-5 * (self.end - self.start)):
            raise InputError(f"{name} {time:.10g} is outside t_span [{self.start:.10g}, {self.end:.10g}].")
        return inside

    def segment(self, t: float) -> int:
        """The index `j` with `edges[j] <= t < edges[j + 1]`; the end belongs to the last segment."""
        return min(max(bisect.bisect_right(self.edges, t) - 1, 0), len(self.edges) - 2)

    def with_eps(self, eps: Any) -> "Problem":
        """The same problem at another noise level."""
        other = copy.copy(self)
        other.process = self.process.with_eps(eps)
        return other


def checked_names(names: Any, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"y{i}" for i in range(dim))
    names = names.tolist() if hasattr(names, "tolist") else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("names must be a list of strings, as in [x, v]. In YAML, quote names that look like numbers.")
    if len(names) != dim or len(set(names)) != dim:
        raise InputError(f"names must hold {dim} different names, one for each coordinate, but is {list(names)}.")
    if not all(0 < len(name) <= 200 and name.isprintable() for name in names):
        raise InputError("Each of names must be 1 to 200 printable characters.")
    return tuple(names)
