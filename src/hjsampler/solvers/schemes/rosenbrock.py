"""The linearly implicit method Rodas5P of order 5 (Steinebach, 2023), for stiff ODEs.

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

GAMMAS = (
    0.21193756319429014,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0,
    0,
    0,
)
NODES = (0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
STAGES = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
TIME_NUDGE = 1e-7  # of a step, for the slope in time: the errors of the secant and of rounding are then about alike
STATE_NUDGE = 1e-8  # of a coordinate, where autograd cannot follow a function: the root of float64's rounding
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
    """Its estimate of the error is that of a solution of order 4, and is cautious. So it is given a wider tolerance."""

    order = 5
    is_implicit = True
    control = Control(tolerance=1e-5, lasting=1 / 20_000, spare=2000, shortest=1e-25)
    c_files = ("control.h", "rosenbrock.c", "adaptive.c")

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
        translator.slots([*self.control, *GAMMAS, *NODES, *as_square(STAGES), *as_square(COUPLINGS), TIME_NUDGE])
        drift = self.coefficients[0].formulas
        if not drift or drift.scope.ring or not (macros := super().c_macros(translator)):
            return None
        places, slopes = jacobian(drift)
        macros |= elimination(places, drift.dim)
        if macros["ENTRIES"] > MAX_ENTRIES or slopes.operations > 10 * MAX_OPERATIONS:
            return None
        return macros | {
            "STAGES": len(GAMMAS),
            "SLOPES": len(places),
            "ROWS": ", ".join(str(row) for row, _ in places),
            "JACOBIAN": translator.statements(slopes),
        }
