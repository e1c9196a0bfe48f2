"""Time steps as one fused loop in C, generated from the formulas. Without a C compiler, torch takes the steps."""

from hjsampler.solvers.kernel.fused import LANES, MAX_EVENTS, Kernel, kernel_for

__all__ = ["LANES", "MAX_EVENTS", "Kernel", "kernel_for"]
