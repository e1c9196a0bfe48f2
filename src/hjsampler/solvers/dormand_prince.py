"""Solves many ODEs at once, each with its own steps, by the embedded pair of Dormand and Prince (1980).

A step of order 5 is accepted if it differs from one of order 4 by less than the tolerance. The next is

    h' = 0.9 h (tolerance / difference)^(1/5).

So a stiff candidate takes short steps, and is not mistaken for one that explodes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
TOLERANCE = 1e-6  # relative to each coordinate
NEGLIGIBLE = 1e-6  # a coordinate that is this small against the largest is judged by that size
# Over the whole span. Fewer could pass over a feature in time, and more would take minutes for each batch.
MIN_STEPS, MAX_STEPS = 16, 50_000
# Until a gap has had its share of `MAX_STEPS`, and this many more, a fast transient may take steps as short as this.
SPARE_STEPS, SHORTEST = 300, 1e-8

# The slopes `(model, particle, dim)` at such states and at times `(model, 1)`.
Slopes = Callable[[Tensor, Tensor], Tensor]


def integrate(
    slopes_of: Callable[[Tensor], Slopes],
    y: Tensor,
    ends: tuple[Tensor, Tensor],
    h: Tensor,
    span: float,
    together: bool,
) -> Tensor:
    """The states `(model, particle, dim)` at the later of `ends` `(model, 1)`, from `y` at the earlier.

    Args:
        slopes_of: Gives the right-hand side of the models with these indices.
        h: Shape `(model, 1)`: the steps to try first. They are replaced by those to try next.
        span: Of the problem. A path that needs more or shorter steps than it may take has exploded, and becomes NaN.
        together: Whether all models must take the same steps.
    """
    (t, end), result = (each.expand_as(h) for each in ends), y.clone()
    allowance = SPARE_STEPS + MAX_STEPS * float((end - t).max()) / span
    active = torch.arange(len(y), device=y.device)
    slopes, wanted = slopes_of(active), h.clone()
    first = slopes(y, t)
    while True:
        shortest = span * SHORTEST if (allowance := allowance - 1) > 0 else span / MAX_STEPS
        wanted = wanted.clamp(shortest, span / MIN_STEPS)
        step = (wanted.amin().expand_as(wanted) if together else wanted).minimum(end - t)
        length, stages = step.to(y)[..., None], [first]
        for node, weights in zip(NODES, STAGES, strict=True):
            new = torch.addcmul(y, _combined(weights, stages), length)
            stages.append(slopes(new, torch.add(t, step, alpha=node).minimum(end)))
        size = torch.maximum(y.abs(), new.abs())
        allowed = TOLERANCE * (size + NEGLIGIBLE * size.amax(2, keepdim=True)) + torch.finfo(y.dtype).tiny
        errors = ((_combined(ERROR, stages) * length).abs() / allowed).amax(2).nan_to_num(1e9, 1e9)
        # At the shortest step a kink may leave a small error, which is no explosion.
        lost = ~y.isfinite().all(2) | ((step <= shortest) & (errors > 1e3))
        error = errors.masked_fill(lost, 0).amax(1, keepdim=True).double()
        error = error.amax().expand_as(error) if together else error
        taken = (error <= 1) | (step <= shortest)
        y = new.masked_fill(lost[..., None], torch.nan).where(taken[..., None], y)
        first = stages[-1].where(taken[..., None], first)
        arrived = taken & (step >= end - t)
        proposed = step * (0.9 * error**-0.2).clamp(0.2, 5)
        t, wanted = t + step * taken, proposed.maximum(wanted * arrived)
        if arrived.any():
            result[active], h[active] = y, wanted
            if not len(rest := (~arrived[:, 0]).nonzero()[:, 0]):
                return result
            active, y, first, t, end, wanted = (each[rest] for each in (active, y, first, t, end, wanted))
            slopes = slopes_of(active)


def _combined(weights: tuple[float, ...], stages: list[Tensor]) -> Tensor:
    total = weights[0] * stages[0]
    for weight, stage in zip(weights[1:], stages[1:], strict=True):
        total = total.add_(stage, alpha=weight) if weight else total
    return total


def method_constants(span: float) -> list[float]:
    """The tableau and the settings, as the kernel reads them."""
    stages = [weight for row in STAGES for weight in (*row, *[0.0] * (len(STAGES) - len(row)))]
    return [
        *NODES,
        *stages,
        *ERROR,
        TOLERANCE,
        NEGLIGIBLE,
        SPARE_STEPS,
        span * SHORTEST,
        span / MAX_STEPS,
        span / MIN_STEPS,
    ]
