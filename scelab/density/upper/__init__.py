"""Upper bounds for a density. Each is the energy of a plan with exactly that density."""
