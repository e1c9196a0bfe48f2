"""Starts the processes of a distributed run on one machine.

Lightning would start them by repeating the command line, which in a sweep would repeat the whole sweep.
"""

import os
import signal
import socket
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import multiprocessing

from hjsampler.cli.runs import ChildFailed, Config, Figures, Run, Terminated
from hjsampler.errors import HJError, InputError

Job = Callable[[Config, Run], Figures | None]
GRACE = 30  # seconds for the processes to save and end


def _rank(rank: int, job: Job, config: Config, run: Run, port: int) -> None:
    size = config["trainer"]["devices"]
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), NODE_RANK="0", WORLD_SIZE=str(size))
    os.environ.update(LOCAL_RANK=str(rank), RANK=str(rank))
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    sys.exit(replace(run, leads=rank == 0).perform(job, config))


def start_ranks(job: Job, config: Config, run: Run) -> None:
    """Run `job` in one process for each device, and wait for them."""
    if config["trainer"]["num_nodes"] > 1:
        raise InputError(
            "trainer.num_nodes needs one process for each device of each node. Use -m launcher=slurm with "
            "trainer.devices and trainer.num_nodes on the command line, or start them with srun or torchrun."
        )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    ranks: Any = multiprocessing.start_processes(_rank, (job, config, run, port), config["trainer"]["devices"], False)
    try:
        while not ranks.join(grace_period=5):
            pass
    except multiprocessing.ProcessExitedException as error:
        if error.exit_code > 0 and ranks.processes[0].exitcode > 0:
            raise ChildFailed(error.exit_code) from None
        raise HJError(
            f"Training ended early: {error}. Continue with resume= and the checkpoint in {run.folder}."
        ) from None
    except (KeyboardInterrupt, Terminated, SystemExit) as stop:
        for process in ranks.processes:
            process.terminate()
        for process in ranks.processes:
            process.join(GRACE)
            process.kill()
        if isinstance(stop, SystemExit):  # a launcher that has queued the job again
            raise
        raise ChildFailed(128 + (signal.SIGINT if isinstance(stop, KeyboardInterrupt) else signal.SIGTERM)) from None
