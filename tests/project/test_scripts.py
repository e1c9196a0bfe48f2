"""The scripts are too slow to run here, but each must import, and the manual and the Makefile must name real ones."""

import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = [f"scripts.{path.parent.name}.{path.stem}" for path in sorted(ROOT.glob("scripts/*/[a-z]*.py"))]


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_imports_and_says_what_it_is_for(name):
    assert import_module(name).__doc__


def test_every_script_that_is_named_exists():
    files = [ROOT / "Makefile", ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("scripts/*/*.py")]
    text = "\n".join(path.read_text(encoding="utf-8") for path in files)
    named = set(re.findall(r"-m (scripts\.\w+\.\w+)", text))
    assert named and [name for name in named if find_spec(name) is None] == []
    assert re.findall(r"python scripts/\S+", text) == []


def test_every_test_file_that_the_makefile_names_exists():
    for pattern in re.findall(r"tests/[\w/*.]+", (ROOT / "Makefile").read_text(encoding="utf-8")):
        assert list(ROOT.glob(pattern)), pattern
