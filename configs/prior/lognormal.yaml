# The mean and the standard deviation of the logarithm.
kind: lognormal
mean: [0.0]
std: [0.5]
