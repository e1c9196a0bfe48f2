# Pure noise. Set process.dim for more coordinates.
kind: brownian
dim: 1
eps: 1.0
