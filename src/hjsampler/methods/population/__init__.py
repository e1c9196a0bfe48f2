"""Parameters that vary between subjects: Markov chains over the population's parameters and all effects.

`hierarchy` is the density, `guide` approximates each subject's part of it, `chains` moves by that, `warmup` finds the
posterior, and `run` goes on until the chains have mixed. `marginal` weighs independent values, which gives the evidence
and a second answer. `fit` takes the cheaper answer, and `doubts` compares the two.
"""

from hjsampler.methods.population import paths
from hjsampler.methods.population.solution import PopulationSolution
from hjsampler.sampling.samplers import draw_posterior

draw_posterior.register(PopulationSolution, paths.draw_posterior)

__all__ = ["PopulationSolution"]
