"""A process, a prior on its start, a span of time and, optionally, data."""

import bisect
import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, unknown
from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.expressions import Expressions, Values
from hjsampler.model.assembly import check_problem, likelihood_of, matched_data, measurements_of
from hjsampler.model.bounds import Bounds
from hjsampler.model.censored_likelihood import Censored
from hjsampler.model.context import Context
from hjsampler.model.defined import checked_show, formulas_of, reported_names
from hjsampler.model.events import Events, read_events
from hjsampler.model.features import COMPLICATIONS, EVENTS, FLOW, STEP
from hjsampler.model.input_table import InputTable
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.likelihoods import Likelihood
from hjsampler.model.measurements import LinearData, LinearMeasurement, Measurement
from hjsampler.model.names import checked_names
from hjsampler.model.observations import Observations
from hjsampler.model.parameters import split_parameters, typical_values
from hjsampler.model.per_subject import checked_effects, read_effects, with_effects
from hjsampler.model.priors import as_prior
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.priors.start import FormulaStart, Start
from hjsampler.model.process import Process
from hjsampler.model.process_section import build_process
from hjsampler.model.sde import SDE
from hjsampler.model.sensors import Sensors, sensors_of
from hjsampler.numerics import torch_defaults
from hjsampler.pickling import Versioned


