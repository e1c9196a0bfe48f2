"""Networks for the learned score."""
