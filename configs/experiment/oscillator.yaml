# A damped linear oscillator. The noise on its velocity stands for a force that the model misses.
names: [position, velocity]
process:
  kind: linear
  A: [[0.0, 1.0], [-1.0, -1.0]]
  sigma: [[0.0], [1.0]]
  eps: 1.0e-3
prior:
  kind: lognormal
  mean: [-2.0, -2.0]
  std: [0.5, 0.5]
t_span: [0, 5]
