"""All the settings of a training run, and what a checkpoint keeps so that the run can go on."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from hjsampler import checks
from hjsampler.checkpoint import read_checkpoint, write_checkpoint
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.learned.base import Trained
from hjsampler.methods.learned.batches import VALIDATION_BATCHES
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings, settings_from
from hjsampler.model.problem import Problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.table import AUTO, known_kind
from hjsampler.training.optimizer import Combined

Section = Mapping[str, Any] | str | None
SECTIONS: dict[str, Any] = {"network": NetworkSettings, "loss": LossSettings, "trainer": TrainerSettings}


@dataclass
class LoggerSettings:
    """The `logger` section. All keys but `kind` are for wandb.

    Attributes:
        project: By default the one in the user's own settings for wandb, or else "hjsampler".
        group: By default the one in those settings, or else the name of the sweep.
    """

    kind: str = "csv"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    offline: bool = False

    def __post_init__(self) -> None:
        self.kind = checks.choice(self.kind, "logger", ("csv", "wandb", "none"))
        checks.flag(self.offline, "logger.offline")
        for key in ("project", "entity", "group"):
            if getattr(self, key) is not None:  # YAML reads a name such as 2024 as a number
                setattr(self, key, str(getattr(self, key)))


@dataclass
class Recipe:
    seed: int
    network: NetworkSettings
    loss: LossSettings
    trainer: TrainerSettings

    def __post_init__(self) -> None:
        if self.network.kind != AUTO:
            self.network.kind = known_kind(self.network.kind)

    @classmethod
    def of(cls, seed: Any, **sections: Section) -> "Recipe":
        seed = checks.integer(0 if seed is None else seed, "seed", 0, 2**64 - 1)
        network = sections["network"] or {}
        if isinstance(network, Mapping) and network.get("kind") is None:
            sections["network"] = {**network, "kind": AUTO}
        return cls(seed, **{name: settings_from(kind, sections[name], name) for name, kind in SECTIONS.items()})

    def overridden(self, seed: Any, **sections: Section) -> "Recipe":
        """For a resumed run, which can change anything but its network."""
        merged = {}
        for name in SECTIONS:
            given, saved = sections[name], asdict(getattr(self, name))
            changes = {"kind": given} if isinstance(given, str) else given or {}
            checks.keys(changes, name, (), saved)
            if name == "network":  # None leaves the choice to the first run, which has made it
                changes = {key: value for key, value in changes.items() if value not in (None, AUTO)}
            merged[name] = {**saved, **changes}
        recipe = Recipe.of(self.seed if seed is None else seed, **merged)
        if recipe.network != self.network:
            raise InputError(f"resume cannot change the network, which is {asdict(self.network)}. Train afresh.")
        return recipe


@dataclass
class Progress:
    """How far a run has come.

    Attributes:
        notes: Plain values that its caller wants back.
        losses: By step, the losses of the validation batches, in a run that chooses its own length; else None.
    """

    step: int = 0
    optimizer: dict[str, Any] | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    losses: dict[int, Tensor] | None = None


def unfinished_path(out: PathLike) -> Path:
    """Where a run saves as it goes, so that an earlier model at `out` stays until the new one is done."""
    return Path(out).with_suffix(".last.ckpt")


def write_progress(path: PathLike, score: Trained[Any], recipe: Recipe, progress: Progress) -> None:
    settings = {key: value for key, value in asdict(recipe).items() if key != "network"}
    write_checkpoint(score, path, {**settings, **vars(progress)})


def _check_optimizer(score: Trained[Any], recipe: Recipe, state: dict[str, Any]) -> None:
    """Fused kernels trust the shapes of their state, and would read past the end of a short tensor."""
    optimizer = Combined(score.network, recipe.trainer)
    optimizer.load_state_dict(state)
    for part in optimizer.parts:
        for parameter, entries in part.state.items():
            for name, value in entries.items():
                shape = () if name == "step" else parameter.shape
                if not isinstance(value, Tensor) or value.shape != shape or not value.isfinite().all():
                    raise ValueError(f"the optimizer's {name} does not fit the network")


def read_progress(path: PathLike, problem: Problem | None) -> tuple[Any, Recipe, Progress]:
    """The `Trained` score or the `FittedFunctions` in a checkpoint, with the settings and the state of its run."""
    score, state = read_checkpoint(path, problem)
    if not isinstance(score, Trained | FittedFunctions) or state is None:
        raise InputError(f"Cannot resume from {path}: it holds a score alone. Give a checkpoint that training wrote.")
    try:
        network = asdict(score.network.settings) if isinstance(score, Trained) else None
        recipe = Recipe.of(state["seed"], network=network, loss=state["loss"], trainer=state["trainer"])
        progress = Progress(checks.integer(state["step"], "step"), state["optimizer"], dict(state.get("notes", {})))
        if isinstance(score, Trained):
            _check_optimizer(score, recipe, state["optimizer"])
        if (losses := state.get("losses")) is not None:
            steps = [0, *(checks.integer(step, "step", 0) for step in losses)]
            progress.losses = {
                step: checks.shaped(losses[step], "losses", VALIDATION_BATCHES).float() for step in steps
            }
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot resume from {path}: it is incomplete or was edited ({str(error)[:200]}).") from error
    return score, recipe, progress
