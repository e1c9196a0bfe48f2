"""What the user has told wandb stands. `wandb.init` is replaced, so nothing here starts wandb or calls a server."""

import os
from pathlib import Path

import pytest
import wandb

from hjsampler.training.loggers import _start_wandb
from hjsampler.training.recipe import LoggerSettings


@pytest.fixture(autouse=True)
def logged_in(tmp_path, monkeypatch):
    """A user who has a key and no settings. `wandb.init` returns its arguments."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("WANDB_")}
    monkeypatch.setattr(os, "environ", {**others, "HOME": str(tmp_path), "NETRC": str(tmp_path / "netrc")})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(wandb, "init", lambda **arguments: arguments)
    Path("netrc").write_text("machine api.wandb.ai login user password made-up\n")


def write_settings(folder, **settings):
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "settings").write_text("[default]\n" + "".join(f"{k} = {v}\n" for k, v in settings.items()))


def started(sweep=None, **keys):
    return _start_wandb(LoggerSettings("wandb", **keys), sweep)


@pytest.mark.parametrize("mode", ["offline", "disabled"])
@pytest.mark.parametrize(
    ("folder", "variables"),
    [
        ("wandb", {}),
        (".wandb", {}),
        (".config/wandb", {}),
        ("elsewhere", {"WANDB_CONFIG_DIR": "elsewhere"}),
        ("scratch/wandb", {"WANDB_DIR": "scratch"}),
    ],
)
def test_a_mode_in_a_settings_file_stands(mode, folder, variables):
    os.environ.update(variables)
    assert started()["mode"] == "online"
    write_settings(folder, mode=mode)
    assert started()["mode"] == started(offline=True)["mode"] == mode


def test_the_file_is_the_one_that_wandb_reads():
    write_settings(Path(wandb.Settings().settings_workspace).parent, mode="offline")
    assert started()["mode"] == "offline"


def test_the_nearest_choice_wins():
    write_settings(".config/wandb", mode="disabled")
    write_settings("wandb", mode="offline")
    assert started()["mode"] == "offline"
    os.environ["WANDB_MODE"] = "online"
    assert started()["mode"] == "online"
    assert started(offline=True)["mode"] == "offline"


def test_a_broken_file_does_not_hide_the_others():
    write_settings(".config/wandb", mode="offline")
    Path("wandb").mkdir()
    for content in (b"mode online", b"\xff\xfe", b"[other]\n"):
        Path("wandb/settings").write_bytes(content)
        assert started()["mode"] == "offline"


def test_the_key_must_be_for_the_users_own_server():
    write_settings(".config/wandb", base_url="https://wandb.invalid")
    assert started()["mode"] == "offline"
    Path("netrc").write_text("machine wandb.invalid login user password made-up\n")
    assert started()["mode"] == "online"


def test_the_users_project_and_group_stand_unless_keys_are_given():
    def place(**keys):
        run = started("sweep7", **keys)
        return run["project"], run["group"]

    assert place() == ("hjsampler", "sweep7")
    write_settings("wandb", project="mine")
    os.environ["WANDB_RUN_GROUP"] = "tuesday"
    assert place() == ("mine", "tuesday")
    assert place(project=2024, group="other") == ("2024", "other")
