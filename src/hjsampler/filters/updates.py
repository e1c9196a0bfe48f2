"""Bayes' rule on particles: the filters, from the cheapest to the most general."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hjsampler.filters.em import PARTICLES_PER_COLUMN, Limits, fit_mixture
from hjsampler.filters.kalman import kalman_update
from hjsampler.filters.mixture import Mixture
from hjsampler.model.measurements import LinearMeasurement, Measurement
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import effective_size, mean_and_covariance, resample, root

# Weights alone are used while they leave this share of the particles in effect. Below it, their noise exceeds
# the error of a fitted mixture.
MIN_SHARE = 0.05
PARTICLES_PER_COORDINATE = 200  # in effect, for a covariance that is right to about 10%
# Beyond this many coordinates, weights do not help to zoom in on a measurement: they only waste particles.
MAX_ZOOMED_DIM = 8
# The share of the particles that such weights leave in effect is what the mixture needs, within these limits.
MIN_ZOOM_SHARE, MAX_ZOOM_SHARE = 0.05, 0.2
COMPONENTS = 16  # at most; held-out particles choose how many are used
MOVES = 6  # Metropolis steps after each rise of the temperature
MAX_STAGES = 200  # of tempering; a likelihood that needs more is out of reach


class StandIn(NamedTuple):
    """A mixture that took the place of the particles, once they were weighted by this `power` of the likelihood."""

    mixture: Mixture
    power: float


class Update(NamedTuple):
    """Particles after a measurement.

    Attributes:
        particles: Shape `(n, columns)`.
        log_weights: Shape `(n,)`, or None for equal ones.
        log_evidence: The log density of the measurement, given the earlier ones.
        stand_in: The mixture that the particles were drawn from, if they are not the simulated ones.
        variance: About that of `log_evidence`: one over the effective particles, for each component of that mixture.
    """

    particles: Tensor
    log_weights: Tensor | None
    log_evidence: float
    stand_in: StandIn | None = None
    variance: float = 0.0

    def resampled(self) -> Tensor:
        return (
            self.particles
            if self.log_weights is None
            else self.particles[resample(self.log_weights, len(self.particles))]
        )


class UpdateRule(Protocol):
    """Conditions equally weighted `particles` on one measurement, or returns None where it cannot do that well.

    The first `problem.dim` columns are the state. Any others, such as an earlier state, are conditioned with it.
    """

    def __call__(self, problem: Problem, particles: Tensor, measurement: Measurement) -> Update | None: ...


def log_likelihoods(problem: Problem, particles: Tensor, measurement: Measurement) -> Tensor:
    """Float64 `(n,)` at `particles` `(n, columns)`; minus infinity wherever it is not finite."""
    values = measurement.log_likelihood(particles[:, : problem.dim]).double()
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)


def log_mean(log_weights: Tensor) -> float:
    """The log of the mean of the weights `(n,)`, which estimates a measurement's log density."""
    return float(log_weights.logsumexp(0)) - math.log(len(log_weights))


def bootstrap(problem: Problem, particles: Tensor, measurement: Measurement) -> Update | None:
    """Weights each particle by its likelihood (Gordon, Salmond and Smith, 1993)."""
    log_weights = log_likelihoods(problem, particles, measurement)
    if not log_weights.max() > -math.inf:
        return None
    size, can_move = float(effective_size(log_weights)), isinstance(problem.process, SDE)
    if can_move and (size < _enough(problem, len(particles)) or _impoverished(particles[:, : problem.dim])):
        return None
    return Update(particles, log_weights, log_mean(log_weights), variance=1 / size)


def ensemble_kalman(problem: Problem, particles: Tensor, measurement: Measurement) -> Update | None:
    """Kalman's update of each component of a mixture that is fitted to the particles.

    A power of the likelihood first enters by weights, so that the mixture is fitted where it matters (Frei and
    Kuensch, 2013). In many dimensions there is one component, and this is the ensemble Kalman filter (Evensen, 1994).
    """
    linear = measurement.linear
    if linear is None or not isinstance(problem.process, SDE):
        return None
    if problem.bounds and problem.dim <= MAX_ZOOMED_DIM and linear.std.all():
        return None  # Gaussians would reach across the bounds
    power, mixture, log_evidence, variance = _zoomed(problem, particles, measurement, None)
    weights, means, covariances = (part.cpu() for part in mixture.moments())
    matrix = torch.nn.functional.pad(linear.matrix, (0, particles.shape[1] - problem.dim))
    rest = LinearMeasurement(matrix, linear.value, linear.std / math.sqrt(1 - power))
    means, covariances, log_densities = kalman_update(rest, means, covariances)
    if power:  # the rest of the likelihood is a Gaussian density with wider noise, up to this factor
        log_evidence += float((power * (math.sqrt(2 * math.pi) * linear.std).log() - math.log(1 - power) / 2).sum())
    log_weights = weights.log() + log_densities
    updated = Mixture.of_states(log_weights, means, root(covariances), particles.device)
    drawn = _confined(problem, updated.sample(len(particles)))
    log_evidence += float(log_weights.logsumexp(0))
    return Update(drawn.to(particles), None, log_evidence, StandIn(mixture, power), variance)


