"""Runs the jobs of a sweep through Hydra's launchers: in turn, side by side on this machine, or on SLURM."""

import math
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import SimpleQueue
from time import sleep
from typing import Any

import psutil
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig

from hjsampler import checks
from hjsampler.cli.runs import Terminated
from hjsampler.errors import InputError, warn

Task = Callable[[DictConfig], None]
Jobs = Sequence[list[str]]
QUEUE_SECONDS = 20  # between looks at SLURM's queue
REPEAT_SECONDS = 5  # between requests to stop, which a job that is only starting may miss


def _kind(master: DictConfig) -> str:
    return str(master.hydra.launcher._target_).rpartition(".")[2]


def minutes(time: Any) -> int:
    """A time limit, given in minutes or as Slurm's D-H:MM:SS, rounded up to whole minutes."""
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(time))
    if clock is None:
        return checks.integer(time, "launcher.time (minutes, or H:MM:SS)")
    days, hours, whole, seconds = (int(part or 0) for part in clock.groups())
    return max(1, math.ceil(1440 * days + 60 * hours + whole + seconds / 60))


def check_launcher(master: DictConfig) -> None:
    """Refuse what the launcher cannot do, before anything is written."""
    settings = master.get("launcher") or {}
    for key, lowest in (("jobs", 1), ("gpus", 0), ("cpus", 1), ("memory", 1), ("requeues", 0)):
        if settings.get(key) is not None:
            checks.integer(settings[key], f"launcher.{key}", lowest)
    if _kind(master) == "SlurmLauncher" and shutil.which("sbatch") is None:
        raise InputError("launcher=slurm needs sbatch, which is not on the PATH. Use a login node, or launcher=local.")
    if _kind(master) == "LocalLauncher":
        gpu_shares(settings.get("gpus"))


def gpu_shares(each: int | None) -> list[str]:
    """This machine's GPUs in groups of `each`, as CUDA_VISIBLE_DEVICES lists them."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [str(n) for n in range(torch.cuda.device_count())] if listed is None else re.findall(r"[^, ]+", listed)
    each = int(torch.cuda.device_count() > 0) if each is None else each
    if each > len(names):
        raise InputError(f"launcher.gpus={each}, but this machine shows {len(names)} GPUs. Ask for fewer.")
    return [",".join(names[i : i + each]) for i in range(0, len(names) - each + 1, each)] if each else []


def _launcher(master: DictConfig, task: Task) -> Any:
    no_callbacks: Any = Callback()
    context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
    return Plugins.instance().instantiate_launcher(context, task, master)


def _block_ctrl_c() -> None:
    """In this thread and the processes that it starts. submitit's controller would kill its job unsaved."""
    if hasattr(signal, "pthread_sigmask"):  # Windows has none
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _submit(launcher: Any, jobs: Jobs, first: int) -> None:
    from submitit.core.utils import FailedJobError, UncompletedJobError

    try:
        launcher.launch(jobs, first)
    except (FailedJobError, UncompletedJobError) as error:
        cause = " ".join(str(error).split())[:300]
        warn(f"The launcher reports: {cause} Its logs are in {launcher.config.hydra.sweep.dir}/.submitit.")


def _local_task(task: Task, gpus: str, composed: DictConfig) -> None:
    os.environ["CUDA_VISIBLE_DEVICES"] = gpus  # submitit would give every job the first GPU
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # submitit ignores it, for SLURM's sake
    with suppress(Terminated):  # the job has recorded that it stopped
        task(composed)


def _controllers() -> list[psutil.Process]:
    """Our children that each look after one local job, and pass SIGTERM on to it."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            found += [child] if "submitit.local._local" in child.cmdline() else []
    return found


def _run_local(master: DictConfig, task: Task, jobs: Jobs, ended: Callable[[int], None]) -> None:
    """One job at a time in each slot. submitit would start all at once, and stop waiting at the first one killed."""
    settings = master.get("launcher") or {}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    shares = gpu_shares(settings.get("gpus"))
    width = min(len(jobs), settings.get("jobs") or len(shares) or cores)
    free: SimpleQueue[Any] = SimpleQueue()
    for gpus in islice(cycle(shares or [""]), width):
        free.put(_launcher(master, partial(_local_task, task, gpus)))

    def run(index: int) -> int:
        _submit(launcher := free.get(), [jobs[index]], index)
        free.put(launcher)
        return index

    pool = ThreadPoolExecutor(width, initializer=_block_ctrl_c)
    with env_override({"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(1, cores // width)))}):
        futures: list[Future[int]] = []
        try:
            futures += (pool.submit(run, index) for index in range(len(jobs)))
            for future in as_completed(futures):
                ended(future.result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while running := [future for future in futures if not future.done()]:
                for controller in _controllers():
                    with suppress(psutil.Error):
                        controller.terminate()
                wait(running, REPEAT_SECONDS)


def _queued(array: str) -> bool:
    """A controller that does not answer has not said that the jobs are over."""
    asked = subprocess.run(["squeue", "--noheader", "--jobs", array], capture_output=True, text=True)
    return bool(asked.stdout.strip()) if asked.returncode == 0 else "Invalid job id" not in asked.stderr


def _run_slurm(master: DictConfig, task: Task, jobs: Jobs) -> None:
    """The queue says when all is over. submitit gives up at the first job killed, or waits for it for ever."""
    logs = Path(master.hydra.sweep.dir, ".submitit")

    def arrays() -> set[str]:
        return {path.parent.name.partition("_")[0] for path in logs.glob("*/*_submitted.pkl")}

    earlier, array = arrays(), ""
    # submitit cannot be told to stop waiting, and this pool's thread ends with the process.
    submitted = ThreadPool(1).apply_async(_submit, (_launcher(master, task), jobs, 0))
    try:
        while not array:
            over, array = submitted.ready(), min(arrays() - earlier, default="")
            if over:
                break
            submitted.wait(0.5)
        if array:
            print(f"Submitted as SLURM job {array}. It goes on if you stop this command.", flush=True)
            while _queued(array):
                (sleep if submitted.ready() else submitted.wait)(QUEUE_SECONDS)
    except (KeyboardInterrupt, Terminated) as stop:
        if array:
            stop.add_note(f"The jobs stay in the queue. To end them: scancel {array}")
        raise
    if submitted.ready():
        submitted.get()


def launch(master: DictConfig, task: Task, jobs: Jobs, ended: Callable[[int], None]) -> None:
    """Run `task` on the config of each of `jobs`, and wait. `ended` hears of local jobs, which print nothing here."""
    if _kind(master) == "LocalLauncher":
        _run_local(master, task, jobs, ended)
    elif _kind(master) == "SlurmLauncher":
        _run_slurm(master, task, jobs)
    else:
        _launcher(master, task).launch(jobs, 0)
