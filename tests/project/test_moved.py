"""Import paths of earlier releases."""

from importlib import import_module
from pathlib import Path

import pytest

import hjsampler as hj
from hjsampler import moved


@pytest.mark.parametrize("old", moved.MODULES)
def test_an_old_module_still_holds_names(old):
    assert import_module(f"hjsampler.{old}").__all__


@pytest.mark.parametrize(
    ("old", "name"),
    [
        ("scores.base", "Score"),
        ("scores.solve", "register_score"),
        ("inference.sampling", "sample"),
        ("files.checkpoint", "load"),
        ("io.checkpoint", "save"),
        ("sampling.online", "Tracker"),
        ("inference.online", "Tracker"),
    ],
)
def test_an_old_path_leads_to_the_same_object(old, name):
    assert getattr(import_module(f"hjsampler.{old}"), name) is getattr(hj, name)


def test_old_packages_are_attributes():
    assert hj.scores.solve.METHODS["riccati"] is hj.scores.riccati.RiccatiScore


# Each line has a module of an earlier release, and those of its names that it exported or that the manual named.
RELEASED = (Path(__file__).parents[1] / "data" / "released_names.txt").read_text().splitlines()


def test_every_released_name_still_imports():
    names = [(module, name) for module, *names in map(str.split, RELEASED) for name in names]
    assert [f"{module}.{name}" for module, name in names if not hasattr(import_module(module), name)] == []
