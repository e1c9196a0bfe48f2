"""Checkpoints, tables in, results out."""
