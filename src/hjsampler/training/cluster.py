"""What the environment says about the processes of a distributed run."""

import os

from hjsampler.errors import InputError


def started_by_srun() -> bool:
    """A batch script has SLURM_NTASKS too, but is one process. Only a step has several."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and "LOCAL_RANK" not in os.environ


def given_rank(processes: int) -> int | None:
    """This process's rank among `processes`, or None if it is alone or must start the others."""
    if processes == 1 or not (started_by_srun() or "LOCAL_RANK" in os.environ):
        return None
    names = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS") if started_by_srun() else ("RANK", "WORLD_SIZE")
    started = int(os.environ.get(names[1], processes))
    if started != processes:
        raise InputError(
            f"{started} processes were started, but trainer.devices x trainer.num_nodes is {processes}. "
            "Start one for each device of each node."
        )
    return int(os.environ.get(names[0]) or os.environ["LOCAL_RANK"])
