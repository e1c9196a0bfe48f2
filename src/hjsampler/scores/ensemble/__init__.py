"""Stage 1 from simulated particles, with no training."""

from hjsampler.scores.ensemble.score import EnsembleScore

__all__ = ["EnsembleScore"]
