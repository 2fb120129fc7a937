"""Simulated annealing, which deals cells of equal mass into configurations of electrons."""
