# Brownian motion from two intervals.
process:
  kind: brownian
  dim: 1
  eps: 0.05
prior:
  kind: uniform_mixture
  weights: [1, 1]
  lows: [[-0.75], [0.25]]
  highs: [[-0.25], [0.75]]
t_span: [0, 1]
