"""Self-consistent KS-SCE for a molecule, with its total energy bracketed."""
