"""Stage 1 for jump processes: the master equation on the part of the lattice that the process reaches."""

from hjsampler.scores.lattice.solution import LatticeSolution

__all__ = ["LatticeSolution"]
