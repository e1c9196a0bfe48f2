"""What a user states: processes, priors, likelihoods, parameters, bounds and the problem."""
