"""Bounds for the density itself: a product plan from above, and potentials that are feasible on all of space."""
