"""Exact posteriors that use no reversed process, and none of the package's numerical code."""

from functools import lru_cache

from hjsampler.diagnostics.references.base import OutOfReach, Reference
from hjsampler.diagnostics.references.boxes import BoxReference
from hjsampler.diagnostics.references.gaussian import GaussianReference
from hjsampler.diagnostics.references.grid import GridReference
from hjsampler.diagnostics.references.weighted import WeightedReference
from hjsampler.model.problem import Problem
from hjsampler.numerics import torch_defaults

__all__ = ["OutOfReach", "Reference", "reference_for"]

# The most exact first.
KINDS: tuple[type[Reference], ...] = (GaussianReference, BoxReference, WeightedReference, GridReference)


@lru_cache(maxsize=4)
@torch_defaults()
def reference_for(problem: Problem) -> Reference | None:
    """The best reference that the structure of `problem` allows, or None. A range of eps has none."""
    if problem.process.eps_range:
        return None
    for kind in KINDS:
        if kind.fits(problem):
            try:
                return kind(problem)
            except OutOfReach:
                continue
    return None
