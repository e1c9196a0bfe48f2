"""The train command."""

import hashlib
import os
import re
import shlex
import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from itertools import count
from pathlib import Path

from hjsampler import checks
from hjsampler.cli.command import Command
from hjsampler.cli.ranks import start_ranks
from hjsampler.cli.runs import Config, Figures, Run, Terminated, as_yaml
from hjsampler.cli.sources import import_problem, merged, plain_keys, problem_of, problem_sections
from hjsampler.errors import InputError
from hjsampler.io.atomic import atomic_path, check_writable
from hjsampler.io.problems import TRAINING_KEYS, experiment_names, read_experiment
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.learned.settings import settings_from
from hjsampler.training.cluster import given_rank
from hjsampler.training.recipe import SECTIONS, LoggerSettings, Recipe, read_progress, unfinished_path

HELP = """Learn a problem's score, or its unknown function, and write one checkpoint.

  {program} experiment=ou2d
  {program} experiment=my.yaml process.eps=[1e-3,0.1] out=my.ckpt
  {program} -m experiment=bm1d_mixture,ou2d seed=0,1,2 launcher=local

experiment      a name or your own YAML file; or problem=model.py:name
out             the checkpoint to write (checkpoints/<experiment>.ckpt);
                the run's config, log and model are also kept under outputs/
resume          a checkpoint to continue from, with its settings
process, prior  replace a section (prior=uniform), or one key (process.eps=0.1)
network         default or paper; network.width, network.depth
loss            implicit, sliced, denoising, transition, target or backward
amortize        true trains one network for any series like the problem's data
trainer         default or paper; trainer.max_steps, trainer.devices
device, compile any device that torch knows; true uses torch.compile
logger, seed    csv, wandb or none (csv); the seed (0)
-m              sweep over values: in turn, or with launcher=local or slurm
--cfg           print every setting, and stop

Experiments:
  {experiments}"""

MODEL = "model.ckpt"
_SETTINGS = {**SECTIONS, "logger": LoggerSettings}


def resolve(config: Config) -> Config:
    """The settings of a run, from its experiment and the command line together."""
    if config["experiment"] is not None and config["problem"] is not None:
        raise InputError("Give experiment= or problem=, not both.")
    if all(config[key] is None for key in ("experiment", "problem", "resume")):
        raise InputError(f"Give experiment=<your YAML file>, or one of: {', '.join(experiment_names())}. See --help.")
    experiment = {} if config["experiment"] is None else read_experiment(config["experiment"])
    problem = problem_sections(config, experiment)
    # A checkpoint holds its experiment's settings as they were overridden then, so it takes the experiment's place.
    base = experiment
    if config["resume"] is not None:
        written = None if config["problem"] is None else import_problem(config["problem"])
        _, recipe, progress = read_progress(config["resume"], written)
        base = {**asdict(recipe), "logger": progress.notes.get("logger")}
    given = {}
    for key in _SETTINGS:
        section = base.get(key)
        if isinstance(section, str):
            section = {"kind": section}
        given[key] = merged(merged(section, config[key]) if key in config else section, config["set"].get(key, {}))
    logger = settings_from(LoggerSettings, given.pop("logger"), "logger")
    recipe = Recipe.of(base.get("seed") if config["seed"] is None else config["seed"], **given)
    amortize = merged(base.get("amortize"), config["set"].get("amortize", base.get("amortize")))
    own = {key: value for key, value in plain_keys(config).items() if key not in TRAINING_KEYS}
    return {**own, **problem, **asdict(recipe), "logger": asdict(logger), "amortize": amortize}


def _processes(config: Config) -> int:
    return int(config["trainer"]["devices"] * config["trainer"]["num_nodes"])


def place(config: Config, run: Run, chosen: bool) -> Run:
    """Under SLURM the folder is named after the job, so that a requeued job finds its work again."""
    if not chosen and "SLURM_JOB_ID" in os.environ:
        task = os.environ.get("SLURM_PROCID", "") if _processes(config) == 1 else ""
        digest = hashlib.sha256((as_yaml(config) + task).encode()).hexdigest()[:8]
        folders = (run.folder.with_name(f"slurm{os.environ['SLURM_JOB_ID']}_{digest}_{n}") for n in count())
        run = replace(run, folder=next(folder for folder in folders if not (folder / MODEL).exists()))
    return replace(run, leads=not given_rank(_processes(config)))


