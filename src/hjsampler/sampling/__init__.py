"""Stage 2: posterior paths from a score."""
