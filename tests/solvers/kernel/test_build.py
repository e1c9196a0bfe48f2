"""Compiling kernels and keeping them: damaged files, folders that others can write, and compilers that fail."""

import ctypes
import math
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import pytest

from hjsampler.errors import HJNotice
from hjsampler.solvers.kernel import build, cache

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SOURCE = "void grow(double *restrict x) { for (int k = 0; k < 64; k++) x[k] = exp(x[k]); }\n"


@pytest.fixture(autouse=True)
def compiles(tmp_path, monkeypatch):
    """An empty cache, and a list of the compiler's command lines."""
    commands, run, text = [], subprocess.run, build._text
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("CC", "cc")
    monkeypatch.setattr(build, "_failed_compilers", set())
    monkeypatch.setattr(build, "_library", build._library.__wrapped__)  # each call is like that of a new process
    monkeypatch.setattr(build, "_text", lambda name: SOURCE if name == "grow.c" else text(name))
    monkeypatch.setattr(
        subprocess, "run", lambda command, **options: commands.append(command) or run(command, **options)
    )
    return commands


def assert_works():
    values = (ctypes.c_double * 64)(*[1.0] * 64)
    build.library_of({}, "grow.c").grow(values)
    assert list(values) == pytest.approx([math.e] * 64)


def stand_in(path, script, monkeypatch):
    """Make `script` the compiler."""
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o700)
    monkeypatch.setenv("CC", str(path))


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 3],
    "zeroed": lambda content: content[:4096].ljust(len(content), b"\0"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_kernel_is_built_again_and_a_whole_one_is_not(compiles, damage):
    assert_works()
    (path,) = cache.cache_folder().iterdir()
    content, before = path.read_bytes(), len(compiles)
    path.unlink()  # this process has the file mapped, so it must not be changed in place
    path.write_bytes(DAMAGE[damage](content))
    assert_works()
    assert len(compiles) == 2 * before
    assert [path.stat().st_size for path in cache.cache_folder().iterdir()] == [len(content)]
    assert_works()
    assert len(compiles) == 2 * before


@pytest.mark.parametrize("part", ["cache", "cache/hjsampler", "cache/hjsampler/kernels"])
def test_a_cache_that_anyone_can_write_is_not_used(compiles, tmp_path, part):
    assert_works()
    before = len(compiles)
    (tmp_path / part).chmod(0o777)
    with pytest.warns(HJNotice, match=f"Other users can write to .*{part},") as said:
        assert_works()
        assert_works()
    assert len(said) == 1
    assert len(compiles) == 3 * before


def test_who_else_can_write(tmp_path, monkeypatch):
    folder = cache.cache_folder()
    (tmp_path / "cache").chmod(0o1777)  # as /tmp is
    assert cache._exposed_part(folder) is None
    folder.chmod(0o770)
    for own_group, exposed in ((True, None), (False, folder)):
        monkeypatch.setattr(cache, "_is_own_group", lambda gid, answer=own_group: answer)
        assert cache._exposed_part(folder) == exposed
    folder.chmod(0o700)
    strangers = os.stat_result((0o40700, 0, 0, 1, os.getuid() + 1, 0, 0, 0, 0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", lambda _: strangers)
        exposed = cache._exposed_part(folder)
    assert exposed == folder


def test_a_kernel_that_anyone_can_write_is_not_found():
    folder = cache.cache_folder()
    path = cache.store(folder, "key", b"content")
    assert cache.find(folder, "key") == path
    path.chmod(0o666)
    assert cache.find(folder, "key") is None


def test_a_full_disk_only_costs_the_cache(monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert_works()
    assert not list(cache.cache_folder().iterdir())


def test_an_old_glibc_is_not_asked_for_vector_functions(tmp_path, monkeypatch):
    header = tmp_path / "old.h"
    header.write_text("#include <math.h>\n#undef __GLIBC_MINOR__\n#define __GLIBC_MINOR__ 17\n")
    monkeypatch.setenv("CC", f"cc -include {header}")
    assert_works()
    (path,) = cache.cache_folder().iterdir()
    assert b"_ZGV" not in path.read_bytes()  # how the names of those functions start


def test_an_old_compiler_gets_plainer_options_and_only_once(compiles, tmp_path, monkeypatch):
    stand_in(tmp_path / "old", 'case "$*" in *SCALAR_MATH*) exec cc -std=gnu89 "$@";; esac; exit 1', monkeypatch)
    with warnings.catch_warnings(action="error"):
        assert_works()
        assert_works()
    assert len(compiles) == len(build._options())


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'note: hello' >&2; echo 'fatal error: math.h is missing' >&2; exit 1", "math.h is missing"),
        ("exit 3", "status 3"),
        ('while [ "$1" != -o ]; do shift; done; echo text > "$2"', r"\.so"),
        (None, "No such file"),
    ],
)
def test_a_failed_compile_is_said_once_with_its_cause_and_cost(tmp_path, monkeypatch, script, cause):
    stand_in(tmp_path / "compiler", script, monkeypatch)
    if script is None:
        (tmp_path / "compiler").unlink()
    with pytest.warns(HJNotice, match=f"{cause}.*several times more slowly") as said:
        assert build.library_of({"A": 1}, "grow.c") is None
        assert build.library_of({"A": 2}, "grow.c") is None
    assert len(said) == 1
    assert not list(cache.cache_folder().iterdir())


def test_doing_without_a_compiler_is_silent(compiles, monkeypatch):
    monkeypatch.setenv("CC", "")
    with warnings.catch_warnings(action="error"):
        assert build.library_of({}, "grow.c") is None
    assert not compiles
