"""Checks that need a GPU, a SLURM, killed processes or old dependencies."""