def tempering(problem: Problem, particles: Tensor, measurement: Measurement) -> Update | None:
    """Brings the likelihood in by rising powers, with Metropolis moves between (Del Moral, Doucet and Jasra, 2006).

    The moves need the density before the measurement, for which a fitted mixture stands in.
    """
    if not isinstance(problem.process, SDE) or log_likelihoods(problem, particles, measurement).max() == -math.inf:
        return None
    first, joint, log_evidence, variance = _zoomed(problem, particles, measurement, limits_of(problem, particles))
    mixture = joint.first(problem.dim)

    def likelihood(u: Tensor) -> Tensor:
        return log_likelihoods(problem, problem.confined(mixture.chart.to_state(u)), measurement)

    u, power, step = mixture.chart_sample(len(particles)), first, 1.0
    fit = likelihood(u)
    for _ in range(MAX_STAGES):
        rise = largest_power(fit, 0.5, 1 - power)
        log_evidence += log_mean(rise * fit)
        if not math.isfinite(log_evidence):
            return None
        picked, power = resample(rise * fit, len(u)), power + rise
        u, fit, prior = u[picked], fit[picked], mixture.chart_log_prob(u[picked])
        # Crank-Nicolson proposals keep the Gaussian of the particles' moments, so they suit many dimensions too.
        mean, covariance = mean_and_covariance(u)
        factor = torch.linalg.cholesky(covariance + torch.diag(1e-9 * covariance.diagonal() + 1e-30))
        z = torch.linalg.solve_triangular(factor, (u - mean).T, upper=False).T
        for _ in range(MOVES):
            new_z = math.sqrt(1 - step**2) * z + step * torch.randn_like(z, dtype=torch.float32)
            new = torch.addmm(mean, new_z, factor.T)
            new_fit, new_prior = likelihood(new), mixture.chart_log_prob(new)
            gain = (power - first) * (new_fit - fit) + new_prior - prior + (new_z.square() - z.square()).sum(1) / 2
            taken = torch.rand_like(gain).log() < gain
            u, z = new.where(taken[:, None], u), new_z.where(taken[:, None], z)
            fit, prior = new_fit.where(taken, fit), new_prior.where(taken, prior)
            step = min(1.0, step * math.exp(2 * (float(taken.double().mean()) - 0.4)))
        if power > 1 - 1e-12:
            y = mixture.chart.to_state(u)
            whole = torch.cat([y, joint.rest_given(y)], 1) if particles.shape[1] > problem.dim else y
            return Update(_confined(problem, whole).to(particles), None, log_evidence, StandIn(joint, first), variance)
    return None


FILTERS: dict[str, UpdateRule] = {"bootstrap": bootstrap, "ensemble_kalman": ensemble_kalman, "tempering": tempering}


def largest_power(log_likelihood: Tensor, share: float, most: float) -> float:
    """The largest power up to `most` whose weights leave `share` of the possible particles in effect."""
    possible = log_likelihood[log_likelihood > -math.inf]
    if not len(possible) or effective_size(most * possible) >= share * len(possible):
        return most
    low, high = math.log(most) - 80, math.log(most)
    for _ in range(14):  # bisection, to half a per cent
        middle = (low + high) / 2
        enough = effective_size(math.exp(middle) * possible) >= share * len(possible)
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def limits_of(problem: Problem, particles: Tensor) -> Limits:
    """The limits of each column of states side by side. Noise that grows with a state often keeps it positive."""
    if not (problem.bounds or problem.sde.state_dependent):
        return None
    copies, far = particles.shape[1] // problem.dim, torch.full((problem.dim,), math.inf, dtype=torch.float64)
    ends = (problem.bounds.low, problem.bounds.high) if problem.bounds else (-far, far)
    low, high = (end.repeat(copies).to(particles.device) for end in ends)
    return (low.where(low.isfinite() | (particles.amin(0) <= 0), 0.0) if problem.sde.state_dependent else low), high


def _enough(problem: Problem, n: int) -> float:
    """The effective size that weights must leave. A covariance in many dimensions needs more particles."""
    return min(max(MIN_SHARE * n, PARTICLES_PER_COORDINATE * problem.dim), n / 2)


def _confined(problem: Problem, particles: Tensor) -> Tensor:
    return problem.confined(particles.unflatten(1, (-1, problem.dim))).flatten(1)


def _zoomed(
    problem: Problem, particles: Tensor, measurement: Measurement, limits: Limits
) -> tuple[float, Mixture, float, float]:
    """A power of the likelihood that weights can bear, the mixture under those weights, their log mean, and the
    `Update.variance`.
    """
    fit = log_likelihoods(problem, particles, measurement)
    if problem.dim > MAX_ZOOMED_DIM or fit.max() == -math.inf:
        mixture = fit_mixture(particles, COMPONENTS, None, limits)
        return 0.0, mixture, 0.0, len(mixture.log_weights) / len(particles)
    # The closer the weights come to the measurement, the less of the way is left to the tails of Gaussians.
    needed = COMPONENTS * PARTICLES_PER_COLUMN * particles.shape[1] / len(particles)
    power = largest_power(fit, min(max(needed, MIN_ZOOM_SHARE), MAX_ZOOM_SHARE), 0.5)
    mixture = fit_mixture(particles, COMPONENTS, power * fit, limits)
    return power, mixture, log_mean(power * fit), len(mixture.log_weights) / float(effective_size(power * fit))


def _impoverished(y: Tensor) -> bool:
    """Whether resampling has left few distinct values in a coordinate that no noise spreads out again.

    A coordinate with a handful of values is a label or a constant, and is left alone.
    """
    some = y[:4096].sort(0).values
    repeats = (some[1:] == some[:-1]).sum(0)
    # Among m equally common values, about n^2 / 2m of n draws repeat an earlier one.
    return bool(((repeats > min(5 * len(some) ** 2 / len(y), 0.7 * len(some))) & (len(some) - repeats > 64)).any())
