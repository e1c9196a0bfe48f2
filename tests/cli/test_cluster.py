"""Saving, resuming, signals, sweeps and loggers."""

import csv
import errno
import json
import logging
import os
import random
import shutil
import signal
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment

import hjsampler as hj
from hjsampler.cli import gather, sample, train
from hjsampler.cli.launchers import gpu_shares, minutes
from hjsampler.io.problems import CONFIGS
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.training.engine import make_engine
from hjsampler.training.module import ScoreMatching

SMALL = ["trainer.validations=0", "trainer.batch_size=64", "network.width=8"]
RUN = ["experiment=bm1d_mixture", *SMALL, "trainer.max_steps=20", "seed=3"]
LINE = ["experiment=bm1d_gaussian", "score=analytic", "num_samples=1000", "times=[0]", "plot=false"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "WANDB_"))]:
        monkeypatch.delenv(name)


def weights(path):
    return torch.cat([value.flatten() for value in hj.load(path).network.state_dict().values()])


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert train.main([*RUN, f"hydra.run.dir={folder}", f"out={folder}/model.ckpt"]) == 0
    return weights(folder / "model.ckpt")


@pytest.fixture
def signal_at(monkeypatch):
    """Sends this process a signal in the middle of a step, once. Returns the steps that were taken."""
    step, taken = ScoreMatching.training_step, []

    def arrange(number, at):
        def interrupted(module, *arguments):
            taken.append(module.steps_done)
            if len(taken) == at:
                signal.raise_signal(number)
            return step(module, *arguments)

        monkeypatch.setattr(ScoreMatching, "training_step", interrupted)
        return taken

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    yield arrange
    signal.signal(signal.SIGINT, before)


def test_ten_steps_and_ten_more_are_twenty(uninterrupted):
    assert train.main([*RUN, "trainer.max_steps=10", "out=half.ckpt"]) == 0
    assert train.main(["resume=half.ckpt", "trainer.max_steps=20"]) == 0
    assert torch.equal(weights("checkpoints/bm1d_mixture.ckpt"), uninterrupted)
    assert not torch.equal(weights("half.ckpt"), uninterrupted)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_spares_the_earlier_model(capsys, signal_at, uninterrupted, number):
    Path("m.ckpt").write_text("an earlier model")
    taken = signal_at(number, 7)
    assert train.main([*RUN, "out=m.ckpt"]) == 128 + number
    assert Path("m.ckpt").read_text() == "an earlier model"
    advice = capsys.readouterr().err.partition("Continue with")[2].split()
    assert train.main(["experiment=bm1d_mixture", *advice]) == 0
    assert taken == list(range(20))
    assert torch.equal(weights("m.ckpt"), uninterrupted)


def test_a_requeued_job_resumes_by_itself(monkeypatch, signal_at, uninterrupted):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    taken = signal_at(signal.SIGTERM, 7)
    assert train.main(RUN) != 0
    assert train.main(RUN) == 0
    assert taken == list(range(20))
    assert torch.equal(weights("checkpoints/bm1d_mixture.ckpt"), uninterrupted)


def test_a_requeued_job_keeps_the_network_that_was_chosen_for_it(monkeypatch, signal_at):
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    run = [word for word in RUN if not word.startswith("network.")]
    taken = signal_at(signal.SIGTERM, 7)
    assert train.main(run) != 0
    assert train.main(run) == 0
    assert taken == list(range(20))


def test_a_launchers_handler_runs_after_the_save(signal_at):
    saved = []
    before = signal.signal(signal.SIGUSR2, lambda *_: saved.append(torch.load("m.last.ckpt")["training"]["step"]))
    try:
        signal_at(signal.SIGUSR2, 4)
        hj.train(hj.load_problem("bm1d_mixture"), max_steps=6, trainer={"validations": 0}, out="m.ckpt")
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert saved == [4]
    assert [path.name for path in Path().iterdir()] == ["m.ckpt"]


def test_lightning_does_not_requeue_under_slurm(monkeypatch):
    variables = {"NTASKS": 2, "STEP_NUM_TASKS": 2, "NTASKS_PER_NODE": 2, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    environment = make_engine(TrainerSettings(devices=2, accelerator="cpu"), 5, False, []).strategy.cluster_environment
    assert isinstance(environment, SLURMEnvironment)
    assert not environment.auto_requeue
    with pytest.raises(hj.InputError, match="2 processes were started"):
        make_engine(TrainerSettings(devices=4), 5, False, [])


def test_training_in_python_leaves_no_trace(capfd, monkeypatch, signal_at, recwarn):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
        logs = [(log.level, list(log.handlers)) for log in map(logging.getLogger, ("", "lightning.pytorch"))]
        return handlers, logs, torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("a network call"))
    problem, before = hj.load_problem("bm1d_mixture"), state()
    hj.train(problem, max_steps=3, trainer={"validations": 1}, progress=False)
    assert state() == before
    signal_at(signal.SIGINT, 2)
    with pytest.raises(KeyboardInterrupt):
        hj.train(problem, max_steps=5, trainer={"validations": 0}, progress=False)
    assert state() == before
    assert not list(Path().iterdir())
    assert capfd.readouterr() == ("", "")
    assert not [str(warning.message) for warning in recwarn]


