# Lorenz's ring of 1996, with every other one of its 40 coordinates measured. The data are simulated.
process:
  dim: 40
  drift: "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8"
  eps: 0.25
prior: {mean: 2, std: 2}
t_span: [0, 2]
data: {file: lorenz96.csv, noise_std: 1}
