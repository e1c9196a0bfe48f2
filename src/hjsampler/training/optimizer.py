"""The optimizer and its learning rate."""

from collections.abc import Callable
from typing import Any

import torch

from hjsampler.scores.learned.network import Network
from hjsampler.training.settings import TrainerSettings

WARM_UP = 100


def learning_rate(settings: TrainerSettings, step: int, max_steps: int) -> float:
    if settings.schedule == "constant":
        return settings.learning_rate
    share = (step + 1) / WARM_UP if step < WARM_UP else (max_steps - step) / (max_steps - WARM_UP)
    return settings.learning_rate * share


class Combined(torch.optim.Optimizer):
    """Muon on the hidden layers and Adam on the rest, as the one optimizer that Lightning counts steps of."""

    def __init__(self, network: Network, settings: TrainerSettings) -> None:
        hidden = [layer.weight for layer in network.linears[1:-1]] if settings.optimizer == "muon" else []
        rest = [parameter for parameter in network.parameters() if not any(parameter is x for x in hidden)]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(rest, fused=True)]
        if hidden:
            self.parts.append(torch.optim.Muon(hidden, weight_decay=0.0, adjust_lr_fn="match_rms_adamw"))
        super().__init__(network.parameters(), {"lr": settings.learning_rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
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
