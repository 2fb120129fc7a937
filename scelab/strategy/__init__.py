"""The order in which methods run, and how they share the work and the time."""
