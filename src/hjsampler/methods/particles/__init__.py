"""Unknown parameters, ODEs and many subjects: the filters of many models, in one batch."""

from hjsampler.methods.particles import paths
from hjsampler.methods.particles.solution import ParticleSolution
from hjsampler.sampling.samplers import draw_posterior

draw_posterior.register(ParticleSolution, paths.draw_posterior)

__all__ = ["ParticleSolution"]
