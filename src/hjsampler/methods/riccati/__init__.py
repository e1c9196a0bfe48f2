"""Linear SDEs with Gaussian mixture priors, solved exactly."""

from hjsampler.methods.riccati import paths
from hjsampler.methods.riccati.score import RiccatiScore
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(RiccatiScore, paths.draw_paths)

__all__ = ["RiccatiScore"]
