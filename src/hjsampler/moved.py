"""Keeps the import paths of earlier releases working: each is a view of the modules that hold its names now."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from itertools import product
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

PACKAGES = {"problem": "model", "inference": "sampling", "files": "io", "scores": "methods"}
# The modules that did more than follow their package.
MODULES = {
    "files.grid": "io.columns",
    "files.results": "io.results posterior",
    "inference.novelty": "sampling.outliers",
    "inference.plan": "sampling.diffusion",
    "inference.query": "sampling.query devices",
    "inference.result": "posterior",
    "inference.rollout": "sampling.rollout solvers.backward",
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
    "training.stream": "methods.learned.stream methods.learned.batches",
    "training.thinning": "training.stratification",
    # Since the methods have lived in one place each.
    "io.checkpoint": "checkpoint",
    "sampling.amortized": "methods.amortized.paths",
    "sampling.ensemble": "methods.ensemble.paths",
    "sampling.exact": "methods.riccati.paths",
    "sampling.fields": "methods.learned.field_starts",
    "sampling.joint": "methods.particles.paths",
    "sampling.jumps": "methods.lattice.paths",
    "sampling.learned": "methods.transitions.paths",
    "sampling.reduction": "methods.learned.reduction",
    "scores.base": "solution",
    "scores.learned.amortized": "methods.amortized.score",
    "scores.learned.backward": "methods.transitions.score",
    "scores.learned.design": "methods.transitions.design",
    "scores.riccati": "methods.riccati.score",
    "scores.particles.steps": "fitting.tuning",
    "solvers.dormand_prince": "solvers.schemes.dormand_prince",
    "training.amortized": "methods.amortized.training",
    "training.fields": "methods.learned.field_training",
    "training.transitions": "methods.transitions.training",
}
# The modules that changed their package and kept their name: the old package, the new one, and the names.
REHOUSED = [
    ("sampling", "methods.amortized", "correction online unlike"),
    ("scores.learned", "methods.amortized", "inputs parameters population series"),
    ("scores.particles", "fitting", "evidence fit tempering unknowns"),
    ("training", "methods.learned", "batches losses moments settings sources stratification targets"),
]
MODULES |= {f"{old}.{name}": f"{new}.{name}" for old, new, names in REHOUSED for name in names.split()}
RENAMED = {
    "_Coefficient": "_OfTime",
    "Grid": "Table",
    "March": "Evolution",
    "Transport": "TransportScheme",
    "read_grid": "read_table",
    "opening": "initial_density",
    "Series": "UniformizedChain",
    "Transition": "GaussianTransition",
    "thin": "stratified_subsample",
}
_COMPLICATIONS = ("UNKNOWN_PARAMETERS", "SUBJECTS", "NO_NOISE", "EXACT_DATA")
# Names that one module has lost, or that mean something else in its new home: the module and the name of each today.
FORMER = {
    **{f"model.problem.{name}": f"model.features:{name}" for name in _COMPLICATIONS},
    "solvers.kernel.MAX_EVENTS": "solvers.schemes.jumps:MAX_JUMPS_IN_STEP",
    "problem.observations.Measurement": "model.measurements:LinearMeasurement",
    "scores.grid.misfit": "methods.grid:GridScore.misfit",
    "scores.lattice.misfit": "methods.lattice:LatticeSolution.misfit",
    "solvers.square_roots.Kernel": "solvers.square_roots:GaussianKernel",
    "solvers.square_roots.Normal": "solvers.square_roots:FactoredNormal",
    "nn.mixture.Mixture": "nn.mixture:NetworkMixture",
    "methods.transitions.training.Points": "methods.transitions.training:StateGroups",
    "methods.amortized.score.Table": "methods.amortized.score:KnotRows",
    "sampling.table.Table": "sampling.table:DriftTable",
    "filters.kalman.Update": "filters.kalman:KalmanUpdate",
    "filters.kalman.Filtered": "filters.kalman:KalmanRun",
    "methods.ensemble.score.Interval": "methods.ensemble.score:FittedInterval",
    "filters.updates.Filter": "filters.updates:UpdateRule",
    "solvers.transitions.Transition": "solvers.transitions:GaussianTransition",
}


def _exists(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its parent is no package
        return False


def _homes(name: str) -> list[str]:
    """Where the names of the old module `name` are now; nowhere if it is not an old module of this package."""
    top, _, old = name.partition(".")
    package, dot, rest = old.partition(".")
    homes = MODULES.get(old) or (PACKAGES[package] + dot + rest if package in PACKAGES else "")
    return [f"{top}.{home}" for home in homes.split() if top == "hjsampler" and _exists(f"{top}.{home}")]


def _names(old: str) -> list[str]:
    names = [name for home in _homes(old) for name in dir(import_module(home)) if not name.startswith("_")]
    return [*names, *(name for name, current in RENAMED.items() if current in names)]


def _look_up(old: str, name: str) -> Any:
    if name == "__all__":
        return _names(old)
    if f"{old}.{name}".removeprefix("hjsampler.") in FORMER:
        return _look_up_former(old, name)
    if not name.startswith("__") and _homes(f"{old}.{name}"):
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


def serve_former_names() -> None:
    """Let the modules that still exist answer to the names that they have lost, which old pickles ask for."""
    for old in {f"hjsampler.{name}".rpartition(".")[0] for name in FORMER} & sys.modules.keys():
        vars(sys.modules[old]).setdefault("__getattr__", partial(_look_up_former, old))


def _look_up_former(module: str, name: str) -> Any:
    if place := FORMER.get(f"{module}.{name}".removeprefix("hjsampler.")):
        return resolve_name(f"hjsampler.{place}")
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


sys.meta_path.append(_Importer())
