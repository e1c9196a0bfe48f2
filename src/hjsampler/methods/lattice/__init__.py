"""Jump processes: the master equation on the part of the lattice that the process reaches."""

from hjsampler.methods.lattice import paths
from hjsampler.methods.lattice.solution import LatticeSolution
from hjsampler.sampling.samplers import draw_paths

draw_paths.register(LatticeSolution, paths.draw_paths)

__all__ = ["LatticeSolution"]
