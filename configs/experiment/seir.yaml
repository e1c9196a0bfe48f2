# An SEIR epidemic whose transmission drifts, with a lockdown of six weeks. The weekly cases are simulated.
names: [S, E, I, C, b]          # C counts the onsets of the week, and b is the log of transmission
parameters: {N: 1e6, latent: 3, infectious: 5, reported: 0.3, effect: "beta(2, 2)", walk: "lognormal(log(0.02), 0.5)"}
define:
  beta: "exp(b) * (1 - effect * lockdown)"
  Rt: "beta * infectious * S / N"
process:
  reactions:
    "S -> E": "beta * S * I / N"
    "E -> I + C": "E / latent"
    "I ->": "I / infectious"
  sigma: {b: walk}
start: {I: "lognormal(log(50), 0.5)", E: I, S: "N - E - I", b: "normal(log(0.4), 0.3)"}
t_span: [2021-01-03, 2021-05-23]
data:
  file: seir.csv
  time_unit: days
  inputs: [lockdown]
  reset: [C]
  likelihood: {cases: "negative_binomial(reported * C, 30)"}
show: [Rt, I]
