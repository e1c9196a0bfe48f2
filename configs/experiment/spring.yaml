# A damped, shaken spring whose force nobody knows, seen by its position alone. The data are simulated, with x - x^3.
names: [x, v]
define: {force: "network(x)"}
parameters: {damping: "lognormal(log(0.5), 0.7)"}
process:
  drift: {x: v, v: "force - damping * v"}
  sigma: {v: 0.5}
start: {x: "normal(0, 1)", v: "normal(0, 1)"}
t_span: [0, 11.5]
data: {file: spring.csv, series_column: run, time_column: t, noise_std: 0.1}
