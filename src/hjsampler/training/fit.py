"""The entry to training."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from hjsampler import checks
from hjsampler.devices import find_device, is_auto
from hjsampler.doubts import collect_doubts
from hjsampler.errors import HJError, HJWarning, InputError, notify, warn
from hjsampler.io.atomic import PathLike, check_writable
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.learned.base import Trained
from hjsampler.methods.table import require_taken
from hjsampler.model.learnable import is_untrained, with_drift_to_learn
from hjsampler.model.problem import Problem
from hjsampler.nn.table import kind_of
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.training.callbacks import Bar, Saver
from hjsampler.training.engine import data_device, make_engine, process_count, quiet_lightning
from hjsampler.training.functions import train_functions
from hjsampler.training.methods import check_resumable, default_batch, default_rate, default_steps, untrained
from hjsampler.training.module import ScoreMatching
from hjsampler.training.recipe import Progress, Recipe, Section, read_progress, unfinished_path, write_progress
from hjsampler.training.stopping import MAX_GROWTH, MIN_STEPS, Stopping, still_falls

VERDICT_EFFORT = 0.25  # of a full evaluation, which keeps it to a few seconds
VERDICT = "The trained model"  # how each objection of that evaluation starts


@dataclass
class Run:
    """One call of `train`, with its arguments checked.

    Attributes:
        leads: After `fit`, whether this process is rank 0.
    """

    recipe: Recipe
    device: torch.device | None
    out: Path | None
    save_every: float
    logger: Any
    progress: bool
    leads: bool = True

    def say(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr)

    def fit(self, score: Trained[Any], start: Progress) -> tuple[Trained[Any], Progress]:
        """Train from `start` to `trainer.max_steps`, and write the checkpoint."""
        recipe, out, place = self.recipe, self.out, data_device(self.recipe.trainer, self.device)
        score.network.train().requires_grad_()
        module = ScoreMatching(score, recipe.loss, recipe.trainer, recipe.seed, start.step, start.optimizer, place)
        remaining = module.max_steps - start.step

        def reached() -> Progress:
            optimizer = engine.optimizers[0].state_dict() if remaining else start.optimizer
            return Progress(module.steps_done, optimizer, start.notes, start.losses)

        def snapshot() -> Trained[Any]:
            trained = module.snapshot()
            trained.doubts = tuple(dict.fromkeys([*score.doubts, *doubts]))
            return trained

        def save(path: Path) -> None:
            write_progress(path, snapshot(), recipe, reached())

        saver = Saver(save, out and unfinished_path(out), self.save_every)
        stopping = [] if start.losses is None else [Stopping(start.losses, default_steps(score))]
        callbacks: list[Any] = [*stopping, *[Bar()] * self.progress, saver]
        with collect_doubts() as doubts, quiet_lightning(), seeded(recipe.seed), saver.holding_signals():
            engine = make_engine(recipe.trainer, remaining, self.logger, callbacks, self.device)
            if remaining:
                engine.fit(module)
            self.leads = engine.is_global_zero
            if out is not None and self.leads:
                save(out)
                unfinished_path(out).unlink(missing_ok=True)
        return snapshot(), reached()


def _untrained_unless_degenerate(*arguments: Any) -> Trained[Any]:
    """Training on the paths of a filter that has collapsed would only learn its error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The particle filter degenerated", HJWarning)
        try:
            return untrained(*arguments)
        except HJWarning as doubt:
            raise InputError(f"{doubt} To train all the same, give trainer.max_steps.") from None


def _objection(score: Trained[Any], device: torch.device) -> str | None:
    """Why the model fails a short evaluation, and what to try; None if it passes."""
    from hjsampler.diagnostics.evaluation import evaluate  # SciPy is slow to import

    try:
        report = evaluate(score, device=device, effort=VERDICT_EFFORT, predictive=False)
    except HJError as error:  # no reason to lose the training
        return f"{VERDICT} could not be evaluated. {error}"
    failed = ", ".join(dict.fromkeys(check.name for check in report.checks if not check.passed)) or report.cause
    return failed and f"{VERDICT} FAILED its evaluation ({failed}), so do not trust it. {report.advice}"


