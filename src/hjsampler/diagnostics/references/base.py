"""What every reference offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded, torch_defaults


class OutOfReach(InputError):
    """The reference cannot answer this accurately."""


@dataclass(frozen=True)
class Observed:
    """The state at `time`, seen as `value` `(dim,)` (NaN where unseen) with errors of sd `noise` `(dim,)`."""

    time: float
    value: np.ndarray
    noise: np.ndarray


class Reference(ABC):
    """The exact posterior of a problem.

    Attributes:
        method: How it is computed, in a few words.
        joint: Whether a draw is a path. If not, each time is drawn from its marginal, independently.
        has_score: Whether `score` works.
    """

    method: str
    joint = True
    has_score = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    @abstractmethod
    def fits(problem: Problem) -> bool:
        """Whether the problem has the structure that the method needs."""

    @torch_defaults()
    def draw(
        self, y_obs: Any, t_obs: float | None, times: Any, n: int, seed: int = 0, obs_noise: Any = None
    ) -> np.ndarray:
        """Draws `(n, time, dim)` at `times`, in the order given, given one observation and the data up to it.

        Args:
            y_obs: Shape `(dim,)`, None or NaN where unobserved; None for the data alone.
            t_obs: None for the end of the span.
            obs_noise: The sd of the measurement: one number, or one for each coordinate.
        """
        observed = self._observed(y_obs, t_obs, obs_noise)
        wanted = [self.problem.checked_time(t, "times: the time") for t in checks.shaped(times, "times", None)]
        if max(wanted) > observed.time:
            raise InputError(f"times holds {max(wanted):g}, after t_obs = {observed.time:g}.")
        n, rng = checks.integer(n, "n"), np.random.default_rng(checks.integer(seed, "seed", 0))
        checks.fits_in_memory(16 * n * len(wanted) * self.problem.dim, "This many exact draws", "Lower n.")
        distinct, order = np.unique(wanted, return_inverse=True)
        draws = self._draw(observed, distinct.tolist(), n, rng)
        return draws if distinct.tolist() == wanted else draws[:, order]

    @torch_defaults()
    def log_evidence(self, y_obs: Any = None, t_obs: float | None = None, obs_noise: Any = None) -> float:
        """The log of the joint density of the observation and of the data up to `t_obs`."""
        return float(self._log_evidence(self._observed(y_obs, t_obs, obs_noise)))

    @torch_defaults()
    def score(self, y: Any, t: float) -> np.ndarray:
        """The gradient `(batch, dim)` of the log density of `Y_t` given the data up to and at `t`."""
        states = checks.shaped(y, "y", None, self.problem.dim).numpy()
        return self._score(states, self.problem.checked_time(t, "t"))

    @abstractmethod
    def _draw(self, observed: Observed, times: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
        """`draw`, for distinct rising times."""

    @abstractmethod
    def _log_evidence(self, observed: Observed) -> float: ...

    def _score(self, y: np.ndarray, t: float) -> np.ndarray:
        raise OutOfReach(f"A reference by {self.method} has no score. Compare draws instead.")

    def _observed(self, y_obs: Any, t_obs: float | None, obs_noise: Any) -> Observed:
        problem, dim = self.problem, self.problem.dim
        time = problem.end if t_obs is None else problem.checked_time(t_obs, "t_obs")
        if time == problem.start:
            raise InputError(f"t_obs must be after the start of t_span, {problem.start:g}.")
        value = checks.array([None] * dim if y_obs is None else y_obs, "y_obs", missing=True).numpy().ravel()
        if len(value) != dim:
            raise InputError(f"y_obs must be one observation of {dim} entries, but has {len(value)}.")
        noise = checks.per_coordinate(0.0 if obs_noise is None else obs_noise, "obs_noise", dim).numpy()
        if (noise < 0).any():
            raise InputError("obs_noise is a standard deviation and must not be negative.")
        return Observed(time, value, noise)


def unobserved(time: float, dim: int) -> Observed:
    return Observed(time, np.full(dim, np.nan), np.zeros(dim))


def prior_draws(prior: Prior, n: int, rng: np.random.Generator) -> np.ndarray:
    with seeded(int(rng.integers(2**62))):
        return prior.sample(n).numpy()
