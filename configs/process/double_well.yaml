# Two stable states, at -1 and 1.
kind: sde
drift: ["y[0] - y[0]**3"]
eps: 0.5
