"""Fused loops in C: time steps that are generated from formulas, and perceptrons. With no compiler, torch does both."""

from hjsampler.solvers.kernel.fused import LANES, MAX_EVENTS, Kernel, kernel_for

__all__ = ["LANES", "MAX_EVENTS", "Kernel", "kernel_for"]
