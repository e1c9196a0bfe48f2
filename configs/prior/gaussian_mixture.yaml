kind: gaussian_mixture
weights: [1, 1]
means: [[-1.0], [1.0]]
covariances: [[[0.1]], [[0.1]]]
