# The Allen-Cahn equation on a 32 x 32 torus: noise separates into two phases, whose domains then grow.
process:
  dim: [32, 32]
  drift: "y[i+1, j] + y[i-1, j] + y[i, j+1] + y[i, j-1] - 4*y[i, j] + 2*(y[i, j] - y[i, j]^3)"
  eps: 0.1
prior: {mean: 0, std: 0.5}
t_span: [0, 2]