def test_what_a_resume_cannot_change(capsys):
    assert train.main([*RUN, "trainer.max_steps=3", "out=a.ckpt"]) == 0
    content = torch.load("a.ckpt")
    content["training"]["optimizer"]["parts"][0][0]["exp_avg"] = torch.zeros(1)
    torch.save(content, "edited.ckpt")
    for change, cause in [
        ("network.width=16", "cannot change the network"),
        ("trainer.max_steps=2", "has done 3 steps"),
        ("experiment=bm1d_gaussian", "prior"),
        ("resume=edited.ckpt", "edited"),
    ]:
        assert train.main(["resume=a.ckpt", change]) == 1
        assert cause in capsys.readouterr().err


def test_an_unwritable_out_and_a_full_disk(capsys, monkeypatch, signal_at):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("m.ckpt").write_text("an earlier model")
    taken = signal_at(signal.SIGINT, -1)
    assert train.main([*RUN, "out=m.ckpt/inside.ckpt"]) == 1
    assert "Cannot write m.ckpt/inside.ckpt" in capsys.readouterr().err
    assert not taken
    monkeypatch.setattr(shutil, "copyfile", full)
    assert train.main([*RUN, "out=m.ckpt"]) == 1
    assert hj.load(capsys.readouterr().err.split()[-1].rstrip(".")).problem.dim == 1
    monkeypatch.setattr(Path, "write_bytes", full)
    assert train.main([*RUN, "out=m.ckpt"]) == 1
    assert "No space left" in capsys.readouterr().err
    assert Path("m.ckpt").read_text() == "an earlier model"


def table(folder):
    assert gather.main([folder]) == 0
    with Path(folder, "summary.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_survives_a_failed_job_and_shares_no_file(capsys):
    words = ["-m", *LINE, "y_obs=-1,2", "process.eps=-1,0.5,2", "reweight=true", "out=r.npz", "hydra.sweep.dir=s"]
    assert sample.main(words) == 1
    assert "4 of 6 finished" in capsys.readouterr().out
    assert [np.load(path)["y_obs"].item() for path in sorted(Path().glob("r-*.npz"))] == [-1, -1, 2, 2]
    rows = table("s")
    assert [row["status"] for row in rows] == ["failed", "finished", "finished"] * 2
    for row in rows[1:3] + rows[4:]:
        variance = 1 + float(row["process.eps"])
        exact = -0.5 * float(row["y_obs"]) ** 2 / variance - 0.5 * np.log(2 * np.pi * variance)
        assert float(row["log_evidence"]) == pytest.approx(exact, abs=0.05)
    assert Path("s/summary.png").exists()
    assert sample.main([*words, "seed=1"]) == 1
    assert "another sweep" in capsys.readouterr().err


def test_a_repeated_sweep_does_only_the_work_that_is_left(capsys, signal_at, uninterrupted):
    Path("my.yaml").write_bytes((CONFIGS / "experiment/bm1d_mixture.yaml").read_bytes())
    words = ["-m", *RUN, "experiment=my.yaml", "seed=2,3", "hydra.sweep.dir=s"]
    taken = signal_at(signal.SIGINT, 27)
    assert train.main(words) == 128 + signal.SIGINT
    assert capsys.readouterr().err.endswith("hydra.sweep.dir=s\n")
    assert train.main(words) == 0
    assert taken == 2 * list(range(20))
    assert torch.equal(weights("s/1/model.ckpt"), uninterrupted)
    Path("my.yaml").write_text(Path("my.yaml").read_text().replace("eps: 1.0", "eps: 2.0"))
    assert train.main(words) == 0
    assert taken == 4 * list(range(20))


def test_stopping_a_local_sweep_saves_its_job_and_starts_no_other():
    ended = threading.Event()

    def stop_once_it_trains():
        while not ended.wait(0.1):
            if Path("s/0/model.last.ckpt").exists():
                return os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_once_it_trains).start()
    swept = ["trainer.max_steps=1000000,1", "launcher=local", "launcher.jobs=1", "hydra.sweep.dir=s"]
    try:
        assert train.main(["-m", *RUN, *swept]) == 128 + signal.SIGTERM
    finally:
        ended.set()
    assert [row["status"] for row in table("s")] == ["stopped", "not started"]
    assert f"Step {torch.load('s/0/model.last.ckpt')['training']['step']} is saved" in Path("s/0/run.log").read_text()


