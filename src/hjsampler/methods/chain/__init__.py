"""A measured SDE in one dimension, as a Markov chain on a line of nodes."""

from hjsampler.methods.chain import score
from hjsampler.methods.chain.score import ChainScore
from hjsampler.sampling.samplers import draw_posterior

draw_posterior.register(ChainScore, score.draw_posterior)

__all__ = ["ChainScore"]
