"""Kill training with SIGKILL at random moments, and check each time that no work is lost or damaged.

python -m scripts.checks.kill_and_resume [--kills 20] [--steps 500] [--seed 0]

The runs save at every step, so that many kills land in the middle of a write.
"""

import argparse
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch
from tqdm import tqdm

import hjsampler as hj
from hjsampler.cli import train

# Each run is a fresh process, forked from one that has only imported the libraries, which takes most of the time.
CONTEXT = multiprocessing.get_context("forkserver")
LIBRARIES = ["hjsampler.cli.train", "hjsampler.training.fit", "hjsampler.training.loggers", "torch._dynamo"]
SMALL = ["experiment=ou2d", "trainer.batch_size=64", "network.width=16", "trainer.validations=0"]


def command(folder: Path, words: list[str]) -> None:
    os.chdir(folder)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed process leaks
    with Path("printed.txt").open("a") as sys.stdout:
        sys.stderr = sys.stdout
        sys.exit(train.main([*words, "out=model.ckpt", "trainer.accelerator=cpu"]))


def start(folder: Path, *words: str) -> BaseProcess:
    """Returns once the run has said that it trains."""
    folder.mkdir(exist_ok=True)
    process = CONTEXT.Process(target=command, args=(folder, list(words)), daemon=True)
    process.start()
    while process.is_alive() and not any(folder.glob("outputs/train/*/run.log")):
        time.sleep(0.005)
    return process


def finish(process: BaseProcess, folder: Path) -> None:
    process.join()
    if process.exitcode != 0:
        raise SystemExit(f"FAILED: training exited with {process.exitcode}.\n{(folder / 'printed.txt').read_text()}")


def weights(path: Path) -> torch.Tensor:
    return torch.cat([value.flatten() for value in hj.load(path).network.state_dict().values()])  # type: ignore[attr-defined]


def step_of(path: Path) -> int:
    return int(torch.load(path, weights_only=True)["training"]["step"])


def loads(path: Path) -> bool:
    try:
        hj.load(path)
    except hj.HJError as error:
        print(error, file=sys.stderr)
        return False
    return True


def trial(folder: Path, words: list[str], delay: float, earlier: Path, expected: torch.Tensor) -> bool | None:
    """Whether all was well after a kill, or None if the run had delivered its model by then."""
    out = folder / "model.ckpt"
    folder.mkdir()
    shutil.copy(earlier, out)
    process = start(folder, *words, "save_every=1e-6")
    process.join(delay)
    process.kill()
    process.join()
    if process.exitcode != -signal.SIGKILL:
        finish(process, folder)
    if loads(out) and torch.equal(weights(out), expected):
        return None
    readable, untouched = all(map(loads, folder.rglob("*.ckpt"))), out.read_bytes() == earlier.read_bytes()
    writing = any(folder.rglob("*.part"))
    latest = max(filter(loads, folder.glob("outputs/train/*/*.ckpt")), key=step_of, default=None)
    step = step_of(latest) if latest else 0
    finish(start(folder, *([f"resume={latest}"] if latest else words)), folder)
    same = torch.equal(weights(out), expected)
    cells = [f"{delay:.2f}", step, *("yes" if fact else "no" for fact in (writing, readable, untouched, same))]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return readable and untouched and same


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    options = parser.parse_args()
    if min(options.kills, options.steps) < 1:
        parser.error("--kills and --steps must be at least 1")
    os.environ["OMP_NUM_THREADS"] = "1"
    CONTEXT.set_forkserver_preload(LIBRARIES)
    words, moments, verdicts = [*SMALL, f"trainer.max_steps={options.steps}"], random.Random(options.seed), []
    with tempfile.TemporaryDirectory() as name:
        earlier, whole, folder = (Path(name, part) for part in ("earlier", "whole", "killed"))
        finish(start(earlier, *SMALL, "trainer.max_steps=5", "seed=1"), earlier)
        process = start(whole, *words, "save_every=1e-6")
        began = time.monotonic()
        finish(process, whole)
        seconds, expected = time.monotonic() - began, weights(whole / "model.ckpt")
        print("| killed after (s) | last saved step | during a write | all load | earlier model kept | same weights |")
        print("|---" * 6 + "|")
        while len(verdicts) < options.kills:
            verdict = trial(folder, words, moments.uniform(0, seconds), earlier / "model.ckpt", expected)
            verdicts += [] if verdict is None else [verdict]
            shutil.rmtree(folder)
    print(f"\n{sum(verdicts)} of {len(verdicts)} kills lost nothing.")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
