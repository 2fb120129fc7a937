"""Upper bounds: everything that builds a plan."""
