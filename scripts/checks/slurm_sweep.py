"""Run launcher=slurm against a real SLURM of one node, which lives in a temporary folder and listens on loopback.

apt-get install slurm-wlm munge
python -m scripts.checks.slurm_sweep [--checks sweep warned evicted batch ranks killed]   # as root
"""

import argparse
import csv
import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch

import hjsampler as hj

TRAIN = Path(__file__).resolve().parents[2] / "train.py"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "squeue", "sinfo", "scontrol", "scancel")
SMALL = ["trainer.batch_size=64", "network.width=16", "trainer.accelerator=cpu"]
SLURM = ["-m", "launcher=slurm", "launcher.partition=main", "launcher.time=0:30:00"]
STEPS = 1500
LONG = ["experiment=ou2d", f"trainer.max_steps={STEPS}", "trainer.validations=0"]
PATIENCE = 900  # seconds
CONFIG = """\
ClusterName=loopback
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def expect(holds: object, claim: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def wait_for(condition: Callable[[], object], what: str, seconds: float = PATIENCE) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: waited {seconds} s for {what}.")
        time.sleep(0.1)


def ask(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def started(log: Path, *command: str) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as file, subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as child:
        try:
            yield child
        except BaseException:
            print(f"--- {log.name}", *log.read_text().splitlines()[-15:], sep="\n", file=sys.stderr)
            raise
        finally:
            child.terminate()


@contextmanager
def cluster(home: Path) -> Iterator[None]:
    """SLURM_CONF points every SLURM command, ours and the jobs', at this cluster and at no other."""
    host = socket.gethostname().partition(".")[0]
    for name in ("state", "spool"):
        (home / name).mkdir()
    (home / "munge.key").touch(0o600)
    (home / "munge.key").write_bytes(secrets.token_bytes(128))
    (home / "slurm.conf").write_text(CONFIG.format(host=host, home=home, ports=free_ports(2)))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        del os.environ[name]
    os.environ.update(SLURM_CONF=str(home / "slurm.conf"), MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    options = [f"--{option}={home}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as stack:
        stack.enter_context(started(home / "munged.log", "munged", "--foreground", *options))
        wait_for((home / "munge.socket").exists, "munged", 30)
        stack.enter_context(started(home / "slurmctld.log", "slurmctld", "-D"))
        stack.enter_context(started(home / "slurmd.log", "slurmd", "-D"))
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%t") == "idle", "the node", 60)
        print(f"{ask('sinfo', '--version')} is up", flush=True)
        try:
            yield
        finally:
            ask("scancel", "--partition=main")
            wait_for(lambda: not ask("squeue", "--noheader"), "the jobs to end", 60)


@contextmanager
def submitted(folder: str, *words: str) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, str(TRAIN), *SLURM, *SMALL, *words, f"hydra.sweep.dir={folder}"]
    with started(Path(f"{folder}.log"), *command) as child:
        yield child


def array_of(folder: str) -> str:
    def found() -> list[str]:
        return re.findall(r"SLURM job (\d+)", Path(f"{folder}.log").read_text())

    wait_for(found, "the submission")
    return found()[0]


def weights(score: object) -> torch.Tensor:
    return torch.cat([value.flatten() for value in score.network.state_dict().values()])  # type: ignore[attr-defined]


@cache
def trained_here(experiment: str, seed: int, steps: int) -> torch.Tensor:
    trainer = {"batch_size": 64, "accelerator": "cpu", "validations": 0}
    problem = hj.load_problem(experiment)
    return weights(hj.train(problem, seed, steps, network={"width": 16}, trainer=trainer, progress=False))


def sweep() -> None:
    words = ["experiment=bm1d_mixture,ou2d", "seed=0,1,2", "trainer.max_steps=30", "trainer.validations=1"]
    with submitted("sweep", *words, "launcher.jobs=1") as child:
        expect(child.wait(PATIENCE) == 0, "a sweep of 6 jobs ends with exit code 0")
    jobs = ask("scontrol", "--oneliner", "show", "job", array_of("sweep"))
    expect(re.search("ArrayTaskId=5 .*TimeLimit=00:30:00 .*Partition=main", jobs), "it ran as a job array, as asked")
    subprocess.run([sys.executable, TRAIN.with_name("gather.py"), "sweep"], check=True)
    rows = list(csv.DictReader(Path("sweep/summary.csv").read_text().splitlines()))
    models = [weights(hj.load(f"sweep/{row['job']}/model.ckpt")) for row in rows]
    here = [trained_here(row["experiment"], int(row["seed"]), 30) for row in rows]
    expect(len(rows) == 6 and all(map(torch.equal, models, here)), "each job has the weights of a run without SLURM")


def release(job: str) -> None:
    """SLURM makes a requeued job wait for a while."""
    wait_for(lambda: ask("squeue", "--noheader", "--format=%T", "--jobs", job) == "PENDING", "the requeue", 120)
    ask("scontrol", "update", f"JobId={job}", "StartTime=now")


def expect_resumed(job: str, folder: Path) -> None:
    expect("Restarts=1 " in ask("scontrol", "--oneliner", "show", "job", job), "it was requeued exactly once")
    resumed = re.findall(r"from step (\d+)", (folder / "run.log").read_text())
    expect(len(resumed) == 1 and 0 < int(resumed[0]) < STEPS, f"it resumed by itself, from step {' '.join(resumed)}")
    same = torch.equal(weights(hj.load(folder / "model.ckpt")), trained_here("ou2d", 0, STEPS))
    expect(same, "it has the weights of an uninterrupted run")


def interrupted(folder: str, what: str, *command: str) -> None:
    with submitted(folder, *LONG) as child:
        job = array_of(folder)
        wait_for(Path(folder, "0/model.last.ckpt").exists, "the first save")
        ask(*command, job)
        release(job)
        expect(child.wait(PATIENCE) == 0, f"a job that is {what} finishes")
    expect_resumed(job, Path(folder, "0"))


def warned() -> None:
    interrupted("warned", "warned of its time limit", "scancel", "--signal=USR2")  # submitit requeues it


def evicted() -> None:
    interrupted("evicted", "requeued by SLURM", "scontrol", "requeue")  # SIGTERM, then SIGKILL, as in a pre-emption


def batch() -> None:
    job = ask("sbatch", "--parsable", "--wrap", shlex.join(["exec", sys.executable, str(TRAIN), *SMALL, *LONG]))
    expect(job, "sbatch takes a plain batch script")
    wait_for(lambda: any(Path().glob("outputs/train/*/model.last.ckpt")), "the first save")
    ask("scontrol", "requeue", job)
    release(job)
    wait_for(lambda: not ask("squeue", "--noheader"), "the job to end")
    expect(Path("checkpoints/ou2d.ckpt").exists(), "a user's own batch script that is requeued finishes")
    expect_resumed(job, next(Path("outputs/train").iterdir()))


def ranks() -> None:
    words = ["experiment=ou2d", "trainer.max_steps=30", "trainer.validations=0", "trainer.devices=2"]
    with submitted("ranks", *words) as child:
        expect(child.wait(PATIENCE) == 0, "a job with trainer.devices=2 finishes")
    expect("NumTasks=2 " in ask("scontrol", "--oneliner", "show", "job", array_of("ranks")), "srun started two tasks")
    (model,) = Path("ranks").rglob("*.ckpt")
    differs = not torch.allclose(weights(hj.load(model)), trained_here("ou2d", 0, 30), atol=1e-4)
    expect(differs, "they wrote one checkpoint, which is not that of rank 0 alone")


def killed() -> None:
    words = ["experiment=ou2d", "trainer.max_steps=1000000,30", "trainer.validations=0", "launcher.jobs=1"]
    with submitted("killed", *words) as child:
        wait_for(Path("killed/0/model.last.ckpt").exists, "the first save")
        ask("scancel", "--signal=KILL", f"{array_of('killed')}_0")
        expect(child.wait(PATIENCE) == 1, "a sweep with a killed job ends with exit code 1")
    expect("1 of 2 finished" in Path("killed.log").read_text(), "it waited for the other job, which finished")


def main() -> None:
    checks = {check.__name__: check for check in (sweep, warned, evicted, batch, ranks, killed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--checks", nargs="+", choices=checks, default=list(checks))
    chosen = parser.parse_args().checks
    if missing := [name for name in PROGRAMS if shutil.which(name) is None]:
        raise SystemExit(f"Cannot find {', '.join(missing)}. Install them with: apt-get install slurm-wlm munge")
    if os.geteuid() != 0:
        raise SystemExit(
            "slurmd starts jobs only as root. Run this script as root, in a container or a virtual machine."
        )
    os.environ["OMP_NUM_THREADS"] = "1"  # sums, and so weights, depend on the number of threads
    torch.set_num_threads(1)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the daemons are shut down
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:
        Path(name).chmod(0o755)  # munged insists that everyone can reach its socket
        os.chdir(name)
        with cluster(Path(name)):
            for check in chosen:
                checks[check]()
    print("All checks passed, and SLURM is shut down.")


if __name__ == "__main__":
    main()
