"""The entry to training."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from lightning.pytorch import Trainer

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.files.atomic import PathLike, check_writable
from hjsampler.files.checkpoint import read_checkpoint, write_checkpoint
from hjsampler.numerics import seeded
from hjsampler.problem.problem import Problem
from hjsampler.scores.learned.network import NETWORKS, NetworkSettings
from hjsampler.scores.learned.score import LearnedScore
from hjsampler.training.module import ScoreMatching
from hjsampler.training.moments import fit_whitening
from hjsampler.training.settings import LossSettings, TrainerSettings, default_steps, settings_from

Section = Mapping[str, Any] | str | None


def train(
    problem: Problem,
    seed: int = 0,
    max_steps: int | None = None,
    *,
    network: Section = None,
    loss: Section = None,
    trainer: Section = None,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    logger: Any = False,
    progress: bool = True,
) -> LearnedScore:
    """Learn the score of `problem`. Nothing is written to disk unless `out` or `logger` is given.

    Args:
        max_steps: Short for `trainer={"max_steps": ...}`.
        network, loss, trainer: The keys of these config sections, or just the name of a kind.
        out: The checkpoint to write.
        resume: A checkpoint of this problem to continue from.
        logger: A Lightning logger.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"train needs a Problem, but was given a {type(problem).__name__}.")
    seed = checks.integer(seed, "seed", 0, 2**64 - 1)
    architecture = settings_from(NetworkSettings, network, "network")
    objective = settings_from(LossSettings, loss, "loss")
    settings = settings_from(TrainerSettings, trainer, "trainer")
    if max_steps is not None:
        settings.max_steps = checks.integer(max_steps, "max_steps")
    if out is not None:
        check_writable(out)

    if resume is None:
        whitening, evidence = fit_whitening(problem, architecture.whiten, settings)
        with seeded(seed):
            model = NETWORKS[architecture.kind](architecture, whitening.size, len(whitening.knots)).float()
        score, state = LearnedScore(whitening, model, evidence), {"step": 0, "optimizer": None}
    else:
        score, state = read_checkpoint(resume, problem)
        score.network.train().requires_grad_()
    settings.max_steps = settings.max_steps or default_steps(score.whitening)
    module = ScoreMatching(score, objective, settings, seed, state["step"], state["optimizer"])
    remaining = settings.max_steps - state["step"]
    engine = Trainer(
        accelerator=settings.accelerator,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        max_epochs=1,
        val_check_interval=max(1, remaining // max(1, settings.validations)),
        limit_val_batches=1.0 if settings.validations else 0,
        gradient_clip_val=settings.gradient_clip,
        logger=logger,
        enable_progress_bar=progress,
        enable_checkpointing=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
    )
    engine.fit(module)
    result = module.snapshot()
    if out is not None:
        state = {"step": module.steps_done, "optimizer": engine.optimizers[0].state_dict(), "seed": seed}
        write_checkpoint(result, out, {**state, "loss": asdict(objective), "trainer": asdict(settings)})
    return result
