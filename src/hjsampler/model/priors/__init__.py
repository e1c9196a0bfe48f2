"""Laws of the state at the start, one file for each kind."""

from hjsampler.model.priors.base import Prior
from hjsampler.model.priors.boxes import Uniform, UniformMixture
from hjsampler.model.priors.draws import Draws
from hjsampler.model.priors.foreign import as_prior
from hjsampler.model.priors.gaussian import Gaussian, GaussianMixture
from hjsampler.model.priors.lattice import DiscreteUniform, Points, Poisson
from hjsampler.model.priors.lognormal import LogNormal
from hjsampler.model.priors.series import RandomSeries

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
