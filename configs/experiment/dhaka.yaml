# Cholera deaths in the district of Dhaka, 1891 to 1940, at the published values of King, Ionides, Pascual and Bouma,
# Nature 454, 2008. The data are M. J. Bouma's, by way of pypomp (MIT licence). The published log evidence is -3748.11.
names: [S, I, R1, R2, R3, M]          # M counts the deaths of the month
parameters: {gamma: 20.8, death: 0.06, wane: 19.1, spread: 3.13, tau: 0.23, mu: 0.02}
inputs: {file: dhaka_population.csv, interpolate: linear}
define:
  # Six periodic cubic B-splines: d is the distance from the peak of each, in sixths of a year.
  d1: "abs(mod(6 * t + 2.5, 6) - 3)"
  d2: "abs(mod(6 * t + 1.5, 6) - 3)"
  d3: "abs(mod(6 * t + 0.5, 6) - 3)"
  s1: "(max(2 - d1, 0)^3 - 4 * max(1 - d1, 0)^3) / 6"
  s2: "(max(2 - d2, 0)^3 - 4 * max(1 - d2, 0)^3) / 6"
  s3: "(max(2 - d3, 0)^3 - 4 * max(1 - d3, 0)^3) / 6"
  s4: "(max(d1 - 1, 0)^3 - 4 * max(d1 - 2, 0)^3) / 6"
  s5: "(max(d2 - 1, 0)^3 - 4 * max(d2 - 2, 0)^3) / 6"
  s6: "(max(d3 - 1, 0)^3 - 4 * max(d3 - 2, 0)^3) / 6"
  beta: "exp(-0.00498 * (t - 1916.08) + 0.747*s1 + 6.38*s2 - 3.44*s3 + 4.23*s4 + 3.33*s5 + 4.55*s6)"
  omega: "exp(log(0.184)*s1 + log(0.0786)*s2 + log(0.0584)*s3 + log(0.00917)*s4 + log(0.000208)*s5 + log(0.0124)*s6)"
  shock: "spread * I / pop * S"
process:
  reactions:
    "-> S": "dpopdt + mu * pop"
    "S -> I": "(omega + beta * I / pop) * S"
    "I -> R1": "gamma * I"
    "I -> M": "death * I"
    "R1 -> R2": "3 * wane * R1"
    "R2 -> R3": "3 * wane * R2"
    "R3 -> S": "3 * wane * R3"
  drift: {S: "-mu * S", I: "-mu * I", R1: "-mu * R1", R2: "-mu * R2", R3: "-mu * R3"}
  sigma: {S: ["-shock"], I: ["shock"]}
  step: "1/240"
start: {S: 1502003, I: 914263, R1: 2039, R2: 2351}
t_span: [1891, 1941]
data:
  file: dhaka_deaths.csv
  reset: [M]
  likelihood: {deaths: "normal(M, tau * M)"}
show: [S, I]
