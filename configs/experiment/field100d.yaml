# A random sum of eight sines at 100 points, blurred by Brownian noise.
process:
  kind: brownian
  dim: 100
  eps: 0.01
prior:
  kind: series
  points: 100
  scale: 0.0625
  coefficients:
    kind: uniform
    low: [1, 1, 1, 1, 1, 1, 1, 1]
    high: [3, 3, 3, 3, 3, 3, 3, 3]
t_span: [0, 1]
loss:
  kind: sliced
