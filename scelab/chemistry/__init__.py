"""Molecules in Gaussian bases, through PySCF: their bases, methods, states and densities."""
