"""The length of a run that was given none: it follows the loss on validation batches, which are the same each time."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from hjsampler.training.module import ScoreMatching

MIN_STEPS = 500  # no such run is shorter
LOOKS = 8  # at the loss, in a run of the usual length
MAX_GROWTH = 4  # of a run whose model fails, over the usual length
# Losses have no units. A 3% error in the whitened score costs this much, and most of it goes as the rate falls to 0.
SETTLED = 5e-4
MIN_GAIN = 1e-5  # less than this changes no posterior


def _gain(before: Tensor, after: Tensor) -> tuple[float, float]:
    """The mean fall of the batches' losses, and its standard error."""
    gains = before - after
    return float(gains.mean()), float(gains.std()) / len(gains) ** 0.5


def _since(losses: Mapping[int, Tensor], share: float) -> list[Tensor]:
    """The losses from this share of the run on, with the look before it."""
    first = max(step for step in losses if step <= share * max(losses))
    return [losses[step] for step in sorted(losses) if step >= first]


def has_settled(losses: Mapping[int, Tensor]) -> bool:
    """Whether the loss has surely stood still for the last three quarters of the run, and for three looks."""
    *earlier, last = _since(losses, 1 / 4)
    gains = [_gain(each, last) for each in earlier]
    return len(gains) > 1 and all(abs(gain) + 2 * error < SETTLED for gain, error in gains)


def still_falls(losses: Mapping[int, Tensor]) -> bool:
    """Whether the second half of the run lowered the loss by more than its standard error."""
    half = _since(losses, 1 / 2)
    gain, error = _gain(half[0], half[-1])
    return gain > MIN_GAIN + error


class Stopping(Callback):
    """Once the loss has settled, lowers `max_steps` to leave half as many steps again for cooling down.

    Args:
        losses: By step, the loss of each validation batch. It is filled in place, and a checkpoint keeps it, so that a
            resumed run stops where an unbroken one would.
        usual: The steps that a problem of this kind takes.
    """

    def __init__(self, losses: dict[int, Tensor], usual: int) -> None:
        self.losses, self.every = losses, max(usual // LOOKS, 1)

    @torch.no_grad()
    def _look(self, trainer: Trainer, module: ScoreMatching) -> None:
        batches = map(trainer.strategy.batch_to_device, module.validation_batches)
        self.losses[module.steps_done] = torch.stack([module.stream.loss(module.network, x) for x in batches]).cpu()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not self.losses:
            self._look(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = module.steps_done
        if step % self.every == 0 or step == module.max_steps:
            self._look(trainer, module)
            if has_settled(self.losses):
                module.settings.max_steps = min(max(step + step // 2, MIN_STEPS), module.max_steps)
        trainer.should_stop |= step == module.max_steps
