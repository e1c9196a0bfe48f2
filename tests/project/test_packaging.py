"""The package as it is installed, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import hjsampler as hj

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def install(source, folder):
    """Returns a runner of the installed commands, in an empty folder. Dependencies come from this environment."""
    site, work = folder / "site", folder / "work"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, source)
    assert (site / "hjsampler/configs/experiment/nile.csv").is_file()
    # Only the installed copy has this experiment, so a command that finds it does not read the checkout.
    experiments = site / "hjsampler/configs/experiment"
    (experiments / "ou2d.yaml").rename(experiments / "installed.yaml")
    work.mkdir()
    environment = {**os.environ, "PYTHONPATH": str(site)}
    return lambda name, *words: run(site / "bin" / f"hjsampler-{name}", *words, cwd=work, env=environment)


def test_a_wheel_from_the_sdist_trains_on_two_processes_and_samples(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)  # the sdist, then its wheel
    command = install(next(tmp_path.glob("*.whl")), tmp_path)
    settings = {"max_steps": 12, "validations": 0, "batch_size": 64, "accelerator": "cpu"}
    words = [f"trainer.{key}={value}" for key, value in settings.items()]
    printed = command("train", "experiment=installed", "trainer.devices=2", *words)
    assert printed.count("Checkpoint: ") == 1
    assert "warning" not in printed.lower()
    (model,) = (tmp_path / "work/outputs").rglob("*.ckpt")
    # Two ranks that drew the same paths would average to the very gradient of one.
    alone = hj.train(hj.load_problem("ou2d"), trainer=settings, progress=False)
    shared, single = (score.network.linears[-1].weight for score in (hj.load(model), alone))
    assert (shared - single).norm() > 0.05 * single.norm()
    assert torch.cosine_similarity(shared.flatten(), single.flatten(), 0) > 0

    command("sample", "ckpt=checkpoints/installed.ckpt", "y_obs=[0.5,-0.5]", "times=[0]", "plot=false", "out=r.npz")
    assert np.load(tmp_path / "work/r.npz")["samples"].shape == (1, 10_000, 1, 2)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_an_install_from_git_finds_its_configs(tmp_path):
    command = install(f"git+{ROOT.as_uri()}", tmp_path)
    assert "95%" in command("sample", "experiment=installed", "score=riccati", "y_obs=[0,0]", "plot=false")
