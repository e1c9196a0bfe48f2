"""Gaussian mixtures that are fitted to simulated particles, with no training."""

from hjsampler.methods.ensemble import paths
from hjsampler.methods.ensemble.score import EnsembleScore
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(EnsembleScore, paths.draw_paths)

__all__ = ["EnsembleScore"]
