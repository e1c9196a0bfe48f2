"""Keeps the import paths of earlier releases working: each is a view of the modules that hold its names now."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from itertools import product
from types import ModuleType
from typing import Any

PACKAGES = {"problem": "model", "inference": "sampling", "files": "io"}
# The modules that did more than follow their package.
MODULES = {
    "files.grid": "io.columns",
    "files.results": "io.results posterior",
    "inference.novelty": "sampling.outliers",
    "inference.plan": "sampling.diffusion",
    "inference.query": "sampling.query devices",
    "inference.result": "posterior",
    "inference.sampling": "sampling.sample sampling.samplers",
    "inference.strays": "sampling.runaways",
    "inference.summary": "summary",
    "plots.report": "diagnostics.picture",
    "problem.expression_parser": "formulas.parser",
    "problem.expression_terms": "formulas.terms",
    "problem.expressions": "formulas.expressions",
    "problem.observations": "model.observations model.measurements",
    "problem.simulate": "solvers.simulate filters.forward",
    "problem.steppers": "solvers.steppers model.coefficients",
    "problem.timegrid": "solvers.step_control",
    "problem.transitions": "solvers.transitions",
    "scores.grid.march": "scores.grid.evolution",
    "scores.grid.opening": "scores.grid.initial",
    "scores.lattice.series": "scores.lattice.uniformization",
    "scores.learned.network": "nn.perceptron nn.base nn.table nn.activations",
    "training.thinning": "training.stratification",
}
RENAMED = {
    "Grid": "Table",
    "read_grid": "read_table",
    "opening": "initial_density",
    "Series": "UniformizedChain",
    "thin": "stratified_subsample",
}


def _homes(name: str) -> list[str]:
    """Where the names of the old module `name` are now; nowhere if it is not an old module of this package."""
    top, _, old = name.partition(".")
    package, dot, rest = old.partition(".")
    homes = MODULES.get(old) or (PACKAGES[package] + dot + rest if package in PACKAGES else "")
    return [f"{top}.{home}" for home in homes.split() if top == "hjsampler" and find_spec(f"{top}.{home}")]


def _names(old: str) -> list[str]:
    names = [name for home in _homes(old) for name in dir(import_module(home)) if not name.startswith("_")]
    return [*names, *(name for name, current in RENAMED.items() if current in names)]


def _look_up(old: str, name: str) -> Any:
    if name == "__all__":
        return _names(old)
    if not name.startswith("__") and old.count(".") == 1 and _homes(f"{old}.{name}"):
        return import_module(f"{old}.{name}")
    for current, home in product((name, RENAMED.get(name, name)), map(import_module, _homes(old))):
        if hasattr(home, current):
            return getattr(home, current)
    raise AttributeError(f"module {old!r} has no attribute {name!r}")


class _Importer:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _homes(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__)
        vars(module)["__dir__"] = partial(_names, module.__name__)


sys.meta_path.append(_Importer())
