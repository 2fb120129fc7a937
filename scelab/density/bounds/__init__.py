"""Ways to bound a density."""
