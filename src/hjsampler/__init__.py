"""Posterior paths of stochastic dynamical systems: make a score once, then sample for any observation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hjsampler import moved
from hjsampler.checkpoint import load, save
from hjsampler.errors import DivergenceError, HJError, HJWarning, InputError
from hjsampler.fitting.differentiable import log_evidence
from hjsampler.io.problems import load_problem
from hjsampler.methods.amortized.online import Tracker
from hjsampler.methods.solve import register_score
from hjsampler.model.input_table import InputTable
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.likelihoods import Likelihood
from hjsampler.model.linear import Brownian, LinearSDE
from hjsampler.model.observations import Observations
from hjsampler.model.priors import (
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
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.priors.start import Start
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.nn.table import register_network
from hjsampler.posterior import Posterior, load_result
from hjsampler.resuming import solve
from hjsampler.sampling.sample import sample
from hjsampler.solution import Score
from hjsampler.solvers.simulate import simulate

if TYPE_CHECKING:
    from hjsampler.diagnostics.evaluation import evaluate
    from hjsampler.plots.compare import plot_side_by_side
    from hjsampler.training.fit import train

moved.serve_former_names()

# Imported on first use, so that sampling does not pay for Lightning, SciPy or matplotlib.
_LAZY = {
    "evaluate": "diagnostics.evaluation",
    "plot_side_by_side": "plots.compare",
    "train": "training.fit",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


def __getattr__(name: str) -> Any:
    if name in moved.PACKAGES:
        return import_module(f"hjsampler.{name}")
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
    "InputTable",
    "JumpProcess",
    "Likelihood",
    "LinearSDE",
    "LogNormal",
    "Observations",
    "ParametricPrior",
    "Points",
    "Poisson",
    "Posterior",
    "Prior",
    "Problem",
    "RandomSeries",
    "Score",
    "Start",
    "Tracker",
    "Uniform",
    "UniformMixture",
    "evaluate",
    "load",
    "load_problem",
    "load_result",
    "log_evidence",
    "plot_side_by_side",
    "register_network",
    "register_score",
    "sample",
    "save",
    "simulate",
    "solve",
    "train",
]
