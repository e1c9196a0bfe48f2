"""Sweeps: every combination of the listed values, run by one of Hydra's launchers."""

import json
import math
import os
import re
import shlex
import shutil
import signal
import sys
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.types import HydraContext
from omegaconf import DictConfig

from hjsampler import checks
from hjsampler.cli.arguments import MAX_JOBS, Argument
from hjsampler.cli.command import Command
from hjsampler.cli.runs import Run, Terminated, exit_code, new_folder, program, write_record
from hjsampler.errors import InputError, warn


def read_status(folder: Path) -> dict[str, Any]:
    """What a job last recorded. One that was killed outright stays "running"."""
    try:
        return dict(json.loads((folder / "run.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {"status": "not started"}


def _task(command: Command, numbered: bool, composed: DictConfig) -> None:
    """One job. It records a failure and does not raise it, which would end the sweep."""
    hydra = HydraConfig.get()
    folder = Path(hydra.sweep.dir, str(hydra.job.num))
    run = Run(folder, folder.parent.name, f"-{hydra.job.num}" if numbered else "")

    def work() -> int:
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


def _minutes(time: Any) -> int:
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(time))
    if clock is None:
        return checks.integer(time, "launcher.time (minutes, or H:MM:SS)")
    days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
    return max(1, math.ceil(1440 * days + 60 * hours + minutes + seconds / 60))


def _master(command: Command, arguments: list[Argument]) -> DictConfig:
    """The config that the launcher reads: that of all the keys with one value."""
    given = {argument.key: argument.values for argument in arguments}
    for key, values in given.items():
        if key.startswith(("launcher", "hydra")) and len(values) > 1:
            raise InputError(f"{key} must be the same for all the jobs of a sweep.")
        if key.startswith("launcher.") and "launcher" not in given:
            raise InputError(f"{key} needs launcher=local or launcher=slurm.")
    if "hydra.run.dir" in given:
        raise InputError("The folder of a sweep is hydra.sweep.dir, not hydra.run.dir.")
    if "launcher" in given and find_spec("submitit") is None:
        raise InputError("Launchers are an extra. Install them with: pip install 'hjsampler[cluster]'")
    overrides = [f"{argument.target}={argument.values[0]}" for argument in arguments if len(argument.values) == 1]
    if "hydra.sweep.dir" not in given:
        overrides.append(f"hydra.sweep.dir={new_folder(command.name).as_posix()}")
    master = command.compose(overrides)
    if "launcher" in given and "hydra.launcher.timeout_min" not in given:
        master.hydra.launcher.timeout_min = _minutes(master.launcher.time)
    return master


def _launch(master: DictConfig, task: Any, jobs: list[list[str]]) -> None:
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(master))
    launcher = Plugins.instance().instantiate_launcher(context, task, master)

    def launch(batch: list[list[str]], first: int) -> None:
        from submitit.core.utils import FailedJobError, UncompletedJobError

        try:
            launcher.launch(batch, first)
        except (FailedJobError, UncompletedJobError) as error:
            cause = " ".join(str(error).split())[:300]
            warn(f"The launcher reports: {cause} Its logs are in {master.hydra.sweep.dir}/.submitit.")

    if "submitit" not in master.hydra.launcher._target_:
        launcher.launch(jobs, 0)
    elif master.hydra.launcher._target_.endswith("SlurmLauncher"):
        launch(jobs, 0)
    else:
        # submitit would start all at once, and stop waiting at the first job that is killed.
        cores, wanted = os.cpu_count() or 1, (master.launcher if "launcher" in master else {}).get("jobs")
        width = min(len(jobs), cores if wanted is None else checks.integer(wanted, "launcher.jobs"))
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(1, cores // width)))}
        with env_override(threads), ThreadPoolExecutor(width) as pool:
            list(pool.map(launch, [[job] for job in jobs], range(len(jobs))))


def run_sweep(command: Command, arguments: list[Argument]) -> int:
    """Returns 0 if every job finished."""
    total = math.prod(len(argument.values) for argument in arguments)
    if total > MAX_JOBS:
        raise InputError(f"This sweep has {total:,} jobs or more; the limit is {MAX_JOBS:,}. Split it.")
    master = _master(command, arguments)
    if master.hydra.launcher._target_.endswith("SlurmLauncher") and shutil.which("sbatch") is None:
        raise InputError("launcher=slurm needs sbatch, which is not on the PATH. Use a login node, or launcher=local.")
    varying = [argument for argument in arguments if not argument.key.startswith("hydra")]
    rows = [list(zip(varying, values, strict=True)) for values in product(*(each.values for each in varying))]
    jobs = [[f"{argument.target}={value}" for argument, value in row] for row in rows]
    swept = [{each.key: each.shown(value) for each, value in row if len(each.values) > 1} for row in rows]
    # A picture takes the stem of `out`, so two suffixes do not keep jobs apart.
    outs = Counter(Path(values.get("out", "out")).resolve().with_suffix("") for values in swept)

    folder = Path(master.hydra.sweep.dir)
    record = folder / "sweep.json"
    if record.is_file() and json.loads(record.read_bytes()).get("overrides") != jobs:
        raise InputError(f"{folder} holds another sweep, whose results would be lost. Choose another hydra.sweep.dir.")
    write_record(record, command=command.name, jobs=swept, overrides=jobs)
    print(f"Sweep of {total} job{'s' * (total > 1)} in {folder}", flush=True)
    _launch(master, partial(_task, command, max(outs.values()) > 1), jobs)

    statuses = [read_status(folder / str(number)) for number in range(total)]
    unfinished = [number for number, status in enumerate(statuses) if status["status"] != "finished"]
    for number in unfinished:
        values, status = " ".join(f"{key}={value}" for key, value in swept[number].items()), statuses[number]
        print(f"Job {number} ({values}): {status['status']}. {status.get('error', '')}".strip(), file=sys.stderr)
    gather = program("gather")
    print(f"{total - len(unfinished)} of {total} finished. For a table and a plot: {gather} {shlex.quote(str(folder))}")
    return int(bool(unfinished))
