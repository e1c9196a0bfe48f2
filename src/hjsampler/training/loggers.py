"""Where a run's curves go: a CSV file, or Weights & Biases, which never prompts and can work offline."""

import configparser
import math
import netrc
import os
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from hjsampler.errors import HJError, InputError, notify
from hjsampler.methods.functions import FittedFunctions
from hjsampler.numerics import seeded
from hjsampler.sampling.sample import sample
from hjsampler.solution import Solution
from hjsampler.training.engine import quiet_lightning
from hjsampler.training.recipe import LoggerSettings

DEFAULT_PROJECT = "hjsampler"
CONNECT_SECONDS = 30  # enough for a slow link, and short beside a training on a node that has no internet
PICTURE_DRAWS = 2000  # enough for smooth bands, and about a second's work


class RunLog(Logger):
    """Keeps the latest validation figures, and holds the run's other loggers."""

    name, version = "figures", 0

    def __init__(self, others: list[Logger], wandb_run: Any = None) -> None:
        self.loggers, self.wandb_run = [*others, self], wandb_run
        self.figures: dict[str, float] = {}

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "val/loss" in metrics:
            self.figures = dict(metrics)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run's config holds them."""

    def picture(self, score: Solution) -> None:
        """Show wandb the posterior for one observation drawn from the model."""
        if self.wandb_run is None:
            return
        import wandb

        if isinstance(score, FittedFunctions) and score.functions:
            self.wandb_run.log({"function": wandb.Image(score.plot())})
        span = score.problem.process.eps_range
        score = score.at_eps(math.sqrt(span[0] * span[1]) if span else None)
        # A barely trained score may fail to sample, which is no reason to fail the training.
        with suppress(HJError), warnings.catch_warnings(action="ignore"), seeded(0):
            y_obs = None if score.problem.data else score.draw_marginal(1, score.problem.end)
            figure = sample(score, y_obs, num_samples=PICTURE_DRAWS, progress=False).plot()
            self.wandb_run.log({"posterior": wandb.Image(figure)})


def _users_choices() -> dict[str, str]:
    """What the user has told wandb, by the lower-case name of the setting.

    `wandb offline`, `wandb disabled` and `wandb init` write settings files. That of the working folder overrides the
    user's, and the environment overrides both. An argument of `wandb.init` would override them all, so they are read
    here first. Asking wandb itself would start its service before it is known whether the network may be used.
    """
    folders = [Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()]
    for root in (Path(), Path(os.environ.get("WANDB_DIR", "")).expanduser()):
        folders.append(root / ".wandb" if (root / ".wandb").is_dir() else root / "wandb")
    choices: dict[str, str] = {}
    for folder in folders:
        file = configparser.ConfigParser(interpolation=None)
        with suppress(configparser.Error, UnicodeError):  # wandb also passes over a file that it cannot read
            file.read(folder / "settings", encoding="utf-8")
            choices.update(file.items("default"))
    for name, value in os.environ.items():
        if name.startswith("WANDB_") and value:
            choices[name.removeprefix("WANDB_").lower()] = value
    return choices


def _has_key(choices: Mapping[str, str]) -> bool:
    """Looks where wandb does. Asking wandb itself would prompt, or call its server."""
    if choices.get("api_key") or choices.get("identity_token_file"):
        return True
    host = urlparse(choices.get("base_url", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def _start_wandb(settings: LoggerSettings, sweep: str | None, **details: Any) -> Any:
    """A wandb run. It is online only if the user has a key and has nowhere said otherwise, and the server answers."""
    import wandb

    choices = _users_choices()
    details["project"] = settings.project or choices.get("project") or DEFAULT_PROJECT
    details["group"] = settings.group or choices.get("run_group") or sweep

    def start(mode: Any, resume: Any = None, **options: Any) -> Any:
        quiet = wandb.Settings(silent=True, console="off", init_timeout=CONNECT_SECONDS, **options)
        return wandb.init(**details, entity=settings.entity, mode=mode, resume=resume, settings=quiet)

    mode = choices.get("mode", "online").lower()
    if mode == "online" and not settings.offline and _has_key(choices):
        try:
            return start("online", "allow")
        except wandb.Error as error:
            cause = str(error).partition("\n")[0]
            notify(f"wandb could not connect, so this run logs offline: {cause}")
            wandb.teardown()
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        # Its survey of the machine may ask a cloud's metadata service, and offline must mean no call at all.
        survey = dict.fromkeys(("x_disable_stats", "x_disable_meta", "x_disable_machine_info"), True)
        return start("disabled" if mode == "disabled" else "offline", **survey)
    except (wandb.Error, ValueError) as error:
        raise InputError(f"wandb could not start: {error} Check the logger keys, or use logger=csv.") from error


@contextmanager
def run_loggers(
    settings: LoggerSettings,
    folder: Path,
    run_id: str,
    name: str,
    sweep: str | None,
    config: Mapping[str, Any],
    say: Callable[[str], None],
) -> Iterator[RunLog]:
    """The loggers of one run. A resumed run passes the `run_id` that it had before."""
    loggers: list[Logger] = [] if settings.kind == "none" else [CSVLogger(folder, "logs", flush_logs_every_n_steps=1)]
    if settings.kind != "wandb":
        yield RunLog(loggers)
        return
    run = _start_wandb(settings, sweep, id=run_id, name=f"{name}-{folder.name}", dir=str(folder), config=dict(config))
    if run.offline and not run.disabled:
        say(f"wandb logs offline. Upload later with: wandb sync --append {shlex.quote(str(Path(run.dir).parent))}")
    elif not run.disabled:
        say(f"wandb: {run.url}")
    run.define_metric("*", step_metric="trainer/global_step")
    failed = True
    try:
        with quiet_lightning():
            loggers.append(WandbLogger(experiment=run))
        yield RunLog(loggers, run)
        failed = False
    finally:
        run.finish(int(failed))
