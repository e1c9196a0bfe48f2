"""Posterior draws as plain data, which files and pictures are made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults
from hjsampler.summary import Summary, summarise


@dataclass(frozen=True, repr=False, eq=False)
class Result:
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

    @torch_defaults()
    def summary(self, times: Sequence[float] | None = None) -> Summary:
        """The mean, sd and 5, 50 and 95% points at the kept times nearest to `times`; by default at all."""
        index = torch.arange(len(self.times))
        if times is not None:
            index = (self.times - checks.shaped(times, "times", None)[:, None]).abs().argmin(1).unique()
        return summarise(self.samples, self.times, self.names, index)

    def __repr__(self) -> str:
        return "Posterior({} observations x {:,} draws x {} times x {} coordinates)".format(*self.samples.shape)
