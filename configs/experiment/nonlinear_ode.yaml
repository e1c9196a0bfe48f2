# A forced ODE whose term y^2 may be wrong. The noise stands for that doubt.
process:
  drift: ["sin(4*pi*t) + y[0]**2"]
  eps: 1.0e-3
prior:
  kind: gaussian
  mean: [0.0]
  std: [0.1]
t_span: [0, 1]
