"""What the user states: processes, priors and data, and how to simulate them."""
