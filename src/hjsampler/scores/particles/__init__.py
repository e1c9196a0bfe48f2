"""Stage 1 for unknown parameters, ODEs and many subjects: the filters of many models, in one batch."""

from hjsampler.scores.particles.solution import ParticleSolution

__all__ = ["ParticleSolution"]
