# Thousands of pelts traded by the Hudson's Bay Company, as a Lotka-Volterra system with unknown rates.
# The data are after C. G. Hewitt (1921), as tabulated in B. Carpenter's Stan case study.
names: [hare, lynx]
bounds: {hare: [0, null], lynx: [0, null]}
parameters:
  alpha: "positive_normal(1, 0.5)"
  beta: "positive_normal(0.05, 0.05)"
  gamma: "positive_normal(1, 0.5)"
  delta: "positive_normal(0.05, 0.05)"
  s_hare: "lognormal(-1, 1)"
  s_lynx: "lognormal(-1, 1)"
process:
  drift: ["(alpha - beta*lynx) * hare", "(delta*hare - gamma) * lynx"]
  eps: 0
prior: {kind: lognormal, mean: 2.302585092994046, std: 1}  # around 10
data:
  file: lynx_hare.csv
  likelihood:
    hare: "lognormal(log(hare), s_hare)"
    lynx: "lognormal(log(lynx), s_lynx)"
