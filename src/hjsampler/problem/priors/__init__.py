"""Laws of the state at the start, one file for each kind."""

from hjsampler.problem.priors.base import Prior
from hjsampler.problem.priors.boxes import Uniform, UniformMixture
from hjsampler.problem.priors.draws import Draws
from hjsampler.problem.priors.foreign import as_prior
from hjsampler.problem.priors.gaussian import Gaussian, GaussianMixture
from hjsampler.problem.priors.lattice import DiscreteUniform, Points, Poisson
from hjsampler.problem.priors.lognormal import LogNormal
from hjsampler.problem.priors.series import RandomSeries

__all__ = [
    "DiscreteUniform",
    "Draws",
    "Gaussian",
    "GaussianMixture",
    "LogNormal",
    "Points",
    "Poisson",
    "Prior",
    "RandomSeries",
    "Uniform",
    "UniformMixture",
    "as_prior",
]
