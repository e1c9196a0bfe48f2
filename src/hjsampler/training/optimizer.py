"""The optimizer and its learning rate."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.nn.base import Trainable

WARM_UP = 100  # steps, while the optimiser's averages fill
MOMENTUM = 0.95  # Muon's usual one
# Five rounds of this odd quintic take every singular value in (0.002, 1] to about 1 (Jordan and others, 2024).
QUINTIC = (3.4445, -4.7750, 2.0315)


def learning_rate(settings: TrainerSettings, step: int, max_steps: int) -> float:
    if settings.schedule == "constant":
        return settings.rate
    share = (step + 1) / WARM_UP if step < WARM_UP else (max_steps - step) / (max_steps - WARM_UP)
    return settings.rate * share


class Muon(torch.optim.Optimizer):
    """`torch.optim.Muon` for matrices of one shape, all at once and in float32.

    That class always works in bfloat16, which takes a third of a training step on a CPU with no support for it.
    """

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,), updates = self.param_groups, []
        for matrix in group["params"]:
            average = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            updates.append(matrix.grad.lerp(average.lerp_(matrix.grad, 1 - MOMENTUM), MOMENTUM))
        x, (a, b, c) = torch.stack(updates), QUINTIC
        tall = x.shape[1] > x.shape[2]
        x = x.mT if tall else x
        x /= x.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
        for _ in range(5):
            gram = x @ x.mT
            x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
        for matrix, update in zip(group["params"], x.mT if tall else x, strict=True):
            matrix.sub_(update, alpha=0.2 * math.sqrt(max(matrix.shape)) * group["lr"])  # as large as a step of Adam


class Combined(torch.optim.Optimizer):
    """Muon on the hidden layers and Adam on the rest, as the one optimizer that Lightning counts steps of."""

    def __init__(self, network: Trainable, settings: TrainerSettings) -> None:
        hidden = network.hidden_matrices() if settings.optimizer == "muon" else []
        rest = [parameter for parameter in network.parameters() if not any(parameter is x for x in hidden)]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(rest, fused=True)]
        shapes = dict.fromkeys(matrix.shape for matrix in hidden)
        self.parts += [Muon([matrix for matrix in hidden if matrix.shape == shape]) for shape in shapes]
        super().__init__(network.parameters(), {"lr": settings.rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for part in self.parts:
            part.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict()["state"] for part in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict({**part.state_dict(), "state": state})
