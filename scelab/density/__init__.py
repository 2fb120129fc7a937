"""Continuous densities: quadrature, coarsening, and what is estimated beyond the coarse sites."""
