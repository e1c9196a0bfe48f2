"""The score-matched network, and the whitening around it."""
