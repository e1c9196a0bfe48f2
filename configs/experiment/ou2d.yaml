# A damped rotation with strong noise, from two Gaussian modes.
process:
  kind: linear
  A: [[0.0, 1.0], [-1.0, -1.0]]
  eps: 5.0
prior:
  kind: gaussian_mixture
  weights: [1, 1]
  means: [[-0.7, 0.0], [0.7, 0.0]]
  covariances:
    - [[0.25, 0.1], [0.1, 0.16]]
    - [[0.25, -0.1], [-0.1, 0.16]]
t_span: [0, 1]
trainer:
  max_steps: 2500  # the noise soon merges the modes, so there is little to learn