def _name(config: Config, notes: dict[str, object]) -> str:
    source = config["experiment"] or config["problem"]
    if source is not None:
        return Path(re.sub(r":\w+$", "", source)).stem
    return re.sub(r"[^\w. -]", "_", str(notes.get("name") or Path(config["resume"]).stem))[:100]


def _copy(model: Path, out: Path) -> None:
    try:
        with atomic_path(out) as temporary:
            shutil.copyfile(model, temporary)
    except InputError as error:
        raise InputError(f"{error} The trained model is safe in {model}.") from error


@contextmanager
def _naming_out(config: Config, out: Path) -> Iterator[None]:
    """Completes the advice on resuming. A checkpoint does not say where to write, since it may be a stranger's."""
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        if config["out"] is not None and hasattr(stop, "__notes__"):
            stop.add_note(f"out={shlex.quote(str(out))}")
        raise


def job(config: Config, run: Run) -> Figures | None:
    """Train one network, and write its checkpoint."""
    model = run.folder / MODEL
    problem, resume, notes = problem_of(config), config["resume"], {}
    if unfinished_path(model).is_file() and run.has_config(config):
        resume = unfinished_path(model)
    if resume is not None:
        score, _, progress = read_progress(resume, problem)
        problem, notes = score.problem, progress.notes
    assert problem is not None
    name = _name(config, notes)
    out = run.output(config, model if run.sweep else Path("checkpoints", f"{name}.ckpt"))
    save_every = checks.positive(config["save_every"], "save_every")
    if run.leads:
        check_writable(out)
        if resume is None or Path(resume).expanduser().resolve() != unfinished_path(model).resolve():
            unfinished_path(model).unlink(missing_ok=True)  # of other settings, in a folder that the user reuses
    run.keep_config(config)
    if _processes(config) > 1 and given_rank(_processes(config)) is None:
        start_ranks(job, config, run)
        return None

    from hjsampler.training.fit import train
    from hjsampler.training.loggers import run_loggers

    known = re.fullmatch(r"[0-9a-f]{12}", str(notes.get("run_id")))
    forks = run.tag and resume == config["resume"]  # jobs that start from one checkpoint are separate runs
    run_id = known[0] if known and not forks else uuid.uuid4().hex[:12]
    run.say(f"Training {name} in {run.folder}" + (f", from step {progress.step} of {resume}" if resume else ""))
    began = time.perf_counter()
    settings = LoggerSettings(**config["logger"]) if run.leads else LoggerSettings("none")
    with _naming_out(config, out), run_loggers(settings, run.folder, run_id, name, run.sweep, config, run.say) as log:
        score = train(
            problem,
            **{key: config[key] for key in ("seed", "amortize", "device", "compile", *SECTIONS)},
            out=model,
            resume=resume,
            save_every=save_every,
            logger=log.loggers,
            notes={"name": name, "run_id": run_id, "logger": config["logger"]},
        )
        seconds = time.perf_counter() - began
        if run.leads and out.resolve() != model.resolve():
            _copy(model, out)
        log.picture(score)
    run.say(", ".join([f"Trained in {seconds:.0f} s", *(f"{key} {value:.4g}" for key, value in log.figures.items())]))
    run.say(f"Checkpoint: {out}")
    if isinstance(score, FittedFunctions):
        log.figures |= {f"held-out log evidence {key} the function": score.held_out[key] for key in ("with", "without")}
    return {**log.figures, "seconds": seconds}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or else on the process's own arguments. Returns the exit code."""
    dotted = [f"{name}.{field.name}" for name, kind in _SETTINGS.items() for field in fields(kind)]
    return Command("train", HELP, resolve, job, (*_SETTINGS, *dotted, "amortize", "amortize.*"), place, MODEL).main(
        argv
    )
