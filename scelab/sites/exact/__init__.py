"""Methods that prove optimality: the construction on a line, and branch and bound."""
