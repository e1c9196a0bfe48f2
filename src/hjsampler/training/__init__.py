"""Fits the score network. The only importer of Lightning."""
