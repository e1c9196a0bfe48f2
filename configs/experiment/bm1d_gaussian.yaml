# Brownian motion from a standard normal start.
process:
  kind: brownian
  dim: 1
  eps: 1.0
prior:
  kind: gaussian
  mean: [0.0]
  std: [1.0]
t_span: [0, 1]
