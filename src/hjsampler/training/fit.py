"""The entry to training."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.io.atomic import PathLike, check_writable
from hjsampler.model.problem import Problem
from hjsampler.nn.table import build_network, kind_of
from hjsampler.numerics import seeded
from hjsampler.scores.learned.score import LearnedScore
from hjsampler.training.callbacks import Bar, Saver
from hjsampler.training.engine import make_engine, quiet_lightning
from hjsampler.training.module import ScoreMatching
from hjsampler.training.moments import fit_whitening
from hjsampler.training.recipe import Progress, Recipe, Section, read_progress, unfinished_path, write_progress
from hjsampler.training.settings import default_steps


def _untrained(problem: Problem, recipe: Recipe) -> LearnedScore:
    whitening, evidence = fit_whitening(problem, recipe.network.whiten, recipe.trainer)
    network = build_network(recipe.network, whitening.size, len(whitening.knots), recipe.seed)
    return LearnedScore(whitening, network, evidence)


def train(
    problem: Problem,
    seed: int | None = None,
    max_steps: int | None = None,
    *,
    network: Section | nn.Module = None,
    loss: Section = None,
    trainer: Section = None,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    save_every: float = 15.0,
    logger: Any = False,
    notes: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> LearnedScore:
    """Learn the score of `problem`. Nothing is written to disk unless `out` or `logger` is given.

    Args:
        seed: By default 0, or that of the resumed run.
        max_steps: Short for `trainer={"max_steps": ...}`. It counts the steps before a resume too.
        network, loss, trainer: The keys of these config sections, or just the name of a kind. `network` may also
            be a module of your own, as `register_network` describes it. A copy of it is trained.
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
    score: LearnedScore | None = None
    if resume is None:
        recipe, start = Recipe.of(seed, **sections), Progress()
    else:
        score, saved, start = read_progress(resume, problem)
        recipe = saved.overridden(seed, **sections)
        if recipe.trainer.optimizer != saved.trainer.optimizer:
            raise InputError(f"resume cannot change trainer.optimizer, which is {saved.trainer.optimizer}.")
    settings, save_every = recipe.trainer, checks.positive(save_every, "save_every")
    if max_steps is not None:
        settings.max_steps = checks.integer(max_steps, "max_steps", high=10**9)
    out = None if out is None else Path(out).expanduser()
    if out is not None:
        check_writable(out)

    score = score or _untrained(problem, recipe)
    settings.max_steps = settings.max_steps or default_steps(score.whitening)
    remaining = settings.max_steps - start.step
    if remaining < 0:
        raise InputError(f"{resume} has done {start.step} steps, more than trainer.max_steps={settings.max_steps}.")
    score.network.train().requires_grad_()
    module = ScoreMatching(score, recipe.loss, settings, recipe.seed, start.step, start.optimizer)

    def save(path: Path) -> None:
        optimizer = engine.optimizers[0].state_dict() if remaining else start.optimizer
        reached = Progress(module.steps_done, optimizer, dict(notes or start.notes))
        write_progress(path, module.snapshot(), recipe, reached)

    saver = Saver(save, out and unfinished_path(out), save_every)
    with quiet_lightning(), seeded(recipe.seed), saver.holding_signals():
        engine = make_engine(settings, remaining, logger or False, [Bar(), saver] if progress else [saver])
        if remaining:
            engine.fit(module)
        else:
            warn(f"{resume} has done all its {start.step} steps. Raise trainer.max_steps to train further.")
        if out is not None and engine.is_global_zero:
            save(out)
            unfinished_path(out).unlink(missing_ok=True)
    return module.snapshot()