def test_local_jobs_get_gpus_of_their_own(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3,5,6,7")
    assert gpu_shares(2) == ["2,3", "5,6"]
    assert gpu_shares(0) == []
    with pytest.raises(hj.InputError, match="shows 5 GPUs"):
        gpu_shares(6)


def test_time_limits():
    assert [minutes(time) for time in (90, "0:00:01", "2:30:00", "1-01:00:00")] == [90, 1, 150, 1500]
    with pytest.raises(hj.InputError, match="H:MM:SS"):
        minutes("2h")


def test_a_sweep_through_submitit_survives_a_killed_job(monkeypatch, capsys, uninterrupted):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "98,99")
    Path("model.py").write_text(
        "import os, signal, hjsampler as hj\n"
        "assert os.environ['CUDA_VISIBLE_DEVICES'] == '98,99'\n"
        "def good(): return hj.load_problem('bm1d_mixture')\n"
        "def killed(): os.kill(os.getpid(), signal.SIGKILL)\n"
    )
    swept = ["problem=model.py:killed,model.py:good", "launcher=local", "launcher.jobs=1", "hydra.sweep.dir=s"]
    assert train.main(["-m", *RUN[1:], *swept, "launcher.gpus=2"]) == 1
    assert "Job 0 (problem=model.py:killed): killed" in capsys.readouterr().err
    assert [row["status"] == "finished" for row in table("s")] == [False, True]
    assert torch.allclose(weights("s/1/model.ckpt"), uninterrupted, atol=1e-5)
    assert not Path("checkpoints").exists()


def test_the_slurm_batch_script(monkeypatch, tmp_path, capsys):
    for name in ("sbatch", "srun"):  # a queue that keeps the script and refuses it
        Path(name).write_text('#!/bin/sh\ncp "$1" submitted.sh\necho "the queue is closed" >&2\nexit 1\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    keys = ["launcher.partition=gpu", "launcher.gpus=4", "launcher.time=2:30:00"]
    sizes = ["trainer.devices=4", "trainer.num_nodes=2"]
    assert train.main(["-m", "experiment=ou1d,ou2d", "seed=0,1,2", "launcher=slurm", *keys, *sizes]) == 1
    assert "the queue is closed" in capsys.readouterr().err
    script = Path("submitted.sh").read_text()
    for option in ("array=0-5", "partition=gpu", "gpus-per-node=4", "time=150", "nodes=2", "ntasks-per-node=4"):
        assert f"#SBATCH --{option}" in script
    assert "--signal=USR2" in script


def wandb_records(folder):
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    # Blocks of 32 KiB hold chunks, each after a checksum, a length and a kind; kinds 1 and 4 end a record.
    data, place, pieces = path.read_bytes(), 7, b""
    while place + 7 <= len(data):
        if 32768 - place % 32768 < 7:
            place += 32768 - place % 32768
            continue
        length, kind = int.from_bytes(data[place + 4 : place + 6], "little"), data[place + 6]
        pieces, place = pieces + data[place + 7 : place + 7 + length], place + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pieces)
            pieces = b""


def test_wandb_with_no_key_logs_offline_and_continues_its_run(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "no netrc"))
    first = ["-m", *RUN, "trainer.max_steps=2", "trainer.validations=1", "logger=wandb", "hydra.sweep.dir=sweep7"]
    assert train.main(first) == 0
    assert "wandb sync" in capsys.readouterr().out
    assert train.main(["resume=sweep7/0/model.ckpt", "trainer.max_steps=4", "hydra.run.dir=later"]) == 0
    records = [list(wandb_records(folder)) for folder in ("sweep7/0", "later")]
    before, after = (next(record.run for record in some if record.HasField("run")) for some in records)
    assert before.run_id == after.run_id
    assert before.run_group == "sweep7"
    assert {item.key: json.loads(item.value_json) for item in before.config.update}["seed"] == 3
    logged = {"/".join(item.nested_key) or item.key for record in records[0] for item in record.history.item}
    assert {"train/loss", "val/loss", "val/w1_over_sd"} <= logged
    assert list(Path("sweep7/0/wandb").rglob("posterior*.png"))


def test_a_local_sweep_needs_no_signal_mask(monkeypatch):
    monkeypatch.delattr(signal, "pthread_sigmask")  # as on Windows
    assert sample.main(["-m", *LINE, "y_obs=1", "launcher=local", "hydra.sweep.dir=s"]) == 0
    assert Path("s/0/posterior.npz").exists()


def test_srun_flags_work_or_are_named(monkeypatch):
    variables = {"NTASKS": 2, "STEP_NUM_TASKS": 2, "PROCID": 0, "LOCALID": 0, "NODEID": 0, "NNODES": 1}
    monkeypatch.setattr(os, "environ", {**os.environ, **{f"SLURM_{key}": str(n) for key, n in variables.items()}})
    with monkeypatch.context() as patch:  # srun -n 2 on two nodes
        patch.setitem(os.environ, "SLURM_NNODES", "2")
        with pytest.raises(hj.InputError, match="--ntasks-per-node=2"):
            make_engine(TrainerSettings(devices=2, accelerator="cpu"), 5, False, [])
    assert make_engine(TrainerSettings(devices=2, accelerator="cpu"), 5, False, []).world_size == 2
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)  # as --gpus-per-task=1 leaves it
    with pytest.raises(hj.InputError, match="--gpus-per-node=2") as refusal:
        make_engine(TrainerSettings(devices=2, accelerator="cuda"), 5, False, [])
    assert "accelerator=cpu" not in str(refusal.value)
