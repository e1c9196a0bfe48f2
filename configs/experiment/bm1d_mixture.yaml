# Brownian motion from three Gaussian modes.
process:
  kind: brownian
  dim: 1
  eps: 1.0
prior:
  kind: gaussian_mixture
  weights: [1, 1, 1]
  means: [[0.0], [-2.0], [2.0]]
  covariances: [[[0.25]], [[0.64]], [[0.36]]]
t_span: [0, 1]
