"""Parameters that vary between subjects: Markov chains over the population's parameters and all effects.

`hierarchy` is the density, `guide` approximates each subject's part of it, `chains` moves by that, `warmup` finds the
posterior, `fit` runs until `mixing` is content, and `marginal` gives the evidence and a second opinion.
"""

from hjsampler.methods.population import paths
from hjsampler.methods.population.solution import PopulationSolution
from hjsampler.sampling.samplers import draw_posterior

draw_posterior.register(PopulationSolution, paths.draw_posterior)

__all__ = ["PopulationSolution"]
