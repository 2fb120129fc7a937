"""A lower bound from a smooth guess that is then made feasible on the vertices of a mesh."""
