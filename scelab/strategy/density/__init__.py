"""The run of a density's methods, at rising efforts."""
