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

from hjsampler.devices import pick_device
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
    if not 0 < (count := torch.cuda.device_count()) < settings.devices:
        return "Try trainer.accelerator=cpu."
    if not started_by_srun():
        return f"Lower trainer.devices to {count}."
    return (
        f"Each process must see all the GPUs of its node: ask for --gpus-per-node={settings.devices} in place of "
        "--gpus-per-task, and leave out --gpu-bind."
    )


def _environment(settings: TrainerSettings) -> Any:
    if given_rank(settings.devices * settings.num_nodes) is not None:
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


def _placement(settings: TrainerSettings, device: torch.device | None) -> dict[str, Any]:
    """Lightning's arguments for `device`, or for `settings.accelerator` if there is none."""
    several = settings.devices * settings.num_nodes > 1
    if device is None or several or device.type in ("cpu", "cuda", "mps"):
        devices = settings.devices if device is None or several or not device.index else [device.index]
        accelerator = settings.accelerator if device is None else device.type
        return {"accelerator": accelerator, "devices": devices, "strategy": "ddp" if several else "auto"}
    return {"strategy": SingleDeviceStrategy(device, _AnyAccelerator())}


def data_device(settings: TrainerSettings, device: torch.device | None) -> torch.device:
    """Where to simulate before Lightning starts. Several processes use the host, since none has its device yet."""
    if settings.devices * settings.num_nodes > 1:
        return torch.device("cpu")
    return device or pick_device("auto" if settings.accelerator in ("auto", "gpu", "cuda") else "cpu")


def make_engine(
    settings: TrainerSettings, steps: int, logger: Any, callbacks: list[Callback], device: torch.device | None = None
) -> Trainer:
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
