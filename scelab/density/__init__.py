"""A density as its own problem: how it is integrated, and the methods that bound it."""
