"""Formulas as users write them, parsed and compiled to torch. Nothing here knows of SDEs."""
