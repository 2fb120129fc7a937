"""Configs, formulas, tables, cubes and run folders."""
