# An Ornstein-Uhlenbeck process from a standard normal start.
process:
  kind: linear
  A: [[-3.0]]
  eps: 1.5
prior:
  kind: gaussian
  mean: [0.0]
  std: [1.0]
t_span: [0, 1]
