"""A Gaussian filter for any SDE, and the guide that it gives a particle filter. `filters.fused` has both in C."""
