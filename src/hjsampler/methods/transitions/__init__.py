"""Learned backward transitions, for processes whose reversed drift is too unstable to follow."""

from hjsampler.methods.transitions import paths
from hjsampler.methods.transitions.score import BackwardScore
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(BackwardScore, paths.draw_paths)

__all__ = ["BackwardScore"]
