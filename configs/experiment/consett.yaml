# Measles in Consett, England, in 1948: an SIR epidemic of whole people, of which a small share is reported each week.
# The model and the table are from King and Ionides' course on simulation-based inference for epidemiological dynamics.
# At beta 3.62925, rho 0.0556942 and eta 0.612564, its published log-likelihood is -104.27.
names: [S, I, C]          # C counts the recoveries of the week
parameters: {N: 38000, gamma: 2, beta: "lognormal(log(4), 0.5)", eta: "beta(4, 3)", rho: "beta(2, 20)"}
define:
  force: "beta * I / N"
  Rt: "beta / gamma * S / N"
process:
  reactions:
    "S -> I": "force * S"
    "I -> C": "gamma * I"
  noise: counts
  step: "1/7"
start: {S: "round(eta * N)", I: 1}
t_span: [0, 42]
data:
  file: consett.csv
  time_column: week
  reset: [C]
  likelihood: {cases: "negative_binomial(rho * C, 10)"}
show: [I, Rt]
