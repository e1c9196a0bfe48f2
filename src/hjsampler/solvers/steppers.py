"""One time step of an Ito SDE. Forward simulation and the backward rollout share these."""

from typing import Protocol

import torch
from torch import Tensor

from hjsampler.model.bounds import Bounds
from hjsampler.model.coefficients import Coefficients, Field

# A 0-d tensor lets one compiled step serve every length, and one of shape `(model, 1, 1)` gives each model its own.
Length = float | Tensor

MAX_LOOPED_COLUMNS = 8  # a sum over an axis that is this short is slower than a loop


class Stepper(Protocol):
    """Advances `y` `(..., dim)` by `h > 0`, given the coefficients at both ends and normals `(..., m)`."""

    def __call__(
        self,
        start: Coefficients,
        end: Coefficients,
        y: Tensor,
        h: Length,
        normal: Tensor,
        generator: torch.Generator | None = None,
    ) -> Tensor: ...


def add_noise(y: Tensor, noise: Tensor, normal: Tensor, scale: Length) -> Tensor:
    """`y + scale * noise @ normal`, for each shape that `Coefficients.packed_noise` gives."""
    if isinstance(scale, Tensor) and noise.numel() > normal.numel():
        normal, scale = normal * scale, 1.0
    elif isinstance(scale, Tensor):
        noise, scale = noise * (scale[..., None] if scale.ndim else scale), 1.0
    if noise.ndim == 1:
        return torch.addcmul(y, normal, noise, value=scale)
    if noise.ndim == 2:
        return torch.addmm(y.T, noise, normal.T, alpha=scale).T
    if noise.shape[-1] == 1:  # one column, or a diagonal
        return torch.addcmul(y, noise[..., 0], normal, value=scale)
    if noise.shape[-1] > MAX_LOOPED_COLUMNS:
        return torch.add(y, (noise * normal[..., None, :]).sum(-1), alpha=scale)
    for column, increment in zip(noise.unbind(-1), normal.unbind(-1), strict=True):
        y = torch.addcmul(y, column, increment[..., None], value=scale)
    return y


def _add_(y: Tensor, drift: Tensor, h: Length) -> Tensor:
    return y.addcmul_(drift, h) if isinstance(h, Tensor) else y.add_(drift, alpha=h)


def euler(
    start: Coefficients,
    end: Coefficients,
    y: Tensor,
    h: Length,
    normal: Tensor,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Euler-Maruyama, of weak order 1: `y + b(y) h + noise(y) sqrt(h) normal`."""
    return _add_(add_noise(y, start.packed_noise(y), normal, h**0.5), start.drift(y), h)


def heun(
    start: Coefficients,
    end: Coefficients,
    y: Tensor,
    h: Length,
    normal: Tensor,
    generator: torch.Generator | None = None,
    quiet: bool = False,
) -> Tensor:
    """Heun's scheme, of weak order 2 for the Ito solution whatever the noise.

    With Euler's step as `guess`, it is `y + (b(y) + b(guess)) h / 2 + noise sqrt(h) normal` for additive noise
    (Kloeden and Platen, Numerical Solution of Stochastic Differential Equations, section 15.1). If `quiet`, it draws
    nothing beside `normal`, and so is a smooth function of that.
    """
    drift = start.drift(y)
    if start.additive or isinstance(start.noise, Tensor):
        guess = _add_(add_noise(y, start.packed_noise(y) + end.packed_noise(y), normal, h**0.5 / 2), drift, h)
        return _add_(guess, end.drift(guess) - drift, h / 2)
    noise = start.packed_noise(y)
    drifted = y + h * drift
    guess = add_noise(drifted, noise, normal, h**0.5)
    stepped = add_noise(drifted, noise + end.packed_noise(drifted), normal, h**0.5 / 2)
    stepped += _ito_terms(start.packed_noise, noise, y, h, normal, generator, quiet)
    return _add_(stepped, end.drift(guess) - drift, h / 2)


def _ito_terms(
    noise_at: Field, noise: Tensor, y: Tensor, h: Length, normal: Tensor, generator: torch.Generator | None, quiet: bool
) -> Tensor:
    """What state-dependent noise adds at order 2, by central differences along each column (after Platen).

    Random signs stand in for the Levy areas, whose first two moments are all that the weak order needs.
    Diagonal noise has no such areas, and one difference serves all its columns.
    """
    m = noise.shape[-1]
    if m == 1:
        above, below = (noise_at(y + sign * h**0.5 * noise[..., 0]) for sign in (1, -1))
        return ((above + below - 2 * noise)[..., 0] * normal + (above - below)[..., 0] * (normal**2 - 1)) * h**0.5 / 4
    iterated = normal[..., :, None] * normal[..., None, :]
    if not quiet:
        signs = torch.randint(2, iterated.shape, generator=generator, device=y.device).to(y).mul_(2).sub_(1).tril(-1)
        iterated = iterated + signs - signs.mT
    iterated.diagonal(dim1=-2, dim2=-1).sub_(1)
    total = torch.zeros_like(y)
    for column in range(m):
        shift = h**0.5 * noise[..., column]
        above, below = noise_at(y + shift), noise_at(y - shift)
        total = add_noise(total, above + below - 2 * noise, normal, h**0.5 / 4)
        total = add_noise(total, above - below, iterated[..., column, :], h**0.5 / 4)
    return total


def reflected(
    bounds: Bounds | None,
    start: Coefficients,
    end: Coefficients,
    y: Tensor,
    moved: Tensor,
    h: Length,
    generator: torch.Generator | None = None,
    quiet: bool = False,
) -> Tensor:
    """The states `moved`, which one step made of `y`, pushed inward by as much as the path between passed a bound.

    That path is a Brownian bridge of variance `v`, whose extremes are `(y + moved -+ reach) / 2` with

        reach = sqrt((moved - y)^2 + 2 v exponential)                  (Lepingle, 1995).

    It is exact for constant coefficients. Where the noise vanishes at the bound, `v` does too, and a path stops there.
    If `quiet`, the exponential stands at its mean.
    """
    if bounds is None:
        return moved
    low, high = bounds.ends(y)
    variance = h * start.variances(y).sqrt() * end.variances(moved).sqrt()
    exponential: Tensor | float = 1.0
    if not quiet:
        uniform = torch.rand(moved.shape, generator=generator, dtype=torch.float32, device=moved.device)
        exponential = -uniform.clamp_(min=torch.finfo(torch.float32).tiny).log_()
    half_reach, middle = ((moved - y).square() + 2 * variance * exponential).sqrt() / 2, (y + moved) / 2
    return bounds.clamp(moved + (low - middle + half_reach).clamp(min=0) - (middle + half_reach - high).clamp(min=0))


STEPPERS: dict[str, Stepper] = {"heun": heun, "euler": euler}
