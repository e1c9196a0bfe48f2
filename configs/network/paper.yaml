# The paper's network.
kind: plain
width: 50
depth: 3
activation: tanh
whiten: false
