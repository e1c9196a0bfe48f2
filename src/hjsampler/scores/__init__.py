"""Stage 1: the score of the prior process, one file for each kind."""