@torch_defaults()
def train(
    problem: Problem,
    seed: int | None = None,
    max_steps: int | None = None,
    *,
    network: Section | nn.Module = None,
    loss: Section = None,
    trainer: Section = None,
    amortize: bool | Mapping[str, Any] | None = None,
    learn_drift: bool = False,
    device: Any = "auto",
    compile: bool | None = None,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    save_every: float = 15.0,
    logger: Any = False,
    notes: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Any:
    """Learn the score of `problem`, or its unknown function if it has one, which gives a `FittedFunctions`.

    Nothing is written to disk unless `out` or `logger` is given.

    Args:
        seed: By default 0, or that of the resumed run.
        max_steps: Short for `trainer={"max_steps": ...}`. It counts the steps before a resume too. By default
            it suits the problem. Such a run ends sooner once its validation loss has settled, and its steps are
            doubled, up to twice, while the model fails a short evaluation and that loss still falls.
        network, loss, trainer: The keys of these config sections, or just the name of a kind. `network` may also
            be a module of your own, as `register_network` describes it. A copy of it is trained.
        amortize: Train one network for any series like `problem.data`, for `sample(score, data=...)`. A mapping
            sets the ranges that it covers, as in `Coverage`.
        learn_drift: Fit the drift, which is an `nn.Module`, to the data. A copy of it is trained.
        device: Any that torch knows. With "auto", `trainer.accelerator` decides.
        compile: Short for `trainer={"compile": ...}`.
        out: The checkpoint to write at the end. Until then the run is saved to `<stem>.last.ckpt` beside it,
            every `save_every` seconds and on Ctrl-C or SIGTERM.
        resume: A checkpoint of this problem to continue from, with its settings unless others are given.
        logger: A Lightning logger, or a list of them.
        notes: Numbers and text to keep in the checkpoint.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"train needs a Problem, but was given a {type(problem).__name__}.")
    if isinstance(logger, str) or logger is True:
        raise InputError("logger must be a Lightning logger, such as lightning.pytorch.loggers.CSVLogger(folder).")
    sections = {
        "network": kind_of(network) if isinstance(network, nn.Module) else network,
        "loss": loss,
        "trainer": trainer,
    }
    if checks.flag(learn_drift, "learn_drift"):
        problem = with_drift_to_learn(problem)
    score: Any = None
    if resume is None:
        recipe, start = Recipe.of(seed, **sections), Progress()
    else:
        score, saved, start = read_progress(resume, problem)
        recipe = saved.overridden(seed, **sections)
        if isinstance(score, Trained):
            check_resumable(score, recipe, amortize)
        if recipe.trainer.optimizer != saved.trainer.optimizer:
            raise InputError(f"resume cannot change trainer.optimizer, which is {saved.trainer.optimizer}.")
    settings, save_every = recipe.trainer, checks.positive(save_every, "save_every")
    if max_steps is not None:
        settings.max_steps = checks.integer(max_steps, "max_steps", high=10**9)
    settings.compile = settings.compile if compile is None else checks.flag(compile, "compile")
    asked = None if is_auto(device) else find_device(device)
    place = data_device(settings, asked)
    out = None if out is None else Path(out).expanduser()
    if out is not None:
        check_writable(out)
    if isinstance(score, FittedFunctions) or (score is None and is_untrained(problem)):
        if amortize:
            require_taken("amortized", problem, "amortize=true")
        start.notes = dict(notes or start.notes)
        return train_functions(problem, Run(recipe, asked, out, save_every, logger or False, progress), score, start)

    if start.losses is not None and settings.max_steps in (None, saved.trainer.max_steps):
        settings.max_steps = saved.trainer.max_steps
    else:
        start.losses = {} if settings.max_steps is None and not start.step else None
    # Only rank 0 judges, so several processes could not agree on when to stop.
    if process_count(settings) > 1 or not settings.validations:
        start.losses = None
    by_default = settings.max_steps is None
    if score is None:
        with collect_doubts() as doubts:
            score = (_untrained_unless_degenerate if by_default else untrained)(problem, recipe, amortize, place)
        score.doubts = (*score.doubts, *doubts)
    settings.max_steps = settings.max_steps or default_steps(score)
    settings.learning_rate = settings.learning_rate or default_rate(score)
    settings.batch_size = settings.batch_size or default_batch(score, place)
    if start.step > settings.max_steps:
        raise InputError(f"{resume} has done {start.step} steps, more than trainer.max_steps={settings.max_steps}.")
    if start.step == settings.max_steps:
        notify(f"{resume} has done all its {start.step} steps. Raise trainer.max_steps to train further.")
    # A run that is shorter than any default one can only be a trial, which should not wait for a verdict.
    judged = settings.validations and settings.max_steps >= max(MIN_STEPS, start.step + 1)
    start.notes = dict(notes or start.notes)
    run = Run(recipe, asked, out, save_every, logger or False, progress)
    score, reached = run.fit(score, start)
    if not (judged and run.leads):
        return score
    objection = _objection(score, place)
    most = MAX_GROWTH * default_steps(score)
    while objection and reached.losses and still_falls(reached.losses) and 2 * settings.max_steps <= most:
        run.say(f"The model does not pass after {settings.max_steps:,} steps, so training goes on for as many again.")
        settings.max_steps *= 2
        score, reached = run.fit(score, reached)
        objection = _objection(score, place)
    # This verdict replaces that of any run that was resumed.
    kept = tuple(doubt for doubt in score.doubts if not doubt.startswith(VERDICT))
    score.doubts, before = (*kept, objection) if objection else kept, score.doubts
    if out is not None and score.doubts != before:
        write_progress(out, score, recipe, reached)
    if objection:
        warn(objection)
    else:
        run.say("The trained model passed a short evaluation.")
    return score