class Problem(Versioned):
    """Everything that stage 1 needs. It is checked here, once.

    Args:
        process: An `SDE`, a `LinearSDE`, a `JumpProcess`, or a mapping with the keys of a file's `process` section,
            such as `drift`, `sigma`, `reactions`, `noise` and `step`.
        prior: The law of `Y` at the start: a `Start`, a built-in prior, a `torch.distributions` object,
            an `(n, dim)` array of draws, or a function `n -> (n, dim)`.
        t_span: The start and the end.
        data: A measured time series, or those of many subjects.
        names: One name for each coordinate, for formulas, tables and pictures.
        bounds: Maps the name of a coordinate to `[low, high]`, with None for no limit. Paths are reflected there.
        parameters: Maps a name to a number if it is known, and else to its prior: a torch distribution or a
            formula such as "lognormal(0, 1)", which may hold other parameters.
        per_subject: Maps the name of each parameter that has a value for each subject to its distribution: a formula
            such as "lognormal(log(k_pop), w)", which may hold parameters, inputs and other such effects.
        events: A list of `{"at": times, "set": {coordinate: formula}}`, each with an optional `every` and `until`.
        inputs: Known functions of time, in a table of their own.
        define: Maps names to formulas, for use in every other formula. Results hold their values.
        show: The coordinates and definitions that the picture draws. With none, it chooses.

    Attributes:
        parameters: The priors of the unknown parameters, and then those of `per_subject`. `process` and `prior` stand
            at their medians.
        estimates: Once training has fitted an unknown function, the values that it found for those parameters. They
            take the place of the medians.
        context: The values of all parameters, and the inputs of the (first) series.
        edges: The start, the measurement times between, and the end. The score is smooth between two edges.
        breaks: The times inside the span at which the process may jump, ascending. No solver steps across one.
    """

    # A problem that an earlier release pickled has none of these.
    stated_events: Any = None
    input_table: InputTable | None = None
    defined = Definitions()
    defined_names: tuple[str, ...] = ()
    show: tuple[str, ...] = ()
    per_subject: Mapping[str, str] = MappingProxyType({})
    estimates: Mapping[str, float] | None = None

    @torch_defaults()
    def __init__(
        self,
        process: Process | Mapping[str, Any],
        prior: Any,
        t_span: Any,
        data: Observations | None = None,
        names: Sequence[str] | None = None,
        *,
        bounds: Any = None,
        parameters: Mapping[str, Any] | None = None,
        per_subject: Mapping[str, str] | None = None,
        events: Any = None,
        inputs: InputTable | None = None,
        define: Mapping[str, Any] | Definitions | None = None,
        show: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(inputs, InputTable | None):
            raise InputError(f"inputs must be an InputTable, but is a {type(inputs).__name__}.")
        self.defined = define if isinstance(define, Definitions) else Definitions(define)
        given_inputs = [*getattr(data, "inputs", ()), *(inputs.names if inputs else ())]
        self.per_subject = checked_effects(per_subject, parameters, self.defined)
        if isinstance(process, Mapping):
            unknowns = with_effects(parameters, per_subject, self.defined)
            process = build_process(process, names, unknowns, given_inputs, self.defined)
        if not isinstance(process, Process):
            raise InputError(f"process must be an SDE or a JumpProcess, but is a {type(process).__name__}.")
        self.stated_process, self.dim, self.named = process, process.dim, names is not None
        self.names = checked_names(names, self.dim)
        self.defined_names = reported_names(self.defined, process)
        self.show = checked_show(show, self.names, self.defined_names)
        self.bounds = Bounds(bounds, self.names) if bounds else None
        self.known, self.parameters = split_parameters(parameters, self.defined)
        # A known parameter that is a formula keeps its text, which shows that the parameters in it are used.
        numbers = {name: value for name, value in self.known.items() if not isinstance((parameters or {})[name], str)}
        self.stated_parameters = {**(parameters or {}), **numbers}
        self.data, self.stated_events, self.input_table = matched_data(self, data), events, inputs
        self.start, self.end = checks.shaped(self.as_times(t_span, "t_span"), "t_span", 2).tolist()
        if self.start >= self.end:
            raise InputError(f"t_span must be [start, end] with start < end, but is [{self.start:g}, {self.end:g}].")
        prior = FormulaStart(prior, self.start, self.scope) if isinstance(prior, Start) else prior
        self.stated_prior = prior if isinstance(prior, ParametricPrior) else as_prior(prior, self.names)
        self._derive()
        check_problem(self)

    def _derive(self) -> None:
        """Everything that follows from the stated parts, the parameters and the data."""
        for name in ("likelihood", "events", "_reported", "breaks", "measurements", "linear_data", "sensors"):
            vars(self).pop(name, None)
        first = self.data.of_subject(0) if self.data and self.data.subjects else self.data
        if self.per_subject:
            self.parameters = self.parameters | read_effects(self)
        values = {**self.known, **typical_values(self.parameters)}
        values |= {name: value for name, value in (self.estimates or {}).items() if name in self.parameters}
        rows = {"times": first.times, "inputs": first.inputs} if first else {}
        self.context = Context(values, table=self.input_table, **rows)
        self.varied_process = self.stated_process.given(self.context, self.bounds)
        self.process = self.varied_process.simplest(self.context, self.bounds)
        prior = self.stated_prior
        self.prior = prior.given(self.context.at(self.start)) if isinstance(prior, ParametricPrior) else prior
        measured = [] if first is None or self.subjects else self.row_times[~first.values.isnan().all(1)].tolist()
        self.edges: list[float] = sorted({self.start, *measured, self.end})

    @property
    def t_span(self) -> tuple[float, float]:
        return self.start, self.end

    @property
    def time_label(self) -> str:
        return self.data.time_label if self.data else "t"

    @property
    def subjects(self) -> tuple[str, ...] | None:
        return self.data.subjects if self.data else None

    @property
    def sde(self) -> SDE:
        """The process, for methods that need it to be an SDE."""
        if not isinstance(self.process, SDE):
            raise InputError(f"This needs an SDE. A {type(self.process).__name__} is solved with score=grid.")
        return self.process

    @cached_property
    def breaks(self) -> list[float]:
        return self.varied_process.breaks(self.start, self.end)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The law of a row of the data."""
        if self.data is None:
            raise InputError("This problem has no data, and so no likelihood.")
        exact = likelihood_of(self, self.data)
        return exact if self.data.censored is None else Censored(exact)

    @cached_property
    def sensors(self) -> Sensors | None:
        """The data site by site, with no matrix; None unless they have one independent column for each coordinate."""
        return sensors_of(self)

    @property
    def scope(self) -> dict[str, Any]:
        """The keywords of `Expressions` that say what the names in this problem's formulas mean."""
        inputs = [*(self.data.inputs if self.data else ()), *(self.input_table.names if self.input_table else ())]
        values = {
            "parameters": self.known,
            "variables": list({**self.parameters, **self.per_subject}),
            "inputs": inputs,
        }
        return {"dim": self.dim, "names": self.names, **values, "definitions": self.defined}

    @cached_property
    def _reported(self) -> Expressions | None:
        return formulas_of(self.defined_names, self.scope)

    def definitions(self, y: Tensor, t: Tensor | float, values: Values | None = None) -> Tensor:
        """The values `(..., k)` of `defined_names` at states `(..., dim)`.

        Args:
            t, values: The time, and parameters and inputs, which broadcast against `(...)`. What is left out is taken
                from `context`: an unknown parameter at its median, and an input as the first series has it.
        """
        if self._reported is None:
            return y[..., :0]
        usual = {name: value.to(y.device) if value.ndim else value for name, value in self.context.at(t).items()}
        return self._reported(y, t, {**usual, **(values or {})})

    @cached_property
    def events(self) -> Events:
        """The stated events, and the doses and resets of the data."""
        return read_events(self.stated_events, self.data, self.scope, self.as_times)

    @property
    def formulas(self) -> list[Expressions]:
        """All that the problem is written in."""
        process = [each.formulas for each in self.stated_process.coefficients if each.formulas]
        prior = [*getattr(self.stated_prior, "formulas", ()), *getattr(self.stated_prior, "folded", ())]
        measured = self.likelihood.formulas if self.data else ()
        reported = [self._reported] if self._reported else []
        return [*process, *self.stated_process.folded, *prior, *measured, *self.events.formulas, *reported]

    @property
    def is_in_formulas(self) -> bool:
        """Whether the process and the likelihood are all formulas, which take a time for each state."""
        return (self.data is None or self.likelihood.is_in_formulas) and self.varied_process.takes_many_times

    @property
    def needs_timetable(self) -> bool:
        """Whether more happens than one smooth process between breaks: events, whole steps, or jumps with a flow."""
        return not {EVENTS, STEP, FLOW}.isdisjoint(self.complications)

    @property
    def varies_smoothly(self) -> bool:
        """Whether the process may change between two breaks."""
        is_sloped = self.input_table is not None and self.input_table.interpolate == "linear"
        return is_sloped or any(each.depends_on_time for each in self.varied_process.coefficients)

    @property
    def row_times(self) -> Tensor:
        """The times of the data. One that misses an end of the span by rounding has moved onto it."""
        return self.data.times.clamp(self.start, self.end) if self.data else torch.zeros(0, dtype=torch.float64)

    def row_values(self) -> dict[str, Tensor]:
        """What the likelihood reads at each row of the data: 0-d parameters, and `(row,)` of all else."""
        shared = self.input_table.at(self.row_times) if self.input_table else {}
        return {**self.context.at(self.start), **shared, **(self.data.row_values() if self.data else {})}

    @property
    def has_linear_data(self) -> bool:
        """Whether the measurements, if there are any, are linear in the state with Gaussian noise."""
        return self.data is None or self.likelihood.is_linear

    @property
    def has_exact_data(self) -> bool:
        data = self.data
        return bool(data and data.noise_std is not None and (data.noise_std[~data.values.isnan()] == 0).any())

    @cached_property
    def linear_data(self) -> LinearData | None:
        if self.data is None or not self.has_linear_data:
            return None
        y = torch.zeros(self.dim, dtype=torch.float64).expand(len(self.data.times), -1)
        matrix, offset, std = self.likelihood.linear_form(y, self.row_times, self.row_values())
        return LinearData(self.row_times, self.data.values - offset, std, matrix)

    @cached_property
    def measurements(self) -> dict[float, Measurement]:
        """What was measured at each time, in ascending order; empty with no data."""
        return measurements_of(self)

    @property
    def linear_measurements(self) -> Mapping[float, LinearMeasurement]:
        """`measurements`, for a problem that `has_linear_data`."""
        assert self.has_linear_data
        return self.measurements  # type: ignore[return-value]

    @property
    def complications(self) -> list[str]:
        """What keeps this from being one fully known, noisy model of one series. Only some methods take each."""
        return [name for name, holds in COMPLICATIONS.items() if holds(self)]

    def require_plain(self, what: str) -> None:
        for complication in self.complications:
            raise InputError(f"{what} does not take {complication}. Sample with score=auto, which needs no training.")

    def draw_starts(self, n: int, device: torch.device | str = "cpu") -> Tensor:
        """Float64 draws `(n, dim)` of `prior`. Those of a jump process lie on its lattice."""
        if isinstance(self.process, JumpProcess) and not self.process.flow:
            return self.process.starts(self.prior, n).to(device)
        return self.prior.sample_on(n, torch.empty(0, dtype=torch.float64, device=device))

    def confined(self, y: Tensor) -> Tensor:
        """States `(..., dim)`, reflected at the bounds if there are any."""
        return self.bounds.reflect(y) if self.bounds else y

    def as_times(self, value: Any, name: str) -> Any:
        """Dates and durations become numbers, if the data were given in those."""
        clock = self.data and self.data.clock
        return clock.times(value, name) if clock and not isinstance(value, float | Tensor) else value

    def checked_time(self, value: Any, name: str) -> float:
        """`value` as a time in the span. One that misses an end by float32 rounding moves onto it."""
        time = checks.number(self.as_times(value, name), name)
        inside = min(max(time, self.start), self.end)
        if abs(time - inside) > min(2e-7 * abs(inside), 1e-5 * (self.end - self.start)):
            raise InputError(f"{name} {time:.10g} is outside t_span [{self.start:.10g}, {self.end:.10g}].")
        return inside

    def segment(self, t: float) -> int:
        """The index `j` with `edges[j] <= t < edges[j + 1]`; the end belongs to the last segment."""
        return min(max(bisect.bisect_right(self.edges, t) - 1, 0), len(self.edges) - 2)

    def _changed(self, **changes: Any) -> "Problem":
        other = copy.copy(self)
        vars(other).update(changes)
        other._derive()
        return other

    def with_eps(self, eps: Any) -> "Problem":
        """The same problem at another noise level."""
        return self._changed(stated_process=self.stated_process.with_eps(eps))

    def with_data(self, data: Observations | None) -> "Problem":
        """The same model with other measurements."""
        other = self._changed(data=matched_data(self, data))
        check_problem(other)
        return other

    def with_parameters(self, values: Mapping[str, Any]) -> "Problem":
        """The same problem with some of its unknown parameters fixed at `values`."""
        for name in values.keys() - self.parameters.keys():
            raise unknown("unknown parameter", name, self.parameters)
        fixed = {name: checks.number(value, f"parameters.{name}") for name, value in values.items()}
        stated = {**self.stated_parameters, **fixed}
        known, left = split_parameters(stated, self.defined)
        effects = {name: text for name, text in self.per_subject.items() if name not in fixed}
        return self._changed(known=known, parameters=left, stated_parameters=stated, per_subject=effects)

    def with_estimates(self, estimates: Mapping[str, float]) -> "Problem":
        """The same problem, marked as trained."""
        return self._changed(estimates=dict(estimates))

    def without_events(self) -> "Problem":
        """The same process, which nothing interrupts."""
        other = copy.copy(self)
        vars(other)["events"] = Events()
        return other

    def until(self, end: float) -> "Problem":
        """The same problem over a longer span."""
        return self._changed(end=end)

    def extended(self, end: float, data: Observations, inputs: InputTable | None) -> "Problem":
        """The same model over a longer span, with data and inputs that reach further."""
        other = self._changed(end=end, data=data, input_table=inputs)
        check_problem(other)
        return other

    def subject(self, index: int) -> "Problem":
        """The problem of one subject alone."""
        return self._changed(data=self.data.of_subject(index)) if self.data and self.subjects else self
