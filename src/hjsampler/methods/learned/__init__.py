"""The score-matched network: the whitening around it, its losses and its training batches."""

from hjsampler.methods.learned import paths
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(LearnedScore, paths.draw_paths)

__all__ = ["LearnedScore"]
