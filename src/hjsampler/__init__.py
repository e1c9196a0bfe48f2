"""Posterior paths of stochastic dynamical systems: make a score once, then sample for any observation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hjsampler.errors import DivergenceError, HJError, HJWarning, InputError
from hjsampler.files.checkpoint import load, save
from hjsampler.files.problems import load_problem
from hjsampler.inference.result import Posterior
from hjsampler.inference.sampling import sample
from hjsampler.problem.jumps import JumpProcess
from hjsampler.problem.linear import Brownian, LinearSDE
from hjsampler.problem.observations import Observations
from hjsampler.problem.priors import (
    DiscreteUniform,
    Draws,
    Gaussian,
    GaussianMixture,
    LogNormal,
    Points,
    Poisson,
    Prior,
    RandomSeries,
    Uniform,
    UniformMixture,
)
from hjsampler.problem.problem import Problem
from hjsampler.problem.sde import SDE
from hjsampler.problem.simulate import simulate
from hjsampler.scores.base import Score
from hjsampler.scores.solve import solve

if TYPE_CHECKING:
    from hjsampler.diagnostics.evaluation import evaluate
    from hjsampler.files.results import load_result
    from hjsampler.plots.compare import plot_side_by_side
    from hjsampler.training.fit import train

# Imported on first use, so that sampling does not pay for Lightning, SciPy or matplotlib.
_LAZY = {
    "evaluate": "diagnostics.evaluation",
    "load_result": "files.results",
    "plot_side_by_side": "plots.compare",
    "train": "training.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'hjsampler' has no attribute {name!r}")
    return getattr(import_module(f"hjsampler.{_LAZY[name]}"), name)


__all__ = [
    "SDE",
    "Brownian",
    "DiscreteUniform",
    "DivergenceError",
    "Draws",
    "Gaussian",
    "GaussianMixture",
    "HJError",
    "HJWarning",
    "InputError",
    "JumpProcess",
    "LinearSDE",
    "LogNormal",
    "Observations",
    "Points",
    "Poisson",
    "Posterior",
    "Prior",
    "Problem",
    "RandomSeries",
    "Score",
    "Uniform",
    "UniformMixture",
    "evaluate",
    "load",
    "load_problem",
    "load_result",
    "plot_side_by_side",
    "sample",
    "save",
    "simulate",
    "solve",
    "train",
]
