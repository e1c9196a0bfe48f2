"""The particle filter, the Gaussian filter and its guide in C, for models in formulas on the host."""
