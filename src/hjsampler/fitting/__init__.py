"""Inference of unknown parameters. It reads only the evidence that the filters give for each candidate."""
