"""Lightning's Trainer, set up to do the loop and the devices and nothing else."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy

from hjsampler.devices import find_device, with_float64
from hjsampler.errors import InputError
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.training.cluster import given_rank, started_by_srun


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its banners and tips are about choices that a user of this package does not make."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning(_utilities)?(\.|$)")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def process_count(settings: TrainerSettings) -> int:
    """The processes of a run: one for each device of each node."""
    return settings.devices * settings.num_nodes


def _check_layout(settings: TrainerSettings) -> None:
    """Lightning needs to be told the tasks on each node, which `srun -n` leaves out. Their total is known to fit."""
    nodes = os.environ.get("SLURM_NNODES", str(settings.num_nodes))
    if nodes == "1":
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(settings.devices))
    if (nodes, os.environ.get("SLURM_NTASKS_PER_NODE")) != (str(settings.num_nodes), str(settings.devices)):
        raise InputError(
            f"Start one process for each device with srun --nodes={settings.num_nodes} "
            f"--ntasks-per-node={settings.devices}, not with -n."
        )


def _cure(settings: TrainerSettings) -> str:
    """What to try when Lightning refuses the devices that were asked for."""
    count = torch.cuda.device_count()
    if count == 0 or count >= settings.devices:
        return "Try trainer.accelerator=cpu."
    if not started_by_srun():
        return f"Lower trainer.devices to {count}."
    return (
        f"Each process must see all the GPUs of its node: ask for --gpus-per-node={settings.devices} in place of "
        "--gpus-per-task, and leave out --gpu-bind."
    )


def _environment(settings: TrainerSettings) -> Any:
    """Tells Lightning who started the processes: srun, torchrun, or nobody so far."""
    if given_rank(process_count(settings)) is not None:
        if started_by_srun():
            _check_layout(settings)
            return SLURMEnvironment(auto_requeue=False)  # submitit or SLURM requeues, and only one may
        if TorchElasticEnvironment.detect():
            return TorchElasticEnvironment()
    return LightningEnvironment()


class _AnyAccelerator(CPUAccelerator):
    """For a device that torch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        """Such a device needs nothing."""


def _accelerator(settings: TrainerSettings) -> str:
    """The word "auto" means CUDA or else the CPU here, as it does everywhere in the package.

    Lightning would also take Apple's MPS, which has no float64 and cannot run several processes.
    """
    return find_device("auto").type if str(settings.accelerator).lower() == "auto" else settings.accelerator


def _placement(settings: TrainerSettings, device: torch.device | None) -> dict[str, Any]:
    """Lightning's arguments for `device`, or for `settings.accelerator` if there is none."""
    accelerator = _accelerator(settings) if device is None else device.type
    if process_count(settings) > 1:
        return {"accelerator": accelerator, "devices": settings.devices, "strategy": "ddp"}
    if device is not None and device.type not in ("cpu", "cuda", "mps"):
        return {"strategy": SingleDeviceStrategy(device, _AnyAccelerator())}
    devices = [device.index] if device is not None and device.index else 1
    return {"accelerator": accelerator, "devices": devices, "strategy": "auto"}


def data_device(settings: TrainerSettings, device: torch.device | None) -> torch.device:
    """Where to simulate before Lightning starts. Several processes use the host, since none has its device yet.

    This also starts CUDA if Lightning is going to use it, so that the seed of the run reaches its generators.
    """
    if device is None:
        device = find_device("auto" if _accelerator(settings) in ("gpu", "cuda") else "cpu")
    return torch.device("cpu") if process_count(settings) > 1 else with_float64(device)


def make_engine(
    settings: TrainerSettings, steps: int, logger: Any, callbacks: list[Callback], device: torch.device | None = None
) -> Trainer:
    """A Trainer for one epoch of `steps` steps, which writes and prints nothing of its own.

    Args:
        device: Where the network is trained. With None, `settings.accelerator` decides.
    """
    environment = _environment(settings)
    try:
        return Trainer(
            **_placement(settings, device),
            precision=settings.precision,  # type: ignore[arg-type]
            num_nodes=settings.num_nodes,
            plugins=[environment],
            max_epochs=1,
            val_check_interval=max(1, steps // max(1, settings.validations)),
            limit_val_batches=1.0 if settings.validations else 0,
            gradient_clip_val=settings.gradient_clip,
            logger=logger,
            callbacks=callbacks,
            default_root_dir=os.devnull,  # under SLURM, Lightning would load any hpc_ckpt file that it found here
            enable_progress_bar=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(
            f"Cannot train with trainer.accelerator={settings.accelerator} and trainer.devices={settings.devices}: "
            f"{' '.join(str(error).split())} {_cure(settings)}"
        ) from error
