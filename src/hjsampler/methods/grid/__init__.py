"""The score of any SDE in one or two dimensions, from its Fokker-Planck equation on a moving grid."""

from hjsampler.methods.grid.score import GridScore

__all__ = ["GridScore"]
