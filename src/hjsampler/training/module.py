"""The Lightning module that fits a score network."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from hjsampler.devices import with_float64
from hjsampler.errors import DivergenceError
from hjsampler.methods.learned.base import Trained
from hjsampler.methods.learned.batches import HOST, Steps
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.solvers.compiled import Graph
from hjsampler.training.methods import batches_for
from hjsampler.training.optimizer import Combined, learning_rate

LOG_EVERY = 50  # steps; each log waits for the device


class ScoreMatching(LightningModule):
    """Trains `score.network` in place, for one epoch that runs from `first_step` to `settings.max_steps`.

    Args:
        optimizer_state: With `first_step`, where an earlier run stopped.
        device: Where the batches are made.
    """

    def __init__(
        self,
        score: Trained[Any],
        loss: LossSettings,
        settings: TrainerSettings,
        seed: int,
        first_step: int = 0,
        optimizer_state: dict[str, Any] | None = None,
        device: torch.device = HOST.device,
    ) -> None:
        super().__init__()
        self.score, self.network, self.loss, self.settings, self.seed = score, score.network, loss, settings, seed
        self.first_step, self.optimizer_state = first_step, optimizer_state
        self.stream = batches_for(score, loss, settings, seed, device)
        self._losses: list[Tensor] = []

    @property
    def max_steps(self) -> int:
        assert self.settings.max_steps is not None
        return self.settings.max_steps

    @property
    def steps_done(self) -> int:
        return self.first_step + self.global_step

    def snapshot(self) -> Trained[Any]:
        """The score as it stands, on the CPU and detached from further training."""
        if not all(parameter.isfinite().all() for parameter in self.network.parameters()):
            raise self._diverged()
        network = copy.deepcopy(self.network).cpu().eval().requires_grad_(False)
        return self.score.with_network(network)

    def _diverged(self) -> DivergenceError:
        return DivergenceError(
            f"Training diverged by step {self.steps_done}. Lower trainer.learning_rate, or check that the prior "
            "has a finite variance."
        )

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            # A user's prior may draw from a generator that no seed reaches, so rank 0's tables are sent to all.
            first: Any = self.score.restore(
                self.score.stated_problem, self.trainer.strategy.broadcast(self.score.state())
            )
            self.score = first.with_network(self.network)
            device = with_float64(self.trainer.strategy.root_device)
            self.stream = batches_for(self.score, self.loss, self.settings, self.seed, device)

    @cached_property
    def step_loss(self) -> Callable[[Any, Any], Tensor]:
        if not self.settings.compile:
            return self.stream.loss
        return Graph(self.stream.loss, self.device)

    def configure_optimizers(self) -> Combined:
        optimizer = Combined(self.network, self.settings)
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def train_dataloader(self) -> DataLoader[Any]:
        steps = Steps(self.stream, self.global_rank, range(self.first_step, self.max_steps))
        return DataLoader(steps, batch_size=None, generator=torch.Generator())

    @cached_property
    def validation_batches(self) -> Any:
        return self.stream.validation()

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.validation_batches, batch_size=None, generator=torch.Generator())

    test_dataloader = val_dataloader

    def training_step(self, batch: Any, index: int) -> Tensor:
        rate = learning_rate(self.settings, self.steps_done, self.max_steps)
        self.trainer.optimizers[0].param_groups[0]["lr"] = rate
        loss = self.step_loss(self.network, batch)
        self._losses.append(loss.detach().clone())  # a CUDA graph writes every step's loss to one place
        if (self.steps_done + 1) % LOG_EVERY == 0 or self.steps_done + 1 == self.max_steps:
            mean = float(torch.stack(self._losses).mean())
            self._losses.clear()
            if not math.isfinite(mean):
                raise self._diverged()
            self.log("train/loss", mean, prog_bar=True, logger=False)
            self._record({"train/loss": mean, "train/learning_rate": rate}, self.steps_done + 1)
        return loss

    def _record(self, metrics: dict[str, float], step: int) -> None:
        """Straight to the loggers, whose own count of steps would start again after a resume."""
        for logger in self.loggers:
            logger.log_metrics(metrics, step)

    def validation_step(self, batch: Any, index: int) -> None:
        self._log_loss("val/loss", batch)

    def test_step(self, batch: Any, index: int) -> None:
        self._log_loss("test/loss", batch)

    def _log_loss(self, name: str, batch: Any) -> None:
        loss = self.stream.loss(self.network, batch)
        # `validate` and `test` return only what goes to a logger. During `fit`, `_record` sends it.
        logged = False if self.trainer.state.fn == "fit" else None
        self.log(name, loss, batch_size=1, prog_bar=True, logger=logged, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        from hjsampler.diagnostics.evaluation import quick_check  # SciPy is slow to import

        metrics = {"val/loss": float(self.trainer.callback_metrics["val/loss"])}
        if self.trainer.is_global_zero:
            try:
                figures = quick_check(self.snapshot(), with_float64(self.device))
            except DivergenceError:  # a half-trained score may well throw paths away
                figures = {}
            for name, value in figures.items():
                metrics[f"val/{name}"] = value
                self.log(f"val/{name}", value, prog_bar=True, logger=False, rank_zero_only=True)
        self._record(metrics, self.steps_done)
