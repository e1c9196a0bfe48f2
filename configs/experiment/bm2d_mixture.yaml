# Brownian motion in the plane from two Gaussian modes.
process:
  kind: brownian
  dim: 2
  eps: 0.5
prior:
  kind: gaussian_mixture
  weights: [1, 1]
  means: [[0.5, 0.5], [-0.5, -0.5]]
  covariances:
    - [[0.25, 0.05], [0.05, 0.1111111111111111]]
    - [[0.0625, -0.05], [-0.05, 0.25]]
t_span: [0, 1]
trainer:
  max_steps: 9000  # an observation between the modes needs the score where paths are few
