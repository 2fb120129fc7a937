"""What sites and densities share: costs, settings, densities, and cells of equal mass."""
