"""Calibration over simulated data sets, each of which is fitted as the real one was."""
