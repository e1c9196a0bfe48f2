"""Fused loops in C: time steps that are generated from formulas, and perceptrons. With no compiler, torch does both."""

from hjsampler.solvers.kernel.fused import LANES, Kernel, kernel_for

__all__ = ["LANES", "Kernel", "kernel_for"]
