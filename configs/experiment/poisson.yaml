# The scaled Poisson process: jumps of size eps at the rate 1 / eps, so a mean speed of 1 with variance eps t.
# Try y_obs=2.5 with score=grid.
process:
  kind: jump
  jumps: [["eps"]]
  rates: ["1 / eps"]
  parameters: {eps: 0.1}
prior:
  kind: discrete_uniform
  low: [0.0]
  high: [2.0]
  step: 0.1
t_span: [0, 1]
