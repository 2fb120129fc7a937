"""A molecule's atoms, from a config's text or from a geometry file."""
