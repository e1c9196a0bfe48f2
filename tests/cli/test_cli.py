"""The commands, as a user types them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.cli import evaluate, gather, sample, train
from hjsampler.cli.arguments import read_arguments
from hjsampler.io.problems import CONFIGS

ROOT = Path(__file__).parents[2]
TINY = ["trainer.max_steps=5", "trainer.validations=0", "trainer.batch_size=64", "network.width=8"]
QUICK = ["num_samples=50", "steps=4", "times=[0,1]", "plot=false", "out=r.npz"]
OU2D = ["experiment=ou2d", "score=riccati"]
LINE = ["experiment=bm1d_gaussian", "score=analytic"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    arguments = ["experiment=ou2d", *TINY, "network.depth=2", f"hydra.run.dir={folder}", f"out={folder}/a.ckpt"]
    assert train.main(arguments) == 0
    return folder / "a.ckpt"


def result(*arguments):
    assert sample.main([*QUICK, *arguments]) == 0
    return dict(np.load("r.npz"))


def settings(capsys, *arguments):
    assert train.main([*arguments, "--cfg"]) == 0
    return yaml.safe_load(capsys.readouterr().out)


def refusal(capsys, command, arguments):
    assert command.main(arguments) == 1
    message = capsys.readouterr().err
    assert message.startswith("error: ")
    assert len(message.splitlines()) <= 5
    return message


def test_train_then_sample_with_default_paths(capfd):
    for seed in (0, 1):
        assert train.main(["experiment=ou2d", *TINY, f"seed={seed}"]) == 0
    assert sample.main(["ckpt=checkpoints/ou2d.ckpt", "y_obs=[0.5,-0.5]", "num_samples=200", "steps=10"]) == 0
    printed = "".join(capfd.readouterr())
    assert "95%" in printed
    assert not any(noise in printed.lower() for noise in ("warning", "gpu available", "tip"))
    (folder,) = Path("outputs/sample").iterdir()
    assert {"config.yaml", "run.log", "posterior.npz", "posterior.png"} <= {path.name for path in folder.iterdir()}
    assert str(folder / "posterior.png") in (folder / "run.log").read_text()
    models = [path.read_bytes() for path in Path("outputs/train").glob("*/*.ckpt")]
    assert len(set(models)) == len(models) == 2
    assert Path("checkpoints/ou2d.ckpt").read_bytes() in models
    assert all("train/loss" in path.read_text() for path in Path("outputs").rglob("metrics.csv"))


def test_the_command_draws_what_the_library_draws():
    score = hj.solve(hj.load_problem("ou2d"), "riccati")
    expected = hj.sample(score, [0.5, None], times=[0, 1], num_samples=50, steps=4, seed=3, obs_noise=[0.1, 0.2])
    assert np.array_equal(result(*OU2D, "y_obs=[0.5,null]", "seed=3", "obs_noise=0.1,0.2")["samples"], expected.samples)


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ([*OU2D, "y_obs=[-1,2]"], [[-1, 2]]),
        ([*OU2D, "y_obs=[-1, 2]"], [[-1, 2]]),
        ([*OU2D, "y_obs=[-1,", "2]"], [[-1, 2]]),
        ([*OU2D, "y_obs=-1,2"], [[-1, 2]]),
        ([*OU2D, "y_obs=(-1,2)"], [[-1, 2]]),
        ([*OU2D, "y_obs=[-.5,1e-3]"], [[-0.5, 1e-3]]),
        ([*OU2D, "y_obs=[[-1,-1],[1,1]]"], [[-1, -1], [1, 1]]),
        ([*LINE, "y_obs=-3"], [[-3]]),
        ([*LINE, "y_obs=[1,2]"], [[1], [2]]),
        ([*OU2D, "y_obs=1,2 (é).csv"], [[1, 2]]),
    ],
)
def test_observations_are_read_as_meant(words, meant):
    Path("1,2 (é).csv").write_text("1.0,2.0\n")
    assert result(*words)["y_obs"].tolist() == meant


@pytest.mark.parametrize(
    ("command", "words", "cause"),
    [
        (sample, [*OU2D, "y_obs=[nan,0]"], "y_obs[0]"),
        (sample, [*OU2D, "y_obs=[0,inf]"], "y_obs[1]"),
        (sample, [*OU2D, "y_obs=[a,b]"], "y_obs[0]"),
        (sample, [*OU2D, "y_obs=[1]"], "2 entries"),
        (sample, [*OU2D, "y_obs=[1,2,3]"], "has 3"),
        (sample, [*OU2D, "y_obs=[1,2"], "Cannot read y_obs"),
        (sample, [*OU2D, "y_obs=" + "[" * 5000], "brackets deep"),
        (sample, [*OU2D, "y_obs=[1,2]", "t_obs=3"], "t_obs"),
        (sample, [*OU2D, "y_obs=[1,2]", "process.eps=0"], "eps"),
        (sample, [*OU2D, "out=r.txt"], ".npz"),
        (sample, [*OU2D, "y_obs=a.csv", "out=a.csv"], "would overwrite"),
        (sample, [*OU2D, "num_sample=5"], "Did you mean 'num_samples'"),
        (sample, [*OU2D, "seed=0,1"], "Add -m"),
        (sample, [*OU2D, "y_obs", "=", "1"], "key=value"),
        (sample, ["y_obs=1"], "ckpt="),
        (sample, ["experiment=sir", "parameters.Beta=5"], "Did you mean 'beta'"),
        (sample, ["experiment=sir", "process.parameters.n=5"], "Did you mean 'N'"),
        (sample, ["experiment=ou2d", "parameters.k=5"], "Unknown parameter 'k'"),
        (sample, ["ckpt=a.ckpt", "effort=4"], "effort"),
        (sample, ["ckpt=gone.ckpt", "y_obs=1"], "gone.ckpt does not exist"),
        (sample, ["ckpt=a.ckpt", "process.eps=1"], "process cannot be changed"),
        (sample, ["ckpt=a.ckpt", "prior=uniform"], "prior cannot be changed"),
        (sample, ["ckpt=a.ckpt", *OU2D], "alone says"),
        (evaluate, [*OU2D, "out=report.txt"], ".json"),
        (train, [], "ou2d"),
        (train, ["experiment=ou3d"], "bm1d_mixture"),
        (train, ["experiment=ou2d", "max_steps=5"], "'trainer.max_steps'"),
        (train, ["experiment=ou2d", "trainer.max_step=5"], "Did you mean 'trainer.max_steps'"),
        (train, ["experiment=ou2d", "process.epss=1"], "Did you mean 'eps'"),
        (train, ["experiment=ou2d", "loss=slice"], "Did you mean 'sliced'"),
        (train, ["experiment=ou2d", "launcher=local"], "Add -m"),
        (train, ["experiment=ou2d", "out=."], "folder"),
        (train, ["experiment=ou2d", "device=abacus"], "abacus"),
        (train, ["experiment=ou2d", "compile=maybe"], "compile must"),
        (train, ["experiment=ou2d", "trainer.num_nodes=2"], "launcher=slurm"),
        (train, ["experiment=ou2d", "trainer.accelerator=abacus"], "trainer.accelerator"),
        (train, ["-m", "experiment=ou2d", "seed=range(0,1000000000)"], "limit"),
        (train, ["-m", "experiment=ou2d", "launcher=local", "launcher.jobs=0"], "launcher.jobs"),
        (train, ["-m", "experiment=ou2d", "launcher=local", "launcher.partition=gpu"], "only for launcher=slurm"),
        (gather, ["."], "sweep.json"),
    ],
)
def test_mistakes_get_a_short_message(capsys, command, words, cause):
    assert cause in refusal(capsys, command, words)


@given(
    st.sampled_from(["y_obs", "out", "seed", "loss", "process.drift"]), st.text("[](){},'\"\\$=*1e-.é a"), st.booleans()
)
def test_any_argument_is_read_or_refused(key, value, multirun):
    try:
        (argument,) = read_arguments([f"{key}={value}"], ["y_obs", "out", "seed", "loss", "process.*"], multirun)
    except hj.InputError as error:
        assert key in str(error)
    else:
        assert len(argument.values) == 1 or multirun


@pytest.mark.parametrize("name", ["epoch=9-step=99.ckpt", "my runs/[é], (1).ckpt", "${oc.env:HOME}${ 100%25'.ckpt"])
def test_a_checkpoint_opens_alone_under_any_name(trained, name):
    Path(name).parent.mkdir(exist_ok=True)
    shutil.copy(trained, name)
    assert result(f"ckpt={name}", "y_obs=[0,0]")["samples"].shape == (1, 50, 2, 2)


def test_a_checkpoint_trained_on_cuda_samples_here(trained):
    content = torch.load(trained, weights_only=True)
    content["training"]["trainer"].update(accelerator="cuda", devices=8)
    torch.save(content, "cuda.ckpt")
    assert np.isfinite(result("ckpt=cuda.ckpt", "y_obs=[0,0]")["samples"]).all()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize("key", ["ckpt", "resume"])
def test_bad_checkpoints_are_refused_and_run_nothing(capsys, trained, key):
    content = torch.load(trained, weights_only=True)
    Path("empty.ckpt").touch()
    Path("truncated.ckpt").write_bytes(trained.read_bytes()[:2000])
    torch.save({"state_dict": {}}, "foreign.ckpt")
    torch.save({**content, "format_version": 99}, "newer.ckpt")
    torch.save({**content, "training": Trap()}, "pickled.ckpt")
    for path in Path().glob("*.ckpt"):
        assert path.name in refusal(capsys, sample if key == "ckpt" else train, [f"{key}={path}"])
    assert not Path("ran").exists()


def test_an_even_step_gives_exactly_the_times_asked_for():
    found = result(*LINE, "y_obs=1", "steps=null", "dt=0.1", "t_obs=0.83", "times=[0.37,0,0.83]")
    assert found["times"].tolist() == [0, 0.37, 0.83]
    assert (found["samples"][0, :, -1] == 1).all()


def test_precedence(capsys):
    Path("my.yaml").write_text(
        "process: {drift: ['-k*y[0]'], eps: 1e-3, parameters: {k: 1}}\nprior: {mean: [3], std: [1]}\nt_span: [0, 1]\n"
        "loss: sliced\nseed: 7\nlogger: none\nnetwork: {width: 16, depth: 2}\ntrainer: {max_steps: 9, batch_size: 32}\n"
    )
    own = settings(capsys, "experiment=my.yaml")
    assert (own["process"]["eps"], own["loss"]["kind"], own["seed"], own["logger"]["kind"]) == (
        1e-3,
        "sliced",
        7,
        "none",
    )
    dotted = [
        "network.width=32",
        "prior.high=[2]",
        "process.eps=[1e-5,1e-3]",
        "t_span=[0,2]",
        "parameters.k=2",
        "seed=0",
    ]
    changed = settings(capsys, *dotted, "experiment=my.yaml", "network=paper", "trainer=paper", "prior=uniform")
    assert (changed["network"]["width"], changed["network"]["depth"], changed["network"]["whiten"]) == (32, 3, False)
    assert (changed["trainer"]["max_steps"], changed["trainer"]["batch_size"], changed["seed"]) == (9, 1000, 0)
    assert changed["prior"] == {"kind": "uniform", "low": [-1], "high": [2]}
    assert changed["process"] == {"drift": ["-k*y[0]"], "eps": [1e-5, 1e-3], "parameters": {"k": 2}}
    assert changed["t_span"] == [0, 2]


@pytest.mark.parametrize("group", ["process", "prior", "network", "loss", "trainer", "logger"])
def test_every_choice_of_a_group_is_valid(capsys, group):
    for path in (CONFIGS / group).glob("*.yaml"):
        config = settings(capsys, "experiment=bm1d_gaussian", f"{group}={path.stem}")
        chosen = {key: value for key, value in yaml.safe_load(path.read_text()).items() if value is not None}
        assert chosen.items() <= config[group].items()
        assert hj.files.problems.problem_from_sections(config).dim == 1


def test_kinds_in_any_case_and_distributions_as_text(capsys):
    words = ["loss=Sliced", "prior.kind=Gaussian", "process=double_well", "process.drift=['-k*y[0]']"]
    config = settings(capsys, "experiment=bm1d_gaussian", *words, "parameters.k=lognormal(0,", "1)")
    assert (config["loss"]["kind"], config["parameters"]) == ("sliced", {"k": "lognormal(0,1)"})
    assert "mean" in config["prior"]


def test_amortize_is_a_flag_or_has_keys(capsys):
    assert settings(capsys, "experiment=nile")["amortize"] is None
    assert settings(capsys, "experiment=nile", "amortize=true")["amortize"] is True
    assert settings(capsys, "experiment=nile", "amortize=true", "amortize.length=2")["amortize"] == {"length": 2}


def test_a_users_text_is_not_interpolated():
    Path("${a}.yaml").write_text(
        "names: ['${oc.env:HOME}']\nprocess: {dim: 1, eps: 1e-1}\nprior: {mean: [0], std: [1]}\nt_span: [0, 1]\n"
    )
    assert result("experiment=${a}.yaml", "score=riccati", "y_obs=0")["names"].tolist() == ["${oc.env:HOME}"]


def test_a_problem_in_python_is_imported_only_when_asked(capsys):
    Path("model.py").write_text(
        "import hjsampler as hj\n"
        "def make(k=1):\n"
        "    return hj.Problem(hj.SDE(lambda y, t: -k * y, 1, 0.5), hj.Gaussian([0.0], [1.0]), (0, 0.1))\n"
        "other = make(2)\n"
        "def broken():\n"
        "    return 1 / 0\n"
    )
    assert train.main(["problem=model.py:make", *TINY]) == 0
    capsys.readouterr()
    asked = ["ckpt=checkpoints/model.ckpt", "y_obs=0", "times=[0]"]
    assert "problem=model.py" in refusal(capsys, sample, asked)
    assert "model.ckpt" in refusal(capsys, sample, [*asked, "problem=model.py:other"])
    assert "line 6 raised ZeroDivisionError" in refusal(capsys, sample, [*asked, "problem=model.py:broken"])
    assert result(*asked, "problem=model.py:make")["samples"].shape == (1, 50, 1, 1)


def test_several_noise_levels_side_by_side(capsys):
    assert train.main(["experiment=bm1d_gaussian", "process.eps=[0.1,1]", *TINY, "out=range.ckpt"]) == 0
    capsys.readouterr()
    asked = ["ckpt=range.ckpt", "y_obs=1", "num_samples=200", "out=r.npz"]
    assert "eps=" in refusal(capsys, sample, asked)
    assert "outside" in refusal(capsys, sample, [*asked, "eps=[0.1,2]"])
    assert not list(Path().glob("*.npz"))
    assert sample.main([*asked, "eps=[0.1,1]"]) == 0
    assert Path("r.png").exists()
    for eps in (0.1, 1.0):
        exact = -0.5 / (1 + eps) - 0.5 * np.log(2 * np.pi * (1 + eps))
        assert np.load(f"r-eps{eps}.npz")["log_evidence"] == pytest.approx([exact], abs=0.02)


def test_a_jump_process_needs_no_score_named():
    assert sample.main(["experiment=poisson", "y_obs=2.5", "num_samples=200", "plot=false", "out=r.npz"]) == 0
    paths = np.load("r.npz")["samples"][0, :, :, 0]
    assert np.allclose(paths[:, -1], 2.5)
    assert (np.diff(paths) >= 0).all()
    assert paths[:, 0].std() > 0.1


def test_a_doubt_is_a_warning_on_stderr(capsys):
    result(*LINE, "y_obs=20")
    assert capsys.readouterr().err.startswith("warning: ")


def test_a_failed_evaluation_is_a_verdict_not_an_error(capsys):
    assert evaluate.main([*LINE, "solver=euler", "steps=1", "out=report.json"]) == 0
    assert "FAILED" in capsys.readouterr().out
    assert json.loads(Path("report.json").read_text())["passed"] is False
    assert Path("report.png").exists()


@pytest.mark.parametrize("command", [train, sample, evaluate, gather])
def test_help_fits_a_screen(capsys, command):
    assert command.main(["--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert any(line.startswith("  python ") for line in lines)


def test_sampling_imports_no_heavy_library(trained):
    command = [sys.executable, "-X", "importtime", ROOT / "sample.py", f"ckpt={trained}", "y_obs=[0,0]", *QUICK]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"lightning", "wandb", "scipy", "matplotlib", "submitit", "pandas", "sympy"}


def test_a_fit_is_kept_in_its_folder_and_a_stopped_one_is_resumed(monkeypatch, capsys):
    from hjsampler.fitting.weighting import Weighting

    def stop(self):
        raise KeyboardInterrupt

    arguments = ["experiment=influenza", "effort=0.1", "num_samples=50", "plot=false"]
    with monkeypatch.context() as patch:
        patch.setattr(Weighting, "step", stop)
        assert sample.main([*arguments, "hydra.run.dir=first"]) == 130
    assert "resume=first/fit.ckpt" in capsys.readouterr().err and hj.load("first/fit.ckpt").fit is None
    assert sample.main(["resume=first/fit.ckpt", *arguments[2:], "hydra.run.dir=second"]) == 0
    kept = hj.load("second/fit.ckpt")
    assert kept.effort == 0.1 and kept.fit.log_evidence == pytest.approx(-67.24, abs=0.2)
    assert sample.main([*arguments, "parameters.beta=2", "resume=first"]) == 1
    assert "Cannot use the checkpoint" in capsys.readouterr().err
