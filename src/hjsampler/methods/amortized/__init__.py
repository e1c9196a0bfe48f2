"""One network for any series that is measured like an example, and for any values of its parameters."""

from hjsampler.methods.amortized import paths
from hjsampler.methods.amortized.fields import sampling as field_sampling
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.methods.transitions import paths as transition_paths
from hjsampler.sampling.samplers import draw_paths, draw_posterior

draw_paths.register(AmortizedScore, transition_paths.draw_paths)
draw_posterior.register(AmortizedScore, paths.draw_posterior)
draw_paths.register(FieldScore, field_sampling.draw_paths)

__all__ = ["AmortizedScore", "FieldScore"]
