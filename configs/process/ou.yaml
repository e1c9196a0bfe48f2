# Ornstein-Uhlenbeck: a linear pull towards 0.
kind: linear
A: [[-1.0]]
eps: 1.0
