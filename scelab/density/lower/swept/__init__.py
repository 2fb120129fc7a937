"""A lower bound from swept charges, whose potential is feasible without any check of pairs."""
