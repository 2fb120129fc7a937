"""Configs, and the files that they name."""
