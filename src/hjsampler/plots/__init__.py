"""Pictures of posteriors and of diagnostics."""
