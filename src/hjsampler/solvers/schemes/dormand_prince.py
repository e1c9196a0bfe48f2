"""The explicit embedded pair of Dormand and Prince (1980), of orders 5 and 4."""

from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.solvers.schemes.adaptive import AdaptiveScheme, Trial, as_square, combined
from hjsampler.solvers.segment import Segment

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


class DormandPrince(AdaptiveScheme):
    """Its last two stages share a time, so their slopes differ by about the fastest rate times their distance."""

    order = 5
    c_files = ("control.h", "dormand_prince.c", "adaptive.c")

    def trial(self, y: Tensor, slopes: Tensor, t: Tensor, h: Tensor, step: Segment) -> Trial:
        length, stages, end, new = h.to(y.dtype)[..., None], [slopes], step.last, y
        for node, weights in zip(NODES, STAGES, strict=True):
            before, new = new, torch.addcmul(y, combined(weights, stages), length)
            stages.append(self.slopes(new, torch.add(t, h, alpha=node).minimum(end), step))
        size = torch.maximum(y.abs(), new.abs()) + torch.finfo(y.dtype).tiny
        stiffness = h * ((stages[-1] - stages[-2]).abs() / size).sum(2) / ((new - before).abs() / size).sum(2)
        new = self.problem.bounds.clamp(new) if self.problem.bounds else new
        return Trial(new, stages[-1], (combined(ERROR, stages) * length).abs(), stiffness)

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        translator.slots([*self.control, *NODES, *as_square(STAGES), *ERROR])
        return super().c_macros(translator)
