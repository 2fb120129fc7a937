"""Files that hold orbitals or density matrices in a Gaussian basis."""
