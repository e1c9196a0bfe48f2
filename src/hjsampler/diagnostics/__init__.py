"""Exact references, distances and calibration."""
