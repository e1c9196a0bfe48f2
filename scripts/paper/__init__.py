"""The paper's nine experiments: `reproduce` runs them, and `ship` copies the results into the repository."""
