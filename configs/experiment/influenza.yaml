# Influenza among the 763 boys of an English boarding school in 1978: an SIR epidemic with unknown rates.
# The data are from the British Medical Journal of 4 March 1978, as tabulated in the R package outbreaks.
names: [S, I]
bounds: {S: [0, null], I: [0, null]}
parameters:
  N: 763
  beta: "positive_normal(2, 1)"
  gamma: "positive_normal(0.4, 0.5)"
  spread: "exponential(5)"
process:
  drift: ["-beta*S*I/N", "beta*S*I/N - gamma*I"]
  eps: 0
prior: {mean: [762, 1], std: 0}
t_span: [0, 14]
data:
  file: influenza_1978.csv
  time_column: day
  likelihood:
    in_bed: "negative_binomial(I, 1/spread)"
