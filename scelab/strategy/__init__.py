"""Strategies that put the methods together into a bracket."""
