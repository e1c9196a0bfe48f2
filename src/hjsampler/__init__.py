"""Posterior paths of stochastic dynamical systems: make a score once, then sample for any observation."""

from hjsampler.errors import DivergenceError, HJError, HJWarning, InputError
from hjsampler.files.problems import load_problem
from hjsampler.inference.result import Posterior
from hjsampler.inference.sampling import sample
from hjsampler.problem.linear import Brownian, LinearSDE
from hjsampler.problem.observations import Observations
from hjsampler.problem.priors import (
    Draws,
    Gaussian,
    GaussianMixture,
    LogNormal,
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

__all__ = [
    "SDE",
    "Brownian",
    "DivergenceError",
    "Draws",
    "Gaussian",
    "GaussianMixture",
    "HJError",
    "HJWarning",
    "InputError",
    "LinearSDE",
    "LogNormal",
    "Observations",
    "Posterior",
    "Prior",
    "Problem",
    "RandomSeries",
    "Score",
    "Uniform",
    "UniformMixture",
    "load_problem",
    "sample",
    "simulate",
    "solve",
]
