"""Frozen values: sites, costs, problems, plans, certificates and results. Nothing here solves."""
