"""Trains the unknown function of a problem under Lightning, which runs the loop, the loggers and the callbacks."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader

from hjsampler.checkpoint import write_checkpoint
from hjsampler.errors import InputError, notify, warn
from hjsampler.methods.functions.descent import Descent
from hjsampler.methods.functions.learner import Learner
from hjsampler.methods.functions.scoring import Scoring
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.model.learnable import networks_of
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.training.callbacks import Bar, Saver
from hjsampler.training.engine import data_device, make_engine, quiet_lightning
from hjsampler.training.recipe import Progress, Recipe, unfinished_path

if TYPE_CHECKING:
    from hjsampler.training.fit import Run


class FunctionFitting(LightningModule):
    """One step of a `Learner` in each batch. The learner optimizes by itself, and says when it is done."""

    def __init__(self, learner: Learner, first_step: int, max_steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner, self.first_step, self.max_steps, self.steps_done = learner, first_step, max_steps, first_step

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> DataLoader[Any]:
        steps: Any = range(self.first_step, self.max_steps)
        return DataLoader(steps, batch_size=None, generator=torch.Generator())

    def training_step(self, batch: int, index: int) -> None:
        with torch.no_grad():
            figures = self.learner.step()
        self.steps_done += 1
        self.log_dict(figures, prog_bar=True, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics(figures, self.steps_done)
        if self.learner.is_done:
            self.trainer.should_stop, self.max_steps = True, self.steps_done


def _check_settings(recipe: Recipe, is_module: bool) -> None:
    """Refuse the settings of a score network, which would be ignored."""
    taken = ("max_steps", "accelerator", "validations", *["learning_rate"] * is_module)
    usual = asdict(Recipe.of(0, network=None, loss=None, trainer=None))
    for section in ("network", "loss", "trainer"):
        for key, value in asdict(getattr(recipe, section)).items():
            if value != usual[section][key] and key not in taken:
                allowed = ", ".join(f"trainer.{name}" for name in taken)
                raise InputError(f"Training an unknown function does not take {section}.{key}, only {allowed}.")


def train_functions(problem: Problem, run: "Run", resumed: FittedFunctions | None, start: Progress) -> FittedFunctions:
    """Fit from `start`, write the checkpoint, and say what the held-out rows show."""
    recipe, settings, out = run.recipe, run.recipe.trainer, run.out
    is_module = problem.stated_process.learn_drift or not networks_of(problem)
    _check_settings(recipe, is_module)
    device, problem = data_device(settings, run.device), resumed.problem if resumed else problem
    with seeded(recipe.seed), torch.no_grad():
        learner = Descent(problem, device, settings.learning_rate) if is_module else Scoring(problem, device)
        if start.optimizer is None:
            learner.begin()
        else:
            try:
                learner.load(start.optimizer)
            except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
                raise InputError(f"Cannot resume: the checkpoint is incomplete or was edited ({error}).") from error
    module = FunctionFitting(learner, start.step, settings.max_steps or max(learner.max_steps, start.step))
    remaining = 0 if learner.is_done else module.max_steps - start.step
    if remaining <= 0:
        cause = "has settled" if learner.is_done else "has done all its steps. Raise trainer.max_steps to go on"
        notify(f"The resumed fit {cause}.")

    def snapshot() -> FittedFunctions:
        return resumed if resumed and module.steps_done == start.step else learner.solution()

    def save(path: Path) -> None:
        sections = {key: value for key, value in asdict(recipe).items() if key != "network"}
        reached = Progress(module.steps_done, learner.state(), start.notes)
        write_checkpoint(snapshot(), path, {**sections, **vars(reached)})

    saver = Saver(save, out and unfinished_path(out), run.save_every)
    callbacks: list[Any] = [*[Bar()] * run.progress, saver]
    with quiet_lightning(), seeded(recipe.seed), saver.holding_signals():
        if remaining > 0:
            plain = replace(settings, gradient_clip=None, validations=0)
            make_engine(plain, remaining, run.logger, callbacks, run.device).fit(module)
        if out is not None:
            save(out)
            unfinished_path(out).unlink(missing_ok=True)
    solution = snapshot()
    run.say(solution.verdict())
    for doubt in solution.doubts:
        warn(doubt)
    return solution
