"""The linearly implicit method RODAS of order 4 (Hairer and Wanner, 1996, section VI.4), for stiff ODEs.

Each of its stages solves one linear system with the Jacobian `J` of the drift `f`:

    (I / (gamma h) - J) k_i = f(t + node_i h, y + sum_j a_ij k_j) + sum_j c_ij k_j / h + h gamma_i df/dt

It damps any fast decay in one step, and keeps every linear sum that the drift conserves.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.formulas.c_source import Translator
from hjsampler.formulas.derivatives import jacobian
from hjsampler.solvers.kernel.fused import MAX_OPERATIONS
from hjsampler.solvers.kernel.sparse import elimination
from hjsampler.solvers.schemes.adaptive import AdaptiveScheme, Control, Trial, as_square, combined
from hjsampler.solvers.segment import Segment

GAMMAS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
NODES = (0.386, 0.21, 0.63, 1.0, 1.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
STAGES = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
COUPLINGS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
TIME_NUDGE = 1e-4  # of a step, for the slope in time, whose error is then far below the step's own
STATE_NUDGE = 1e-8  # of a coordinate, where autograd cannot follow a function: the root of float64's rounding
LANES = 8  # paths that are stepped together in C. All wait for the slowest, so they are few.
MAX_ENTRIES = 4000  # of the factors. With more, compiling takes longer than torch needs.


def jacobian_at(field: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """The slopes `(..., dim, dim)` of a `field` that acts on each state `(..., dim)` alone. An undefined one is 0."""
    rows = None
    # A user's function may leave torch, and then fails here or gives a value with no gradient.
    with suppress(HJError, RuntimeError), torch.inference_mode(False), torch.enable_grad():
        value = field(leaf := y.clone().requires_grad_())
        each = (torch.autograd.grad(x.sum(), leaf, retain_graph=True, materialize_grads=True) for x in value.unbind(-1))
        rows = torch.stack([slope for (slope,) in each], -2)
    if rows is None:
        nudges = STATE_NUDGE * (y.abs() + STATE_NUDGE * y.abs().amax(-1, keepdim=True))
        value = field(y)
        rows = torch.stack([field(y + nudge) - value for nudge in nudges.diag_embed().unbind(-1)], -1)
        rows = rows / nudges[..., None, :]
    return rows.nan_to_num(0.0, 0.0, 0.0)


class Rosenbrock(AdaptiveScheme):
    """Its estimate of the error is that of a solution of order 3, so it is given a wider tolerance."""

    order = 4
    is_implicit = True
    control = Control(tolerance=1e-5, lasting=1 / 20_000, spare=2000, shortest=1e-25)
    c_files = ("control.h", "rosenbrock.c")
    mixes_models = True

    def lanes(self, paths: int) -> int:
        return LANES

    def trial(self, y: Tensor, slopes: Tensor, t: Tensor, h: Tensor, step: Segment) -> Trial:
        length, end, dim = h.to(y.dtype)[..., None], step.last, y.shape[2]
        matrix = jacobian_at(lambda states: self.slopes(states, t, step), y)
        shifted = torch.eye(dim, dtype=y.dtype, device=y.device) / (GAMMAS[0] * length[..., None]) - matrix
        # Rows are scaled by their coordinates, so that the pivots do not depend on units.
        scale = y.abs() + (slopes * length).abs() + (matrix.abs() @ (y.abs() * length)[..., None])[..., 0]
        scale = scale.where(scale > 0, 1.0)[..., None]
        factors = torch.linalg.lu_factor_ex(shifted / scale)[:2]
        trend = torch.zeros_like(y)
        if self.problem.varies_smoothly:
            later = (t + TIME_NUDGE * h).minimum(end)
            trend = ((self.slopes(y, later, step) - slopes) * (h / (later - t))[..., None]).nan_to_num(0.0, 0.0, 0.0)

        def solved(right: Tensor) -> Tensor:
            return torch.linalg.lu_solve(*factors, right[..., None] / scale)[..., 0]

        stages = [solved(slopes + GAMMAS[0] * trend)]
        for node, weights, couplings, gamma in zip(NODES, STAGES, COUPLINGS, GAMMAS[1:], strict=True):
            new, when = y + combined(weights, stages), torch.add(t, h, alpha=node).minimum(end)
            stages.append(solved(self.slopes(new, when, step) + combined(couplings, stages) / length + gamma * trend))
        new = new + stages[-1]
        # A rational formula would carry a path that explodes through its pole, and back from the other side.
        is_past_pole = (2 * length * slopes * y > y.square()) & (new * y < 0)
        new, errors = (part.masked_fill(is_past_pole, torch.nan) for part in (new, stages[-1].abs()))
        new = self.problem.bounds.clamp(new) if self.problem.bounds else new
        stiffness = h * matrix.diagonal(dim1=2, dim2=3).abs().amax(2)
        return Trial(new, self.slopes(new, when, step), errors, stiffness)

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        drift = self.coefficients[0].formulas
        if not drift or drift.scope.ring or self.like.dtype != torch.float64:
            return None
        translator.slots([*self.control, *GAMMAS, *NODES, *as_square(STAGES), *as_square(COUPLINGS), TIME_NUDGE])
        places, slopes = jacobian(drift)
        macros: dict[str, Any] = elimination(places, drift.dim)
        if macros["ENTRIES"] > MAX_ENTRIES or slopes.operations > 10 * MAX_OPERATIONS:
            return None
        return macros | {
            "SLOPES": len(places),
            "ROWS": ", ".join(str(row) for row, _ in places),
            "DRIFT": translator.statements(drift),
            "JACOBIAN": translator.statements(slopes),
        }
