"""The Fisher information matrix (FIM) and the criteria that score it."""
