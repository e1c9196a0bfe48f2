# Theophylline in the blood of 12 subjects, for a day after one oral dose. Each subject has its own rate of absorption,
# clearance and volume. The data are Upton's (Boeckmann, Sheiner and Beal, 1994; R's data set Theoph).
names: [gut, central]
parameters:
  ka_pop: "lognormal(log(1.5), 0.7)"
  CL_pop: "lognormal(log(3), 0.7)"
  V_pop: "lognormal(log(30), 0.7)"
  w_ka: "lognormal(log(0.3), 0.7)"
  w_CL: "lognormal(log(0.3), 0.7)"
  w_V: "lognormal(log(0.3), 0.7)"
  s: "lognormal(log(0.7), 0.7)"
per_subject:
  ka: "lognormal(log(ka_pop), w_ka)"
  CL: "lognormal(log(CL_pop), w_CL)"
  V: "lognormal(log(V_pop), w_V)"
process:
  reactions: {"gut -> central": "ka * gut", "central ->": "CL / V * central"}
start: {}
data:
  file: theophylline.csv
  layout: nonmem
  likelihood: {DV: "normal(central / V, s)"}
