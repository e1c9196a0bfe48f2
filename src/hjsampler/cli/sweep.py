"""Sweeps: every combination of the listed values, run by one of Hydra's launchers."""

import json
import math
import shlex
import signal
import sys
import traceback
from collections import Counter
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from hjsampler.cli.arguments import MAX_JOBS, Argument
from hjsampler.cli.command import Command
from hjsampler.cli.launchers import check_launcher, launch, minutes
from hjsampler.cli.runs import Run, Terminated, exit_code, new_folder, program, write_record
from hjsampler.errors import InputError

LOCAL_KEYS = ("launcher.jobs", "launcher.gpus", "launcher.time")


def read_status(folder: Path) -> dict[str, Any]:
    """What a job last recorded. One that was killed outright stays "running"."""
    try:
        return dict(json.loads((folder / "run.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {"status": "not started"}


def _task(command: Command, runs: list[Run], composed: DictConfig) -> None:
    """One job. It records a failure and does not raise it, which would end the sweep."""
    run = runs[HydraConfig.get().job.num]

    def work() -> int:
        print(run.label, flush=True)
        try:
            config = command.resolved(composed)
        except InputError as error:
            run.keep_status("failed", error=str(error))
            raise
        return command.place(config, run, True).perform(command.job, config)

    try:
        code = exit_code(work)
    except Exception:
        run.say(traceback.format_exc(), error=True)
    else:
        if code > 128:  # a signal stops the whole sweep
            raise Terminated if code == 128 + signal.SIGTERM else KeyboardInterrupt


def _master(command: Command, arguments: list[Argument]) -> DictConfig:
    """The config that the launcher reads: that of all the keys with one value."""
    given = {argument.key: argument.values for argument in arguments}
    for key, values in given.items():
        if key.startswith(("launcher", "hydra")) and len(values) > 1:
            raise InputError(f"{key} must be the same for all the jobs of a sweep.")
        if key.startswith("launcher.") and "launcher" not in given:
            raise InputError(f"{key} needs launcher=local or launcher=slurm.")
        if key.startswith("launcher.") and given["launcher"] == ("local",) and key not in LOCAL_KEYS:
            raise InputError(f"{key} is only for launcher=slurm. launcher=local takes {', '.join(LOCAL_KEYS)}.")
    if "hydra.run.dir" in given:
        raise InputError("The folder of a sweep is hydra.sweep.dir, not hydra.run.dir.")
    if "launcher" in given and find_spec("submitit") is None:
        raise InputError("Launchers are an extra. Install them with: pip install 'hjsampler[cluster]'")
    overrides = [f"{argument.target}={argument.values[0]}" for argument in arguments if len(argument.values) == 1]
    if "hydra.sweep.dir" not in given:
        overrides.append(f"hydra.sweep.dir={new_folder(command.name).as_posix()}")
    master = command.compose(overrides)
    if "launcher" in given and "hydra.launcher.timeout_min" not in given:
        master.hydra.launcher.timeout_min = minutes(master.launcher.time)
    check_launcher(master)
    return master


def _holds_another(record: Path, settings: list[list[str]]) -> bool:
    try:
        return record.is_file() and json.loads(record.read_bytes())["overrides"] != settings
    except (ValueError, LookupError, TypeError):
        return True


def _is_done(command: Command, run: Run, job: list[str]) -> bool:
    """Whether an earlier start of this sweep finished the job, with the experiment as it reads now."""
    if command.lasting is None or read_status(run.folder)["status"] != "finished":
        return False
    with suppress(InputError):
        return (run.folder / command.lasting).is_file() and run.has_config(command.resolved(command.compose(job)))
    return False


def _outcome(run: Run) -> str:
    """Of a job that has ended."""
    record = read_status(run.folder)
    status = "killed" if record["status"] == "running" else record["status"]
    return f"{run.label}: {status}. {record.get('error', '')}".strip()


def run_sweep(command: Command, arguments: list[Argument]) -> int:
    """Returns 0 if every job finished."""
    total = math.prod(len(argument.values) for argument in arguments)
    if total > MAX_JOBS:
        raise InputError(f"This sweep has {total:,} jobs or more; the limit is {MAX_JOBS:,}. Split it.")
    master = _master(command, arguments)
    varying = [argument for argument in arguments if not argument.key.startswith("hydra")]
    rows = [list(zip(varying, values, strict=True)) for values in product(*(each.values for each in varying))]
    jobs = [[f"{argument.target}={value}" for argument, value in row] for row in rows]
    swept = [{each.key: each.shown(value) for each, value in row if len(each.values) > 1} for row in rows]
    # A picture takes the stem of `out`, so two suffixes do not keep jobs apart.
    outs = Counter(Path(values.get("out", "out")).resolve().with_suffix("") for values in swept)

    folder, numbered = Path(master.hydra.sweep.dir), max(outs.values()) > 1
    settings = [[word for word in job if not word.startswith("launcher")] for job in jobs]
    if _holds_another(folder / "sweep.json", settings):
        raise InputError(f"{folder} holds another sweep, whose results would be lost. Choose another hydra.sweep.dir.")
    write_record(folder / "sweep.json", command=command.name, jobs=swept, overrides=settings)
    labels = [" ".join(f"{key}={value}" for key, value in values.items()) for values in swept]
    labels = [f"Job {number}" + f" ({label})" * bool(label) for number, label in enumerate(labels)]
    runs = [Run(folder / str(n), folder.name, f"-{n}" * numbered, label=labels[n]) for n in range(total)]
    left = [number for number in range(total) if not _is_done(command, runs[number], jobs[number])]
    earlier = f", of which {total - len(left)} finished earlier" * (len(left) < total)
    print(f"Sweep of {total} job{'s' * (total > 1)} in {folder}{earlier}", flush=True)
    for number in left:
        (runs[number].folder / "run.json").unlink(missing_ok=True)
    try:
        if left:
            task = partial(_task, command, [runs[number] for number in left])
            launch(master, task, [jobs[n] for n in left], lambda index: print(_outcome(runs[left[index]]), flush=True))
    except (KeyboardInterrupt, Terminated) as stop:
        if not hasattr(stop, "__notes__"):
            stop.add_note(f"To continue the sweep, repeat the command with hydra.sweep.dir={shlex.quote(str(folder))}")
        raise

    unfinished = [run for run in runs if read_status(run.folder)["status"] != "finished"]
    for run in unfinished:
        print(_outcome(run), file=sys.stderr)
    gather = program("gather")
    print(f"{total - len(unfinished)} of {total} finished. For a table and a plot: {gather} {shlex.quote(str(folder))}")
    return int(bool(unfinished))
