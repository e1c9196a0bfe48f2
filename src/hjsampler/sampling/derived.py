"""What follows from each drawn path: the problem's definitions along it."""

from dataclasses import replace

from hjsampler.posterior import Posterior

BLOCK_VALUES = 2**19  # of the states and definitions that are held in float64 at once


def with_definitions(posterior: Posterior) -> Posterior:
    """`posterior` with `defined`: each definition at each kept state, under that path's parameters and inputs."""
    problem, (count, draws, kept, dim) = posterior.problem, posterior.samples.shape
    if problem is None or not (names := problem.defined_names):
        return posterior
    defined = posterior.samples.new_empty(count, draws, kept, len(names))
    size = max(BLOCK_VALUES // (kept * (dim + len(names))), 1)
    for observation in range(count):
        for some in (slice(first, first + size) for first in range(0, draws, size)):
            states, values = posterior.samples[observation, some].double(), posterior.values_at_times(observation, some)
            defined[observation, some] = problem.definitions(states, posterior.times, values)
    return replace(posterior, defined_names=names, defined=defined)
