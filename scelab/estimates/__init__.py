"""The fourth stage: what follows from a run's bounds and is not proved."""
