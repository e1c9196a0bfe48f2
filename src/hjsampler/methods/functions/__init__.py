"""Fits the unknown functions of a problem to its data, and draws paths under their uncertainty."""

from hjsampler.methods.functions import paths
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.sampling.samplers import draw_posterior

draw_posterior.register(FittedFunctions, paths.draw_posterior)

__all__ = ["FittedFunctions"]
