"""Simulated particles, with no training: Gaussian mixtures for few coordinates, and a localised filter for fields."""

from hjsampler.methods.ensemble import paths
from hjsampler.methods.ensemble.local import paths as local_paths
from hjsampler.methods.ensemble.local.solution import LocalEnsemble
from hjsampler.methods.ensemble.score import EnsembleScore
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(EnsembleScore, paths.draw_paths)
draw_paths.register(LocalEnsemble, local_paths.draw_paths)

__all__ = ["EnsembleScore", "LocalEnsemble"]
