"""What `sample` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.inference.summary import Summary, summarise
from hjsampler.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Equally weighted posterior paths, on the CPU.

    Attributes:
        samples: Shape `(observation, draw, time, dim)`; one draw is one path. Float32, or float64 where
            the states are too large against their spread for that.
        times: Shape `(time,)`, ascending.
        y_obs: Shape `(observation, dim)`, NaN where unobserved.
        obs_noise: Shape `(dim,)`.
        problem: None for a result that was read from a file.
        ess: With `reweight`, the effective share of the draws, `(observation,)`.
        log_evidence: The log density of what was observed, `(observation,)`: with `reweight`, or for data.
        outside_support: The share of draws whose start is outside a bounded prior, `(observation,)`.
    """

    samples: Tensor
    times: Tensor
    y_obs: Tensor
    t_obs: float
    obs_noise: Tensor
    names: tuple[str, ...]
    problem: Problem | None = None
    ess: Tensor | None = None
    log_evidence: Tensor | None = None
    outside_support: Tensor | None = None

    def summary(self, times: Sequence[float] | None = None) -> Summary:
        """The mean, sd and 5, 50 and 95% points at the kept times nearest to `times`; by default at all."""
        index = torch.arange(len(self.times))
        if times is not None:
            index = (self.times - checks.shaped(times, "times", None)[:, None]).abs().argmin(1).unique()
        return summarise(self.samples, self.times, self.names, index)

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> "Figure":
        """A picture that suits the problem, also written to `path` if given."""
        from hjsampler.plots.posterior import plot_posterior

        return plot_posterior(self, path, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws (`.npz`, `.nc`) or their summary (`.csv`)."""
        from hjsampler.files.results import save_result

        save_result(self, path)

    def __repr__(self) -> str:
        return "Posterior({} observations x {:,} draws x {} times x {} coordinates)".format(*self.samples.shape)
