"""The lower bound from a pair certificate in quadratic B-splines, for the Coulomb cost in 3D."""
