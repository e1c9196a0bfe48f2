"""Follows one series as its measurements arrive."""

from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.devices import pick_device
from hjsampler.errors import InputError, warn
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.score import AmortizedScore, KnotRows
from hjsampler.methods.amortized.unlike import SURPRISING, contradicting, surprising, warn_of
from hjsampler.model.observations import Observations
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.posterior import Posterior
from hjsampler.solution import Solution
from hjsampler.solvers.step_control import divergence


class Tracker:
    """Holds the network's summary of all measurements so far, so neither method costs more as they add up.

    Args:
        score: A network that was trained with `amortize=True`. Its example plays no part.
        parameters, eps: As in `sample`.

    Attributes:
        time: That of the latest row.
    """

    @torch_defaults()
    def __init__(self, score: Solution, *, parameters: Any = None, eps: float | None = None) -> None:
        if isinstance(score, Solution):
            score = score.at_parameters({} if parameters is None else parameters).at_eps(eps)
        if isinstance(score, FieldScore):
            raise InputError("A Tracker does not take the network of a field. Call sample with the series so far.")
        if not isinstance(score, AmortizedScore) or score.example.data is None:
            raise InputError("A Tracker needs a network that was trained with amortize=true on an example series.")
        if score.problem.process.is_deterministic:
            raise InputError("A Tracker does not take eps: 0, whose state needs the whole past. Use sample.")
        self.score, self.time, self._population = score, score.design.start, score.population()
        self._knots, self._summary, self._inputs = 0, torch.zeros(0), torch.zeros(0)

    @torch_defaults()
    @torch.no_grad()
    def add(self, data: Observations) -> None:
        """Read one or more further rows, none of which is before the latest."""
        score, data = self.score, self.score.admitted(data)
        if data.subjects:
            raise InputError("A Tracker follows one series. Make one for each.")
        if data.times[0] < self.time:
            raise InputError(f"Rows must arrive in order, but t = {data.times[0]:g} comes after t = {self.time:g}.")
        end = float(data.times[-1])
        self._check_reach(end)
        # The span ends a hair later, so that a last row with nothing but inputs is a knot too.
        table = score.tabulated(data, end + 1e-12 * (abs(end) + score.units.longest), self.time)
        table = table.at(list(range(table.times.shape[1] - 1)))
        if self._knots:
            table = self._continued(table, float(data.times[0]))
            new = score.network.summary(score.rows(table)[:, 1:], self._summary)
            summaries = torch.cat([self._summary, new], 1)
        else:
            summaries = new = score.network.summary(score.rows(table))
        with seeded(self._knots):
            # One row holds too little for a test of its ranks, so this only finds wild values.
            warn_of(SURPRISING, surprising(score, table, summaries, max(self._knots - 1, 0)), None)
        self._knots += new.shape[1]
        self.time, self._summary, self._inputs = end, summaries[:, -1:], table.inputs[:, -1:]

    def _continued(self, table: KnotRows, first: float) -> KnotRows:
        """`table`, with the knot of the latest summary as its first, and with the inputs that held since then."""
        if first == self.time:
            table = table.at([0, *range(table.times.shape[1])])
            table.values[:, 0] = torch.nan
        return table._replace(inputs=self._inputs.where((table.times < first)[..., None], table.inputs))

    def _check_reach(self, t: float) -> None:
        """The filter of a model that is known and does not depend on time may go on for ever."""
        score, horizon = self.score, self.score.design.horizon
        if score.design.timed or score.problem.parameters:
            score.check_reach(t)
        elif self.time <= horizon < t:
            warn(
                f"The series now lasts longer than those of the training, which ended at t = {horizon:g}. The network "
                "stays right only while the state stays in the range that it had there."
            )

    @torch_defaults()
    @torch.no_grad()
    def sample(
        self, times: Any = None, *, num_samples: int = 10_000, seed: int | None = None, device: Any = "auto"
    ) -> Posterior:
        """Paths from now on, with their parameters. The network gives the current state, and the model carries it on.

        Args:
            times: None before `time`; by default that alone. In a forecast the inputs keep their latest values.
        """
        score, problem = self.score, self.score.problem
        if not self._knots:
            raise InputError("This Tracker has no measurement yet. Call add first.")
        n, like = (
            checks.integer(num_samples, "num_samples"),
            torch.empty(0, dtype=torch.float64, device=pick_device(device)),
        )
        kept = checks.shaped(self.time if times is None else problem.as_times(times, "times"), "times", None).unique()
        if kept[0] < self.time - 2e-7 * abs(self.time):
            raise InputError(
                f"times holds {kept[0]:g}, and a Tracker keeps nothing before its latest row, at t = {self.time:g}. "
                "For the past, give the whole series to sample."
            )
        kept = kept.clamp(min=self.time).unique()
        stops = sorted({self.time, *kept.tolist()})
        checks.fits_in_memory(
            16 * n * len(stops) * problem.dim + 80 * (stops[-1] - self.time) / score.design.step,
            "This forecast",
            "Lower num_samples, or keep fewer and nearer times.",
        )
        if stops[-1] > self._population.model.end and score.design.timed:
            self._population = score.population(stops[-1])
        with seeded(int(torch.randint(2**62, ())) if seed is None else checks.integer(seed, "seed", 0, 2**64 - 1)):
            if len(problem.parameters) < len(score.example.parameters):
                warn_of("values that speak against the fixed parameters", contradicting(score, self._summary), None)
            now = score.moment(torch.tensor([self._knots - 1]), torch.zeros(1))
            z, states = score.draw_current(self._summary, now, n)
            values, held = score.values(z[0]), self._inputs.expand(len(stops), n, -1)
            paths: Tensor = self._population.carried(states[0], stops, values, held, like)[-len(kept) :].cpu()
        if (lost := ~paths.isfinite().all(2)).any():
            raise divergence(int(lost.any(0).sum()), n, float(kept[lost.any(1)][0]), "forecast paths")
        unseen = torch.full((1, problem.dim), torch.nan, dtype=torch.float64)
        parameters = {name: values[name][None] for name in problem.parameters}
        return Posterior(
            paths.transpose(0, 1)[None],
            kept,
            unseen,
            stops[-1],
            unseen[0].nan_to_num(),
            problem.names,
            parameters=parameters,
        )
