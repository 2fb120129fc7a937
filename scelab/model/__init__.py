"""What a problem is made of: costs, settings, formulas, points and densities."""
