"""The time-reversed process, whose paths from an observation are the posterior."""

from torch import Tensor

from hjsampler.model.coefficients import Coefficients
from hjsampler.model.linear import LinearSDE
from hjsampler.scores.base import Score
from hjsampler.solvers.steppers import add_noise


def reversed_coefficients(score: Score, t: float, like: Tensor) -> Coefficients:
    """At forward time `t`, the same noise and the drift `eps (D score + div D) - b`."""
    process = score.problem.sde
    forward, gradient = process.at(t, like), score.at(t, like)
    noise = forward.noise
    if isinstance(noise, Tensor):
        diffusion = noise.square() if noise.ndim == 1 else noise @ noise.T
        driftless = isinstance(process, LinearSDE) and process.driftless

        def drift(y: Tensor) -> Tensor:
            if driftless and diffusion.ndim == 1:
                return gradient(y) * diffusion
            return add_noise(-forward.drift(y), diffusion, gradient(y), 1.0)

    else:

        def drift(y: Tensor) -> Tensor:
            sigma = noise(y)
            rest = process.eps * process.diffusion_divergence(y, t) - forward.drift(y)
            return add_noise(rest, sigma, (sigma * gradient(y)[:, :, None]).sum(1), 1.0)

    return Coefficients(drift, noise, forward.noise_dim)
