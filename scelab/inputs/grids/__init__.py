"""Densities on grids in 3D: cube, CHGCAR, xsf and dx files."""
